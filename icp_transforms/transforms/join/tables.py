"""Joins labels to bounded events by id, on Arrow tables."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import TaggedOutput

from icp_transforms.core.labels.buckets import bucket_of
from icp_transforms.core.labels.held import KEY
from icp_transforms.core.labels.matching import NO_TIME, NOTHING, JoinSide, Matches, Outcome
from icp_transforms.io.scratch import Scratch
from icp_transforms.options.columns import IdColumn, LabelColumn
from icp_transforms.options.reading import DateOrder
from icp_transforms.transforms.common.counters import increase
from icp_transforms.transforms.common.outputs import REJECTED, with_outputs
from icp_transforms.transforms.join.bounded import MatchWholeBuckets
from icp_transforms.transforms.join.buckets_on_disk import (
    HASHES,
    HashedRows,
    SpilledRows,
    SpillIntoBuckets,
)
from icp_transforms.transforms.join.columns import (
    JoinColumns,
    time_column,
    unmatched,
)
from icp_transforms.values.keys import rows_by_code
from icp_transforms.values.rows import RowCheck
from icp_transforms.values.schemas import one_for_each_schema
from icp_transforms.values.spellings.votes import Ambiguous
from icp_transforms.values.table_bytes import table_from_bytes, table_to_bytes

_FEWEST_BUCKETS = 16  # Small buckets match faster, as their ids stay in the cache.
_UNMATCHED_AT_A_TIME = 10_000  # As dicts, labels take many times their size.
_FOR_LACK_OF_TIMES = (Outcome.UNTIMED, Outcome.CONFLICT)


class _Rows(NamedTuple):
    """Some of one bucket's events, or of its labels."""

    are_labels: bool
    table: bytes

    def load(self) -> pa.Table:
        return table_from_bytes(self.table)


class JoinLabelTables(beam.PTransform):
    """Gives every event once, with its label if `match_labels` finds it one.

    `.unmatched` holds the labels that were not used and `.rejected` the unusable ones.

    Args:
        labels: Tables with an id and a label.
        id: The column that joins them, or several.
        label: The column that holds the label.
        buckets: At least how many parts to join apart. One part must fit in memory.
        positive: As in `JoinLabels`.
        timestamp: The column of times, on either side that has it. They tell repeated ids apart.
        issued: As in `JoinLabels`.
        times: How those that are still text are written.
        label_time: A column to add, with the time of the label that was joined, in microseconds.
        spill: A folder on the disk that all workers share. The rows then wait there and not in
            the runner, and their size decides the number of buckets.
        may_match_nothing: Otherwise the pipeline fails if next to nothing matches.
        more_may_come: As in `match_labels`.
    """

    def __init__(
        self,
        labels: beam.PCollection,
        *,
        id: str | Sequence[str],
        label: str,
        buckets: int,
        positive: str | None = None,
        timestamp: str | None = None,
        issued: str | None = None,
        times: DateOrder | None = None,
        label_time: str | None = None,
        spill: Scratch | None = None,
        may_match_nothing: bool = False,
        more_may_come: bool = False,
    ) -> None:
        super().__init__()
        self._labels = labels
        self._buckets = max(buckets, _FEWEST_BUCKETS)
        self._label_time = label_time
        self._spill = spill
        self._more_may_come = more_may_come
        self._fewest_rows = None if may_match_nothing else 1
        key = IdColumn.pick(locals())
        outcome = LabelColumn.pick(locals())
        self._event_columns = JoinColumns.of(key, outcome, timestamp, times or DateOrder())
        self._label_columns = JoinColumns.of(key, outcome, timestamp, times or DateOrder())

    def expand(self, events: beam.PCollection) -> beam.PCollection:
        hashes = HASHES if self._spill else self._buckets
        events = events | "Events" >> beam.Map(_hashed_events, self._event_columns, hashes)
        hash_labels = beam.FlatMap(_hashed_labels, self._label_columns, hashes)
        labels = self._labels | "Labels" >> hash_labels.with_outputs(REJECTED, main="usable")
        labels.usable.element_type = events.element_type
        sides = {"Events": events, "Labels": labels.usable}
        by_bucket: beam.PCollection
        if self._spill:
            by_bucket = sides | SpillIntoBuckets(self._spill)
        else:
            split = [
                side | f"Split{name}" >> beam.FlatMap(_by_bucket) for name, side in sides.items()
            ]
            by_bucket = split | beam.Flatten()
        open_bucket = partial(
            _TableBucket,
            event_columns=self._event_columns,
            label_columns=self._label_columns,
            label_time=self._label_time,
        )
        match = MatchWholeBuckets(
            open_bucket,
            horizon=None,
            more_may_come=self._more_may_come,
            fewest_rows=self._fewest_rows,
        )
        joined = by_bucket | match
        joined.element_type = pa.Table
        return with_outputs(joined, rejected=labels.rejected)


def _hashed_events(table: pa.Table, columns: JoinColumns, hashes: int) -> HashedRows:
    keys = columns.keys(RowCheck(table))
    table = _with_keys(table, columns, keys)
    return HashedRows(are_labels=False, table=table, hashes=bucket_of(keys, hashes))


