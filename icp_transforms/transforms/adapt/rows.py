"""The stateless steps of adaptation: rows are checked and placed, and get their columns."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from icp_transforms.core.adaptive.adapter import BEGINNING
from icp_transforms.core.adaptive.model import AdaptiveModel, Terms
from icp_transforms.core.labels import twins
from icp_transforms.core.monitor.counting.batches import LABEL_ONLY
from icp_transforms.core.score.calibrator import key_columns_of
from icp_transforms.core.score.row_inputs import read_inputs
from icp_transforms.errors import IcpError
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.options.adapt import AdaptArguments
from icp_transforms.transforms.common.counters import increase
from icp_transforms.values.classes import as_outcomes, parse_labels
from icp_transforms.values.columns import overwrite_reason
from icp_transforms.values.keys import key_column
from icp_transforms.values.numbers import NAN, NULL
from icp_transforms.values.rows import Rejected, RowCheck
from icp_transforms.values.times import ARROW_TIME

CALIBRATOR = "icp.calibrator"  # the id of the one that serves an event
EVENT_TIME = "icp.time"  # where the events have no column of times
LABEL_TIME = "icp.label_time"
_WAITS = "icp.waits"  # whether an event came without its label

_CACHED_MODELS = 8  # one for each calibrator that still has labels to come
model_of = lru_cache(_CACHED_MODELS)(AdaptiveModel)


class Placed(NamedTuple):
    """A batch of events, checked. All but `check` holds the usable ones alone."""

    check: RowCheck
    rows: np.ndarray
    numbers: Mapping[str, np.ndarray]
    times: np.ndarray  # their timestamps, which for forecasts are not the times in `rows`
    labels: np.ndarray  # as a join passes them on, which for two classes need not be 0 and 1


class EventReader:
    """Reads events and labels by the names in the arguments."""

    def __init__(self, arguments: AdaptArguments) -> None:
        self.arguments = arguments
        self.timestamp = arguments.timestamp or EVENT_TIME
        self._times = arguments.time_reader()
        self._issue_times = arguments.time_reader(arguments.issued or "issued")

    def model(self, calibrator: Calibrator) -> AdaptiveModel:
        """The calibrator's model under these arguments."""
        return model_of(calibrator, self.arguments)

    def place(
        self, model: AdaptiveModel, check: RowCheck, times: np.ndarray | None = None
    ) -> Placed:
        """Checks events and makes a `ROW` of each usable one. `times` stands in for a column."""
        predictions, groups, numbers = read_inputs(check, model.scorer, self.arguments.prediction)
        if times is None:
            times = check.times(self.timestamp, self._times)
        issued = None
        if self.arguments.issued:
            issued = check.times(self.arguments.issued, self._issue_times)
        labels = self._labels(check)

        usable = check.usable() if check.reasons else slice(None)  # A slice copies nothing.
        numbers = {self.arguments.prediction: predictions, **numbers}
        numbers = {name: values[usable] for name, values in numbers.items()}
        if groups is not None:
            groups = groups[usable]
        if issued is not None:
            issued = issued[usable]
        times = times[usable]
        labels = labels[usable]
        outcomes = as_outcomes(labels, self.arguments.positive)
        rows = model.place(predictions[usable], groups, numbers, times, outcomes, issued)
        own_names = (self.arguments.prediction, *model.scorer.number_columns)  # not a series' units
        return Placed(check, rows, {name: numbers[name] for name in own_names}, times, labels)

    def joinable(self, model: AdaptiveModel, placed: Placed, *, with_ids: bool = True) -> pa.Table:
        """As little of each event as it takes to place it again when its label comes."""
        rows = placed.rows
        usable = placed.check.usable()
        key_names = self._key_names(model, with_ids=with_ids)
        columns = {
            name: key_column(placed.check.required(name)).filter(usable) for name in key_names
        }
        columns |= placed.numbers
        columns[self.timestamp] = pa.array(placed.times, ARROW_TIME)
        if self.arguments.issued:
            columns[self.arguments.issued] = pa.array(rows["time"], ARROW_TIME)
        columns[self.arguments.label] = pa.array(placed.labels, from_pandas=True)  # NaN is null.
        columns[_WAITS] = np.isnan(rows["label"])
        codes = np.zeros(len(rows), np.int8)
        columns[CALIBRATOR] = pa.DictionaryArray.from_arrays(codes, [model.calibrator.id])
        return pa.table(columns)

    def own_names(self, model: AdaptiveModel, joinable: pa.Table) -> list[str]:
        """Those of its columns that say what an event is, in an order that never changes."""
        names = {
            *self._key_names(model, with_ids=True),
            *model.scorer.number_columns,
            self.arguments.prediction,
            self.timestamp,
            self.arguments.issued,
        }
        return sorted(name for name in joinable.column_names if name in names)

    def ids_of(self, joinable: pa.Table) -> list[pa.ChunkedArray]:
        """The parts of the events' ids, but for their times."""
        return [joinable[name] for name in self.arguments.id_columns if name != self.timestamp]

    def sample_ids(self, joinable: pa.Table, names: Sequence[str]) -> np.ndarray:
        """A sample that shows whether several events have one time and these columns' values."""
        ids = [joinable[name] for name in names if name != self.timestamp]
        return twins.sample_of(ids, self.times_of(joinable))

    def times_of(self, joinable: pa.Table) -> np.ndarray:
        """The events' times, in microseconds."""
        return joinable[self.timestamp].cast(pa.int64()).to_numpy()

    def newly_labelled(self, joined: pa.Table) -> pa.Table:
        """Of a bounded join's events, those that it gave a label."""
        return joined.filter(pc.and_(joined[_WAITS], joined[self.arguments.label].is_valid()))

    def ready_to_join(self, model: AdaptiveModel, joined: pa.Table) -> pa.Table:
        """A bounded join's events, with the columns that they had before it."""
        names = [*self.own_names(model, joined), self.arguments.label, _WAITS, CALIBRATOR]
        return joined.select(sorted(names))

    def as_labelled(self, copies: pa.Table) -> pa.Table:
        """Joinable events that have got labels, as the monitor takes them."""
        own = {CALIBRATOR, EVENT_TIME, LABEL_TIME, _WAITS, LABEL_ONLY}
        shown = copies.select([name for name in copies.column_names if name not in own])
        return shown.append_column(LABEL_ONLY, pa.repeat(True, len(shown)))

    def place_again(self, model: AdaptiveModel, joinable: pa.Table) -> Placed:
        return self.place(model, RowCheck(joinable), self.times_of(joinable))

    def place_labelled(self, model: AdaptiveModel, copies: pa.Table) -> Placed:
        """Places joinable events that have got labels, each due no sooner than it was known."""
        placed = self.place_again(model, copies)
        if LABEL_TIME not in copies.column_names:
            return placed
        rows = placed.rows
        label_times = copies[LABEL_TIME].fill_null(BEGINNING).to_numpy()
        known_at = np.maximum(label_times, placed.times)
        rows["due"] = np.maximum(rows["due"], model.due(known_at))
        is_past_horizon = known_at - placed.times > model.horizon
        rows["label"][is_past_horizon] = np.nan
        count("unlearnt_labels", np.isnan(rows["label"]))
        return placed

    def _key_names(self, model: AdaptiveModel, *, with_ids: bool) -> list[str]:
        id_names = self.arguments.id_columns if with_ids else ()
        return [*id_names, *key_columns_of(model.calibrator)]

    def _labels(self, check: RowCheck) -> np.ndarray:
        """A label that cannot be read costs its event no interval."""
        column = check.optional(self.arguments.label)
        if column is None:
            return np.full(check.size, np.nan)
        labels, problems = parse_labels(column, self.arguments.positive)
        if problems is not None:
            is_read_or_absent = np.isin(problems, (0, NULL, NAN))
            count("unreadable_labels", ~is_read_or_absent)
        return labels


