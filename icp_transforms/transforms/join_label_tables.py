"""Joins labels to bounded events by id, on Arrow tables."""

import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.pvalue import TaggedOutput

from icp_transforms.io.schemas import common_schema, conform
from icp_transforms.io.stream_state import table_from_bytes, table_to_bytes
from icp_transforms.transforms.outputs import with_outputs
from icp_transforms.values.keys import encode_groups, rows_by_code
from icp_transforms.values.numbers import parse_numbers
from icp_transforms.values.rows import Rejected, RowCheck, rows_at

_KEY = "icp.join_key"


class JoinLabelTables(beam.PTransform):
    """Gives every event once, with its label if it has one. An event's own label stands.

    `.unmatched` holds labels with no event and repeats, and `.rejected` the unusable ones.
    """

    def __init__(self, labels: beam.PCollection, *, id: str, label: str, shards: int) -> None:
        super().__init__()
        self._labels, self._id, self._label, self._shards = labels, id, label, shards

    def expand(self, events: beam.PCollection) -> beam.PCollection:
        labels = self._labels | "CheckLabels" >> beam.FlatMap(
            _usable_labels, self._id, self._label
        ).with_outputs("rejected", main="usable")
        sides = {
            name: tables
            | f"Shard {name}"
            >> beam.FlatMap(_shard, self._id, self._shards).with_output_types(tuple[int, bytes])
            for name, tables in (("events", events), ("labels", labels.usable))
        }
        joined = (
            sides
            | beam.CoGroupByKey()
            | "Join" >> beam.FlatMap(_join, self._label).with_outputs("unmatched", main="events")
        )
        return with_outputs(joined.events, unmatched=joined.unmatched, rejected=labels.rejected)


def _usable_labels(table: pa.Table, id: str, label: str) -> Iterator[Any]:
    check = RowCheck(table)
    labels, _ = check.numbers(label), check.keys([id])
    yield from (TaggedOutput("rejected", row) for row in check.rejected())
    yield pa.table({id: table[id], label: labels}).filter(check.usable())


def _shard(table: pa.Table, id: str, shards: int) -> Iterator[tuple[int, bytes]]:
    codes, keys = encode_groups([table[id]])
    # The code of a null id, -1, picks the last entry.
    table = table.append_column(
        _KEY, pa.array([*keys, None], pa.string()).take(codes % (len(keys) + 1))
    )
    shard_of_key = np.array([*(zlib.crc32(key.encode()) % shards for key in keys), 0])
    for shard, rows in rows_by_code(shard_of_key[codes]):
        yield shard, table_to_bytes(table.take(rows))


def _join(shard: tuple[int, dict[str, Iterable[bytes]]], label: str) -> Iterator[Any]:
    sides = shard[1]
    events = map(table_from_bytes, sides["events"])
    label_tables = [table_from_bytes(data) for data in sides["labels"]]
    if not label_tables:
        yield from (table.drop_columns(_KEY) for table in events)
        return
    schema = common_schema(table.schema for table in label_tables)
    # Sorted, so that which of two labels counts does not depend on the order of arrival.
    labels = (
        pa.concat_tables(conform(table, schema) for table in label_tables)
        .sort_by(label)
        .combine_chunks()
    )
    keys, values = labels[_KEY].chunk(0), labels[label].to_numpy()
    used = np.zeros(labels.num_rows, bool)
    for table in events:
        found = pc.index_in(table[_KEY], keys).fill_null(-1).to_numpy()
        merged = np.full(table.num_rows, np.nan)
        if label in table.column_names:
            merged = parse_numbers(table[label]).values.copy()
            table = table.drop_columns(label)
        takes = (found >= 0) & np.isnan(merged)
        merged[takes], used[found[takes]] = values[found[takes]], True
        yield table.drop_columns(_KEY).append_column(label, pa.array(merged, mask=np.isnan(merged)))
    unused = np.flatnonzero(~used)
    first = pc.index_in(keys.take(unused), keys).to_numpy()
    reasons = np.where(used[first], "its event has a label", "no unlabelled event has its id")
    for row in map(Rejected, rows_at(labels.drop_columns(_KEY), unused.tolist()), reasons.tolist()):
        yield TaggedOutput("unmatched", row)
