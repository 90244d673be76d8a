"""The calibrator, as users hold it in memory."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pyarrow as pa
from cachetools.func import lru_cache
from numpy.typing import ArrayLike

from icp_transforms.core import calibrator_file, fitting
from icp_transforms.core.calibrator_file import Content
from icp_transforms.core.intervals import Intervals
from icp_transforms.core.levels import Levels
from icp_transforms.core.pairs import Pairs
from icp_transforms.core.scores import PlainScore, Score
from icp_transforms.core.scoring import Scorer
from icp_transforms.errors import CalibratorFileError, IcpError, InfiniteIntervalWarning
from icp_transforms.io import storage
from icp_transforms.options.fit import FitOptions, Grouping
from icp_transforms.options.intervals import IntervalOptions
from icp_transforms.values.keys import check_group_count, encode_groups, rows_by_code
from icp_transforms.values.numbers import finite_numbers

Column: TypeAlias = ArrayLike | pa.Array | pa.ChunkedArray  # pandas and Polars are array-like
_CACHED_SCORERS = 8


class Calibrator:
    """Turns a model's predictions into calibrated predictions and conformal intervals.

    Make one with `fit`, `fit_split`, `load` or the `FitCalibrator` transform. It never changes.
    Columns may be lists, or NumPy, Arrow, pandas or Polars columns.

    >>> rng = np.random.default_rng(0)
    >>> predictions = rng.uniform(0, 10, 20_000)
    >>> labels = 2 * predictions + rng.normal(size=20_000)
    >>> result = Calibrator.fit(predictions, labels).predict([5.0])
    >>> bool(result.lower[0] < 10 < result.upper[0])
    True

    Reference: Bensimon, Yu, Kolaczyk and Yang, "Isotonic Conformal Prediction".
    """

    def __init__(self, content: Content) -> None:
        if not isinstance(content, Content):
            raise TypeError("Make a Calibrator with Calibrator.fit or Calibrator.load.")
        keys = sorted(content.groups, key=lambda key: (key is not None, key))
        self._content = replace(content, groups={key: content.groups[key] for key in keys})
        self._scorer = lru_cache(_CACHED_SCORERS)(partial(Scorer, self._content))

    @classmethod
    def fit(
        cls,
        predictions: Column,
        labels: Column,
        *,
        alpha: float = 0.1,
        min_level_size: int | str = "auto",
        seed: int = 0,
        center: str = "step",
        fit_fraction: float | None = None,
        max_bytes: int = 32_000_000,
        groups: Column | None = None,
        group_by: str | Sequence[str] | None = None,
    ) -> "Calibrator":
        """Fits on rows that the model was not trained on. Their order does not matter.

        Args:
            predictions: The model's predictions.
            labels: The true outcomes.
            alpha: The miss rate that levels are sized for, and the default when scoring.
            min_level_size: The fewest D1 rows in a level. 1 is the paper's method, which often
                gives infinite intervals.
            seed: Chooses the random split into D1, which fits the levels, and D2.
            center: "step" centres intervals on their level's value, "smooth" on a line.
            fit_fraction: The share of the rows that goes to D1: 0.5, or 0.35 for "smooth".
            max_bytes: Roughly the largest size of the calibrator. Past it, levels keep a random
                sample of their residuals, which keeps the guarantee.
            groups: Each row's key, for one calibrator a key; a tuple for several columns.
            group_by: The column or columns that hold the key in rows scored on Beam ("group").
        """
        options = FitOptions.pick(locals())
        rows = _rows(predictions, labels, "", at_least_one=True)
        by_key: dict[str | None, Pairs] = {None: rows}
        names = Grouping.pick(locals()).group_by
        if groups is not None:
            codes, keys = _group_codes(groups, rows.size)
            check_group_count(len(keys))
            by_key.update((keys[code], rows.take(where)) for code, where in rows_by_code(codes))
            names = names or ("group",)
        elif names:
            raise IcpError("group_by only names columns: pass each row's key as groups= too.")
        fitted = fitting.fit_groups(by_key, options)
        return cls(Content(fitted, options, names))._warn_of_infinite_levels()

    @classmethod
    def fit_split(
        cls,
        d1_predictions: Column,
        d1_labels: Column,
        d2_predictions: Column,
        d2_labels: Column,
        *,
        alpha: float = 0.1,
        min_level_size: int | str = "auto",
        seed: int = 0,
        center: str = "step",
        max_bytes: int = 32_000_000,
    ) -> "Calibrator":
        """As `fit`, on a split of your own: D1 fits the levels and D2 gives the intervals."""
        options = FitOptions.pick(locals())
        d1 = _rows(d1_predictions, d1_labels, "d1_", at_least_one=True)
        d2 = _rows(d2_predictions, d2_labels, "d2_")
        levels = fitting.fit_given_split(d1, d2, options)
        return cls(Content({None: levels}, options, ()))._warn_of_infinite_levels()

    def predict(
        self,
        predictions: Column,
        *,
        alpha: float | Sequence[float] | None = None,
        method: str = "sicp",
        side: str = "symmetric",
        clip: tuple[float | None, float | None] | None = None,
        groups: Column | None = None,
        unseen_group: str = "reject",
        mean_range: bool = False,
    ) -> Intervals:
        """Calibrates predictions and gives each an interval.

        Args:
            predictions: The model's predictions.
            alpha: The miss rate, or a list of them. The default is the fit's.
            method: "sicp", "ticp", or "marginal" for plain split conformal prediction.
            side: "symmetric", "equal_tailed", or "lower" or "upper" for that bound alone.
            clip: The outcome's known range, such as `(0, None)`.
            groups: Each row's key, if the calibrator has groups.
            unseen_group: "reject" raises on a key the fit never saw; "pooled" scores its rows
                with the calibrator of all groups together, and flags them.
            mean_range: Also give the range of TICP's self-calibrated mean over the interval.
        """
        scorer = self._scorer(IntervalOptions.pick(locals()))
        values = finite_numbers(predictions, "predictions")
        result = scorer.score(values, self._group_indices(scorer, groups, len(values)))
        if (advice := scorer.infinite_warning()) and (count := result.infinite.sum()):
            message = f"{count:,} of {len(result):,} rows have an infinite interval. {advice}"
            warnings.warn(message, InfiniteIntervalWarning, stacklevel=2)
        return result

    def p_values(
        self,
        predictions: Column,
        labels: Column,
        *,
        method: str = "sicp",
        groups: Column | None = None,
        unseen_group: str = "reject",
    ) -> np.ndarray:
        """Conformal p-values: a label is in its symmetric interval if its p-value exceeds alpha."""
        scorer = self._scorer(IntervalOptions.pick(locals()))
        rows = _rows(predictions, labels, "")
        indices = self._group_indices(scorer, groups, rows.size)
        return scorer.p_values(rows.predictions, rows.labels, indices)

    def describe(
        self,
        *,
        alpha: float | Sequence[float] | None = None,
        method: str = "sicp",
        side: str = "symmetric",
        clip: tuple[float | None, float | None] | None = None,
        unseen_group: str = "reject",
        mean_range: bool = False,
    ) -> pa.Table:
        """One row a level: its range of predictions, value, row counts and bounds.

        Takes `predict`'s options. In a calibrator with groups, the null group is the pooled one.
        Where the centre varies within a level, the bounds are those around the level's value.
        """
        scorer = self._scorer(IntervalOptions.pick(locals()))
        table, bounds = scorer.table, scorer.level_intervals().to_arrow()
        groups = self._content.groups.values()
        keys = np.repeat(np.array(list(self._content.groups), object), np.diff(table.starts))
        return pa.table(
            {
                "group": pa.array(keys, pa.string()),
                "level": table.level,
                "from": np.where(table.level == 0, -np.inf, np.roll(table.top_edges, 1)),
                "to": table.top_edges,
                "value": table.values,
                "fit_rows": np.concatenate([levels.fit_counts for levels in groups]),
                "rows": np.concatenate([levels.counts for levels in groups]),
                "lower": bounds["lower"],
                "upper": bounds["upper"],
            }
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the calibrator atomically, to a local path or any Beam file system."""
        storage.write_atomically(path, self.to_bytes())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Calibrator":
        """Reads what `save` wrote, or raises `CalibratorFileError`."""
        try:
            data = storage.read_bytes(path, calibrator_file.MAX_FILE_BYTES + 1)
        except OSError as error:
            cause = error.strerror or error
            raise CalibratorFileError(f"Cannot read the calibrator {path}: {cause}.") from error
        return cls(calibrator_file.decode(data, os.fspath(path)))

    def to_bytes(self) -> bytes:
        """The content of the calibrator's file."""
        return calibrator_file.encode(self._content)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Calibrator":
        """Reads what `to_bytes` gave, or raises `CalibratorFileError`."""
        return cls(calibrator_file.decode(bytes(data), "The data"))

    @property
    def id(self) -> str:
        """A hash of the content: equal fits have equal ids."""
        return self._content.id

    @property
    def alpha(self) -> float:
        """The miss rate of the fit, which is the default when scoring."""
        return self._content.options.alpha

    @property
    def group_by(self) -> tuple[str, ...]:
        """The columns that hold a row's group; empty if there are no groups."""
        return self._content.group_by

    @property
    def groups(self) -> tuple[str, ...]:
        """The keys that the fit saw."""
        return tuple(key for key in self._content.groups if key is not None)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calibrator) and self.id == other.id

    def __hash__(self) -> int:
        return hash(self.id)

    def __reduce__(self) -> tuple[Callable[[bytes], "Calibrator"], tuple[bytes]]:
        return Calibrator.from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        levels = len(self._content.groups[None].values)
        shape = f"{len(self.groups):,} groups" if self.group_by else f"{levels:,} levels"
        return f"<Calibrator {self.id}: {shape}, alpha {self.alpha:g}>"

    def _warn_of_infinite_levels(self) -> "Calibrator":
        if message := self._scorer(IntervalOptions()).infinite_warning():
            warnings.warn(message, InfiniteIntervalWarning, stacklevel=3)
        return self

    def _group_indices(self, scorer: Scorer, groups: Column | None, rows: int) -> np.ndarray | None:
        if not self.group_by:
            if groups is not None:
                raise IcpError("This calibrator was fitted without groups: leave groups= out.")
            return None
        if groups is None:
            raise IcpError(
                f"This calibrator is grouped by {', '.join(self.group_by)}: pass each row's key "
                "as groups=."
            )
        codes, keys = _group_codes(groups, rows)
        indices = scorer.group_indices(keys)
        if (indices < 0).any():
            raise IcpError(
                f"The group {keys[int(indices.argmin())]!r} was not in the calibration data. Pass "
                'unseen_group="pooled" to score it with the calibrator of all groups together.'
            )
        return indices[codes]