def _hashed_labels(
    table: pa.Table, columns: JoinColumns, hashes: int
) -> Iterator[HashedRows | TaggedOutput]:
    check = RowCheck(table)
    values = columns.labels(check)
    keys = columns.keys(check)
    for rejected in check.rejected():
        yield TaggedOutput(REJECTED, rejected)
    wanted = dict.fromkeys([*columns.ids, columns.timestamp])
    kept = [name for name in wanted if name in table.column_names]
    table = table.select(kept).append_column(columns.label, [values])
    if check.reasons:
        table = table.filter(check.usable())
        keys = keys.filter(check.usable())
    table = _with_keys(table, columns, keys)
    yield HashedRows(are_labels=True, table=table, hashes=bucket_of(keys, hashes))


def _by_bucket(rows: HashedRows) -> Iterator[tuple[int, _Rows]]:
    for bucket, positions in rows_by_code(rows.hashes):
        yield bucket, _Rows(rows.are_labels, table_to_bytes(rows.table.take(positions)))


def _with_keys(table: pa.Table, columns: JoinColumns, keys: pa.Array) -> pa.Table:
    """Adds `KEY` unless the ids are their own keys: sending both costs more than the matching."""
    if columns.plain_id:
        ids = table[columns.plain_id]
        if pa.types.is_integer(ids.type) or ids.equals(pa.chunked_array([keys])):
            return table
    return table.append_column(KEY, keys)


class _TableBucket:
    """A `WholeBucket` of tables. Each side's arrays run through its tables, one after another."""

    def __init__(
        self,
        parts: Iterable[_Rows | SpilledRows],
        *,
        event_columns: JoinColumns,
        label_columns: JoinColumns,
        label_time: str | None,
    ) -> None:
        event_tables = []
        label_tables = []
        for part in parts:
            if part.are_labels:
                label_tables.append(part.load())
            else:
                event_tables.append(part.load())
        self._event_tables = one_for_each_schema(event_tables)
        self._label_tables = one_for_each_schema(label_tables)
        self._label = event_columns.label
        self._label_time = label_time
        self._by_time = event_columns.by_time
        self._question: Ambiguous | None = None  # about times that could be read in two ways
        self.events = self._join_side(self._event_tables, event_columns)
        self.labels = self._join_side(self._label_tables, label_columns)

    def outputs(self, matches: Matches) -> Iterator[pa.Table | TaggedOutput]:
        if self._question and np.isin(matches.outcomes, _FOR_LACK_OF_TIMES).any():
            raise self._question
        is_matched = matches.outcomes == Outcome.MATCHED
        increase("matched_labels", int(is_matched.sum()))
        added = self._added_columns(matches.label_of_event)
        for table, rows in _with_places(self._event_tables):
            own = {name: table[name] for name in table.column_names if name not in added}
            yield pa.table(own | {name: column[rows] for name, column in added.items()})
        for table, rows in _with_places(self._label_tables):
            unused = np.flatnonzero(~is_matched[rows])
            outcomes = matches.outcomes[rows]
            for start in range(0, len(unused), _UNMATCHED_AT_A_TIME):
                some = unused[start : start + _UNMATCHED_AT_A_TIME]
                labels = table.take(some).to_pylist()
                yield from unmatched(labels, outcomes[some], by_time=self._by_time)

    def _join_side(self, tables: list[pa.Table], columns: JoinColumns) -> JoinSide:
        # The empty arrays give the types, as there may be no table.
        key_chunks = []
        times = [np.zeros(0, np.int64)]
        values = [np.zeros(0)]
        for table in tables:
            keys = table[KEY] if KEY in table.column_names else table[columns.plain_id]
            key_chunks += keys.cast(pa.string()).chunks
            check = RowCheck(table)
            times.append(self._times(check, columns))
            values.append(columns.own_labels(check))
        all_keys = pa.chunked_array(key_chunks, pa.string())
        return JoinSide(all_keys, np.concatenate(times), np.concatenate(values))

    def _times(self, check: RowCheck, columns: JoinColumns) -> np.ndarray:
        """Unique ids need no times, so a question about them waits until one is needed."""
        try:
            return columns.times(check)
        except Ambiguous as question:
            self._question = question
            return np.full(check.size, NO_TIME)

    def _added_columns(self, label_of_event: np.ndarray) -> dict[str, pa.Array]:
        """For all the events. `NOTHING` is -1, so it picks the gap appended to the labels."""
        joined_values = np.append(self.labels.values, np.nan)[label_of_event]
        values = np.where(label_of_event == NOTHING, self.events.values, joined_values)
        added = {self._label: pa.array(values, mask=np.isnan(values))}
        if self._label_time:
            joined_times = np.append(self.labels.times, NO_TIME)[label_of_event]
            added[self._label_time] = time_column(joined_times)
        return added


def _with_places(tables: list[pa.Table]) -> Iterator[tuple[pa.Table, slice]]:
    """Each table as it came, with the place of its rows among those of all."""
    start = 0
    for table in tables:
        as_it_came = table.drop_columns(KEY) if KEY in table.column_names else table
        yield as_it_came, slice(start, start + len(table))
        start += len(table)
