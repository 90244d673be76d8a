"""Joins labels to bounded events by id, on Arrow tables."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.metrics import Metrics
from apache_beam.pvalue import TaggedOutput

from icp_transforms.core.labels.held import KEY
from icp_transforms.core.labels.matching import NO_TIME, NOTHING, JoinSide, Matches, Outcome
from icp_transforms.options.reading import DateOrder
from icp_transforms.transforms.common.counters import NAMESPACE
from icp_transforms.transforms.common.outputs import with_outputs
from icp_transforms.transforms.join.bounded import MatchWholeBuckets
from icp_transforms.transforms.join.columns import (
    JoinColumns,
    split_by_key,
    time_column,
    unmatched,
)
from icp_transforms.values.rows import RowCheck
from icp_transforms.values.table_bytes import table_from_bytes, table_to_bytes

_FEWEST_BUCKETS = 16  # Small buckets match faster, as their ids stay in the cache.


class _Rows(NamedTuple):
    """Some of one bucket's events, or of its labels."""

    are_labels: bool
    table: bytes


class JoinLabelTables(beam.PTransform):
    """Gives every event once, with its label if `match_labels` finds it one.

    `.unmatched` holds the labels that were not used and `.rejected` the unusable ones. The
    pipeline fails if next to nothing matches.

    Args:
        labels: Tables with an id and a label.
        id: The column that joins them.
        label: The column that holds the label.
        buckets: At least how many parts to join apart. One part must fit in memory.
        timestamp: The column of times, on either side that has it. They tell repeated ids apart.
        times: How those that are still text are written.
        label_time: A column to add, with the time of the label that was joined, in microseconds.
    """

    def __init__(
        self,
        labels: beam.PCollection,
        *,
        id: str,
        label: str,
        buckets: int,
        timestamp: str | None = None,
        times: DateOrder | None = None,
        label_time: str | None = None,
    ) -> None:
        super().__init__()
        self._labels = labels
        self._buckets = max(buckets, _FEWEST_BUCKETS)
        self._label_time = label_time
        times = times or DateOrder()
        self._event_columns = JoinColumns(id, label, timestamp, times.time_reader())
        self._label_columns = JoinColumns(id, label, timestamp, times.time_reader())

    def expand(self, events: beam.PCollection) -> beam.PCollection:
        split_events = beam.FlatMap(_events_by_bucket, self._event_columns, self._buckets)
        split_labels = beam.FlatMap(_labels_by_bucket, self._label_columns, self._buckets)
        events = events | "Events" >> split_events
        labels = self._labels | "Labels" >> split_labels.with_outputs("rejected", main="usable")
        labels.usable.element_type = events.element_type
        open_bucket = partial(
            _TableBucket,
            event_columns=self._event_columns,
            label_columns=self._label_columns,
            label_time=self._label_time,
        )
        joined = (
            (events, labels.usable)
            | beam.Flatten()
            | MatchWholeBuckets(open_bucket, horizon=None, fewest_rows=1)
        )
        joined.element_type = pa.Table
        return with_outputs(joined, rejected=labels.rejected)


def _events_by_bucket(
    table: pa.Table, columns: JoinColumns, buckets: int
) -> Iterator[tuple[int, _Rows]]:
    keys = columns.keys(RowCheck(table))
    for bucket, rows in split_by_key(_with_keys(table, columns.id, keys), keys, buckets):
        yield bucket, _Rows(are_labels=False, table=table_to_bytes(rows))


def _labels_by_bucket(
    table: pa.Table, columns: JoinColumns, buckets: int
) -> Iterator[tuple[int, _Rows] | TaggedOutput]:
    check = RowCheck(table)
    values = check.numbers(columns.label)
    keys = columns.keys(check)
    for rejected in check.rejected():
        yield TaggedOutput("rejected", rejected)
    kept = [name for name in (columns.id, columns.timestamp) if name in table.column_names]
    table = table.select(kept).append_column(columns.label, [values])
    if check.reasons:
        table = table.filter(check.usable())
        keys = keys.filter(check.usable())
    for bucket, rows in split_by_key(_with_keys(table, columns.id, keys), keys, buckets):
        yield bucket, _Rows(are_labels=True, table=table_to_bytes(rows))


