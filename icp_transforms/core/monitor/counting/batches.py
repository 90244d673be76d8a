"""Reads the monitor's columns from a table or from dicts, and says which rows are unusable."""

from collections.abc import Container, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from icp_transforms.core.adaptive.columns import ALPHA, SHIFT, STRETCH
from icp_transforms.core.monitor.counting.grid import EVERY_ROW, Selection
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.core.score.guarantees import CLASS_GUARANTEES, Guarantee
from icp_transforms.errors import IcpError
from icp_transforms.values import numbers
from icp_transforms.values.classes import as_outcomes
from icp_transforms.values.columns import Column
from icp_transforms.values.keys import encode_groups, group_key
from icp_transforms.values.rows import RowCheck, Rows
from icp_transforms.values.times import TimeReader

LABEL_ONLY = "label_only"  # marks the copy of an event that brings its late label
SCORED_COLUMNS = ("lower", "upper", "guarantee", "calibrator_id")
CALIBRATED = "calibrated"  # scoring adds it too, but the monitor can do without

_MAPPINGS = (dict, Mapping)  # The first is only there because it is quicker to test for.
_TRUE_TEXTS = ("true", "True", "TRUE", "1")
_ADAPTIVE_GUARANTEES = [guarantee for guarantee in Guarantee if guarantee.is_adaptive]
_MARGINAL_GUARANTEES = [guarantee for guarantee in Guarantee if guarantee.is_marginal]
# For the rows that are not adaptive. Any valid alpha would do.
_NEUTRAL_ADAPTATION = {ALPHA: 0.5, SHIFT: 0.0, STRETCH: 1.0}


def scored_prefix(names: Iterable[str], given: str) -> str:
    """The prefix of the columns that scoring added. With none given, it is looked for."""
    if given:
        return given
    present = set(map(str, names))
    if "calibrator_id" in present:
        return ""
    prefixes = []
    for name in present:
        prefix = name.removesuffix("calibrator_id")
        if prefix != name and all(prefix + column in present for column in SCORED_COLUMNS):
            prefixes.append(prefix)
    if len(prefixes) > 1:
        choices = " and as ".join(sorted(prefixes))
        raise IcpError(f"The rows were scored as {choices}: choose with `prefix`.")
    return prefixes[0] if prefixes else ""


def as_rows(events: object, what: str = "events") -> Rows:
    """A list of dicts as it is, and anything else as an Arrow table."""
    if isinstance(events, pa.Table):
        return events
    if isinstance(events, list | tuple) and all(isinstance(row, _MAPPINGS) for row in events):
        return events
    try:
        return pa.table(events)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise IcpError(
            f"{what} must be an Arrow table, a data frame, a dict of equally long columns of one "
            f"type each, or a list of dicts: {error}"
        ) from error


class ScoredRows(NamedTuple):
    """Rows with their intervals, as parallel arrays."""

    times: np.ndarray  # in microseconds
    predictions: np.ndarray
    labels: np.ndarray  # NaN where there is none
    calibrated: np.ndarray  # as served; NaN where that is unknown, until the monitor fills it in
    lower: np.ndarray
    upper: np.ndarray
    came_scored: np.ndarray  # If not, its bounds are infinite until the monitor scores it.
    is_marginal: np.ndarray  # whether the marginal method gave its interval
    is_by_class: np.ndarray  # It too is promised nothing within its level.
    is_adaptive: np.ndarray
    is_label_only: np.ndarray  # It brings the label of an event that is counted by another row.
    adaptation: Mapping[str, np.ndarray]  # the columns that it adds; empty if no row is adaptive
    hints: Mapping[str, np.ndarray]  # the calibrator's scale or band

    def take(self, rows: Selection) -> "ScoredRows":
        if rows is EVERY_ROW:
            return self
        return ScoredRows(
            times=self.times[rows],
            predictions=self.predictions[rows],
            labels=self.labels[rows],
            calibrated=self.calibrated[rows],
            lower=self.lower[rows],
            upper=self.upper[rows],
            came_scored=self.came_scored[rows],
            is_marginal=self.is_marginal[rows],
            is_by_class=self.is_by_class[rows],
            is_adaptive=self.is_adaptive[rows],
            is_label_only=self.is_label_only[rows],
            adaptation={name: column[rows] for name, column in self.adaptation.items()},
            hints={name: column[rows] for name, column in self.hints.items()},
        )