def levels_of(calibrator: Calibrator) -> Mapping[str | None, Levels]:
    """Each group's levels, for this package's own use. None is the ungrouped or pooled fit."""
    return calibrator._content.groups


def score_of(calibrator: Calibrator) -> Score:
    return PlainScore()


def scorer_of(calibrator: Calibrator, options: IntervalOptions) -> Scorer:
    """The calibrator's scorer for these options. The last few are kept."""
    return calibrator._scorer(options)


def _rows(predictions: Column, labels: Column, prefix: str, at_least_one: bool = False) -> Pairs:
    rows = Pairs(
        finite_numbers(predictions, f"{prefix}predictions"),
        finite_numbers(labels, f"{prefix}labels"),
    )
    if len(rows.predictions) != rows.size:
        raise IcpError(
            f"There are {len(rows.predictions):,} {prefix}predictions but {rows.size:,} labels."
        )
    if at_least_one and rows.size == 0:
        raise IcpError(f"There are no calibration rows to fit on: {prefix}predictions is empty.")
    return rows


def _group_codes(groups: Column, rows: int) -> tuple[np.ndarray, list[str]]:
    if isinstance(groups, str) or not hasattr(groups, "__len__") or len(groups) != rows:
        raise IcpError(f"groups must hold one key for each of the {rows:,} rows.")
    codes, keys = encode_groups([groups.tolist() if getattr(groups, "ndim", 1) > 1 else groups])
    if (codes < 0).any():
        raise IcpError(f"groups[{codes.argmin()}] is null or empty.")
    return codes, keys