def _with_keys(table: pa.Table, id: str, keys: pa.Array) -> pa.Table:
    """Adds `KEY` unless the ids are their own keys: sending both costs more than the matching."""
    if pa.types.is_integer(table[id].type) or table[id].equals(pa.chunked_array([keys])):
        return table
    return table.append_column(KEY, keys)


class _TableBucket:
    """A `WholeBucket` of tables. Each side's arrays run through its tables, one after another."""

    def __init__(
        self,
        parts: Iterable[_Rows],
        *,
        event_columns: JoinColumns,
        label_columns: JoinColumns,
        label_time: str | None,
    ) -> None:
        event_tables = []
        label_tables = []
        for part in parts:
            if part.are_labels:
                label_tables.append(table_from_bytes(part.table))
            else:
                event_tables.append(table_from_bytes(part.table))
        self._event_tables = _one_for_each_schema(event_tables)
        self._label_tables = _one_for_each_schema(label_tables)
        self._label = event_columns.label
        self._label_time = label_time
        self.events = _join_side(self._event_tables, event_columns)
        self.labels = _join_side(self._label_tables, label_columns)

    def outputs(self, matches: Matches) -> Iterator[pa.Table | TaggedOutput]:
        is_matched = matches.outcomes == Outcome.MATCHED
        Metrics.counter(NAMESPACE, "matched_labels").inc(int(is_matched.sum()))
        added = self._added_columns(matches.label_of_event)
        for table, rows in _with_places(self._event_tables):
            own = {name: table[name] for name in table.column_names if name not in added}
            yield pa.table(own | {name: column[rows] for name, column in added.items()})
        for table, rows in _with_places(self._label_tables):
            unused = np.flatnonzero(~is_matched[rows])
            yield from unmatched(table.take(unused).to_pylist(), matches.outcomes[rows][unused])

    def _added_columns(self, label_of_event: np.ndarray) -> dict[str, pa.Array]:
        """For all the events. `NOTHING` is -1, so it picks the gap appended to the labels."""
        joined_values = np.append(self.labels.values, np.nan)[label_of_event]
        values = np.where(label_of_event == NOTHING, self.events.values, joined_values)
        added = {self._label: pa.array(values, mask=np.isnan(values))}
        if self._label_time:
            joined_times = np.append(self.labels.times, NO_TIME)[label_of_event]
            added[self._label_time] = time_column(joined_times)
        return added


def _one_for_each_schema(tables: list[pa.Table]) -> list[pa.Table]:
    alike = defaultdict(list)
    for table in tables:
        alike[table.schema.remove_metadata()].append(table)
    return [pa.concat_tables(same_schema) for same_schema in alike.values()]


def _with_places(tables: list[pa.Table]) -> Iterator[tuple[pa.Table, slice]]:
    """Each table as it came, with the place of its rows among those of all."""
    start = 0
    for table in tables:
        as_it_came = table.drop_columns(KEY) if KEY in table.column_names else table
        yield as_it_came, slice(start, start + len(table))
        start += len(table)


def _join_side(tables: list[pa.Table], columns: JoinColumns) -> JoinSide:
    # The empty arrays give the types, as there may be no table.
    key_chunks = []
    times = [np.zeros(0, np.int64)]
    values = [np.zeros(0)]
    for table in tables:
        keys = table[KEY] if KEY in table.column_names else table[columns.id]
        key_chunks += keys.cast(pa.string()).chunks
        check = RowCheck(table)
        times.append(columns.times(check))
        values.append(columns.own_labels(check))
    all_keys = pa.chunked_array(key_chunks, pa.string())
    return JoinSide(all_keys, np.concatenate(times), np.concatenate(values))
