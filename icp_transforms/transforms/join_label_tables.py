"""Joins labels to bounded events by id, on Arrow tables."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.metrics import Metrics
from apache_beam.pvalue import TaggedOutput

from icp_transforms.io.stream_state import table_from_bytes, table_to_bytes
from icp_transforms.labels.held import KEY, TIME, VALUE, concatenate
from icp_transforms.labels.matching import NO_TIME, NOTHING, Outcome, Side, match_labels
from icp_transforms.labels.overlap import Overlap
from icp_transforms.transforms.join_columns import (
    JoinColumns,
    RefuseEmptyJoin,
    split_by_key,
    unmatched,
)
from icp_transforms.transforms.outputs import NAMESPACE, with_outputs
from icp_transforms.values.rows import RowCheck
from icp_transforms.values.times import TimeReader

_OWN_COLUMNS = [KEY, TIME, VALUE]
_NO_ROWS = pa.schema({KEY: pa.string(), TIME: pa.int64(), VALUE: pa.float64()}).empty_table()


class JoinLabelTables(beam.PTransform):
    """Gives every event once, with its label if `match_labels` finds it one.

    `.unmatched` holds the labels that were not used and `.rejected` the unusable ones. The
    pipeline fails if next to nothing matches.

    Args:
        labels: Tables with an id and a label.
        id: The column that joins them.
        label: The column that holds the label.
        shards: How many parts to join apart. One part must fit in memory.
        timestamp: The column of times, on either side that has it. They tell repeated ids apart.
        date_order: For times that are still text.
        time_format: Likewise.
        label_time: A column to add, with the time of the label that was joined, in microseconds.
    """

    def __init__(
        self,
        labels: beam.PCollection,
        *,
        id: str,
        label: str,
        shards: int,
        timestamp: str | None = None,
        date_order: str | None = None,
        time_format: str | None = None,
        label_time: str | None = None,
    ) -> None:
        super().__init__()
        self._labels, self._shards, self._label_time = labels, shards, label_time
        self._event_columns, self._label_columns = (
            JoinColumns(id, label, timestamp, TimeReader(date_order, time_format)) for _ in range(2)
        )

    def expand(self, events: beam.PCollection) -> beam.PCollection:
        labels = self._labels | "CheckLabels" >> beam.FlatMap(
            _read_labels, self._label_columns
        ).with_outputs("rejected", main="usable")
        events = events | "KeyEvents" >> beam.Map(_read_events, self._event_columns)
        sides = {
            name: tables | f"Shard {name}" >> beam.FlatMap(_shard, self._shards)
            for name, tables in (("events", events), ("labels", labels.usable))
        }
        join = beam.FlatMap(_join, self._event_columns.label, self._label_time)
        joined = (
            sides
            | beam.CoGroupByKey()
            | "Join" >> join.with_outputs("unmatched", "overlap", main="events")
        )
        joined.overlap | RefuseEmptyJoin()
        joined.events.element_type = pa.Table
        return with_outputs(joined.events, unmatched=joined.unmatched, rejected=labels.rejected)


def _read_labels(table: pa.Table, columns: JoinColumns) -> Iterator[Any]:
    check = RowCheck(table)
    values, keys = check.numbers(columns.label), columns.keys(check)
    yield from (TaggedOutput("rejected", row) for row in check.rejected())
    shown = {
        name: table[name] for name in (columns.id, columns.timestamp) if name in table.schema.names
    }
    table = pa.table({**shown, KEY: keys, TIME: columns.times(check), VALUE: values})
    yield table.filter(check.usable()) if check.reasons else table


def _read_events(table: pa.Table, columns: JoinColumns) -> pa.Table:
    check = RowCheck(table)
    own = {KEY: columns.keys(check), TIME: columns.times(check), VALUE: columns.own_labels(check)}
    for name, column in own.items():
        table = table.append_column(name, [column])
    return table.drop_columns(columns.label) if columns.label in table.column_names else table


def _shard(table: pa.Table, shards: int) -> Iterator[tuple[int, bytes]]:
    return ((shard, table_to_bytes(rows)) for shard, rows in split_by_key(table, shards))


def _join(
    shard: tuple[int, dict[str, Iterable[bytes]]], label: str, label_time: str | None
) -> Iterator[Any]:
    event_tables = list(map(table_from_bytes, shard[1]["events"]))
    label_rows = concatenate(list(map(table_from_bytes, shard[1]["labels"])) or [_NO_ROWS])
    events = _side(concatenate([_NO_ROWS, *(table.select(_OWN_COLUMNS) for table in event_tables)]))
    labels = _side(label_rows)
    taken, _, outcomes = match_labels(events, labels)
    Metrics.counter(NAMESPACE, "matched_labels").inc(int((outcomes == Outcome.MATCHED).sum()))
    yield TaggedOutput("overlap", Overlap.of_events(events.keys, np.isnan(events.values), taken))
    yield TaggedOutput("overlap", Overlap.of_labels(labels.keys, outcomes))

    values = np.where(taken == NOTHING, events.values, np.append(labels.values, np.nan)[taken])
    added = {label: pa.array(values, mask=np.isnan(values))}
    if label_time:
        times = np.append(labels.times, NO_TIME)[taken]
        added[label_time] = pa.array(times, mask=times == NO_TIME)
    start = 0
    for table in event_tables:
        table = table.drop_columns(_OWN_COLUMNS)
        for name, column in added.items():
            table = table.append_column(name, column.slice(start, len(table)))
        start += len(table)
        yield table

    unused = np.flatnonzero(outcomes != Outcome.MATCHED)
    shown = label_rows.drop_columns([KEY, TIME]).rename_columns({VALUE: label})
    yield from unmatched(shown.take(unused).to_pylist(), outcomes[unused])


def _side(table: pa.Table) -> Side:
    return Side(table[KEY], table[TIME].to_numpy(), table[VALUE].to_numpy())