class _Texts(NamedTuple):
    """A column of a few distinct texts."""

    codes: np.ndarray  # each row's position in `distinct`, or -1 for a null
    distinct: list[str]

    def is_one_of(self, wanted: Container[str]) -> np.ndarray:
        by_code = [text in wanted for text in self.distinct]
        if not any(by_code):
            return np.zeros(len(self.codes), bool)
        by_code.append(False)  # for the code -1
        return np.array(by_code)[self.codes]


class Batch(RowCheck):
    """Some rows, read and checked. A row with several faults is rejected for the first.

    Args:
        rows: At least one.
        settings: Names the columns.
        times: Each row's time in microseconds, or the reader of their column of times.

    Attributes:
        scored: Every row, usable or not. Its `hints` are left empty: they depend on the calibrator.
        ids: The distinct calibrator ids that the rows name.
        id_codes: Each row's position among those, or -1 if it names none.
    """

    def __init__(
        self, rows: Rows, settings: MonitorSettings, times: np.ndarray | TimeReader
    ) -> None:
        super().__init__(rows)
        self._names = set(rows.column_names) if isinstance(rows, pa.Table) else set().union(*rows)
        self._row_prefixes = _row_prefixes(rows, self._names, settings.prefix)
        if self._row_prefixes is None:
            self._prefix = scored_prefix(self._names, settings.prefix)
        else:
            self._prefix = settings.prefix

        predictions = self.numbers(settings.prediction)
        labels = self._labels(settings.label, settings.positive)
        if isinstance(times, TimeReader):
            times = self.times(times.name, times)
        self.id_codes, self.ids = self._texts(self._added("calibrator_id"))
        lower, upper, came_scored = self._bounds()
        guarantees = self._texts(self._added("guarantee"))
        is_adaptive = came_scored & guarantees.is_one_of(_ADAPTIVE_GUARANTEES)
        self.scored = ScoredRows(
            times=np.asarray(times, np.int64),
            predictions=predictions,
            labels=labels,
            calibrated=self._calibrated(),
            lower=lower,
            upper=upper,
            came_scored=came_scored,
            is_marginal=guarantees.is_one_of(_MARGINAL_GUARANTEES),
            is_by_class=guarantees.is_one_of(CLASS_GUARANTEES),
            is_adaptive=is_adaptive,
            is_label_only=self._texts(self.optional(LABEL_ONLY)).is_one_of(_TRUE_TEXTS),
            adaptation=self._adaptation(is_adaptive) if is_adaptive.any() else {},
            hints={},
        )

    def optional(self, name: str) -> Column | None:
        # Arrow lists its names anew for each question, and a small batch is mostly such overhead.
        if name not in self._names:
            return None
        if isinstance(self.rows, pa.Table):
            return self.rows[name]
        return [row.get(name) for row in self.rows]

    def _added(self, name: str) -> Column | None:
        """One of the columns that scoring adds, under each row's own prefix."""
        if self._row_prefixes is None:
            return self.optional(self._prefix + name)
        if not any(prefix + name in self._names for prefix in set(self._row_prefixes)):
            return None
        pairs = zip(self.rows, self._row_prefixes, strict=True)
        return [row.get(prefix + name) for row, prefix in pairs]

    def _labels(self, name: str, positive: str | None) -> np.ndarray:
        if name not in self._names:
            return np.full(self.size, np.nan)
        # pandas spells a missing label NaN.
        return as_outcomes(self.labels(name, positive, numbers.NULL, numbers.NAN), positive)

    def _bounds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lower and the upper bounds, and which rows came with an interval."""
        lower = np.full(self.size, -np.inf)
        upper = np.full(self.size, np.inf)
        lower_name = self._prefix + "lower"
        upper_name = self._prefix + "upper"
        lower_column = self._added("lower")
        upper_column = self._added("upper")
        if lower_column is None or upper_column is None:
            return lower, upper, np.zeros(self.size, bool)
        has_lower = self._read_bound(lower_name, lower_column, into=lower)
        has_upper = self._read_bound(upper_name, upper_column, into=upper)
        self.reject(lower > upper, f"{lower_name} is above {upper_name}")
        # JSON spells infinity null, so a row with no bounds is scored if it names a calibrator.
        came_scored = has_lower | has_upper | (self.id_codes >= 0)
        if self._row_prefixes is not None:
            came_scored &= self._has_both_bounds(self._row_prefixes)
        return lower, upper, came_scored

    def _has_both_bounds(self, prefixes: list[str]) -> np.ndarray:
        """Which of the dicts have both keys, if only with nulls."""
        pairs = zip(self.rows, prefixes, strict=True)
        return np.array([f"{each}lower" in row and f"{each}upper" in row for row, each in pairs])

    def _calibrated(self) -> np.ndarray:
        """A column of that name is scoring's own only in the rows that name a calibrator."""
        column = self._added(CALIBRATED)
        if column is None:
            return np.full(self.size, np.nan)
        return np.where(self.id_codes >= 0, numbers.parse_numbers(column).values, np.nan)

    def _read_bound(self, name: str, column: Column, into: np.ndarray) -> np.ndarray:
        """Copies the finite bounds, and tells which rows have a bound, finite or not."""
        values, problems = numbers.parse_numbers(column)
        if problems is None:
            into[:] = values
            return np.ones(self.size, bool)
        is_finite = problems == 0
        np.copyto(into, values, where=is_finite)
        self.reject(problems == numbers.NOT_A_NUMBER, f"{name} is not a number")
        return is_finite | (problems == numbers.INFINITE)

    def _adaptation(self, is_adaptive: np.ndarray) -> dict[str, np.ndarray]:
        """The columns that adaptation adds, with values that change nothing for the other rows."""
        columns = {}
        for name, neutral in _NEUTRAL_ADAPTATION.items():
            column = self._added(name)
            if column is None:
                values = np.full(self.size, np.nan)
            else:
                values = numbers.parse_numbers(column).values
            is_known = np.isfinite(values)
            reason = f"its interval is adaptive, but it has no {self._prefix}{name}"
            self.reject(is_adaptive & ~is_known, reason)
            columns[name] = np.where(is_adaptive & is_known, values, neutral)
        is_no_rate = abs(columns[ALPHA] - 0.5) >= 0.5
        self.reject(is_no_rate, f"{self._prefix}{ALPHA} is not between 0 and 1")
        return columns

    def _texts(self, column: Column | None) -> _Texts:
        if column is None:
            return _Texts(np.full(self.size, -1), [])
        if isinstance(column, pa.ChunkedArray) and pa.types.is_dictionary(column.type):
            # Decoding a scored table's few distinct texts for every row would be the slowest step.
            encoded = column.unify_dictionaries().combine_chunks()
            entries = [*encoded.dictionary.to_pylist(), None]
            entry_codes, distinct = encode_groups([entries])
            row_entries = encoded.indices.cast(pa.int64()).fill_null(-1).to_numpy()
            return _Texts(entry_codes[row_entries], distinct)
        if isinstance(column, list) and _is_one_text(column):
            # The usual case for dicts. Going through Arrow would cost a sixth of a small batch.
            key = group_key([column[0]])
            if key is not None:
                return _Texts(np.zeros(self.size, np.int64), [key])
        codes, distinct = encode_groups([column])
        return _Texts(codes, distinct)


def _row_prefixes(rows: Rows, names: set[str], given: str) -> list[str] | None:
    """Each row's `scored_prefix`, if they are dicts whose keys differ. `names` are all the keys."""
    if isinstance(rows, pa.Table) or sum(map(len, rows)) == len(names) * len(rows):
        return None
    prefix_of_keys = {keys: scored_prefix(keys, given) for keys in set(map(tuple, rows))}
    return [prefix_of_keys[tuple(row)] for row in rows]


def _is_one_text(values: list[object]) -> bool:
    first = values[0]
    return isinstance(first, str) and all(isinstance(v, str) and v == first for v in values)