def is_event_table(joined: pa.Table) -> bool:
    """Whether its rows are joinable events, and not the mere ids and times of labelled ones."""
    return _WAITS in joined.column_names


def added_columns(terms: Terms, rows: np.ndarray, served: np.ndarray, prefix: str) -> pa.Table:
    """The columns that the rows gain."""
    added = terms.intervals(rows, served).to_arrow()
    return added.rename_columns([prefix + name for name in added.column_names])


def with_columns(table: pa.Table, added: pa.Table) -> pa.Table:
    """The table with the added columns last, and its metadata kept."""
    clash = overwrite_reason(table.column_names, added.column_names)
    if clash:
        raise IcpError(clash)
    fields = [*table.schema, *added.schema]
    return pa.table([*table.columns, *added.columns], pa.schema(fields, table.schema.metadata))


def rejections(check: RowCheck, originals: pa.Table) -> list[Rejected]:
    """The rows that failed the check, counted."""
    if check.reasons:
        increase("rejected_rows", len(check.reasons))
    return check.rejected(originals)


def count_scored(rows: np.ndarray) -> None:
    """Raises the counters that `PredictIntervals` does."""
    increase("scored_rows", len(rows))
    count("fallback_rows", rows["guarantee"])
    count("out_of_range_rows", rows["out_of_range"])


def count(name: str, flags: np.ndarray) -> None:
    """Adds the number of true flags to a counter."""
    total = int(np.count_nonzero(flags))
    if total:
        increase(name, total)
