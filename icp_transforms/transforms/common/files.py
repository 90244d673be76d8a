"""The file readers and the staged output, as Beam transforms."""

import math
import zlib
from collections.abc import Iterable, Iterator

import apache_beam as beam
import orjson
import pyarrow as pa
from apache_beam.pvalue import TaggedOutput

import icp_transforms.transforms.common.arrow_coder  # noqa: F401  (registers the coder for tables)
from icp_transforms.io.read.reading import InputPlan, Split, read_split
from icp_transforms.io.write.output import StagedOutput
from icp_transforms.transforms.common.counters import increase
from icp_transforms.transforms.common.outputs import REJECTED, with_outputs
from icp_transforms.values.json_text import json_lines
from icp_transforms.values.rows import Rejected
from icp_transforms.values.schemas import RAW_LINE

_POSITION = b"icp.position"  # a key of a table's metadata
_REJECTED_SHARDS = 16  # More would let more workers write, and make more small files.


class ReadTables(beam.PTransform):
    """Gives a plan's rows as Arrow tables, each with its place in the input in its metadata.

    `.rejected` holds the rows that could not be read. With `in_order`, one worker reads all the
    tables, first to last.
    """

    def __init__(self, plan: InputPlan, *, in_order: bool = False) -> None:
        super().__init__()
        self._splits = plan.splits
        self._in_order = in_order

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        create = beam.Create(self._splits, reshuffle=not self._in_order)
        splits = begin | create.with_output_types(Split)
        read = splits | "Read" >> beam.FlatMap(_read).with_outputs(REJECTED, main="tables")
        read.tables.element_type = pa.Table
        read.rejected.element_type = Rejected
        return with_outputs(read.tables, rejected=read.rejected)


class WriteTables(beam.PTransform):
    """Stages tables that still have the metadata from `ReadTables`, for `output.commit`."""

    def __init__(self, output: StagedOutput) -> None:
        super().__init__()
        self._output = output

    def expand(self, tables: beam.PCollection) -> beam.PCollection:
        return tables | "Stage" >> beam.Map(_stage_table, self._output)


class WriteRejected(beam.PTransform):
    """Stages rejected rows as lines of JSON, each with its reason."""

    def __init__(self, output: StagedOutput) -> None:
        super().__init__()
        self._output = output

    def expand(self, rejected: beam.PCollection) -> beam.PCollection:
        return (
            rejected
            | "Encode" >> beam.Map(_rejected_line)
            | ShardLines(_REJECTED_SHARDS)
            | "Stage" >> beam.Map(_stage_rejected, self._output)
        )


class ShardLines(beam.PTransform):
    """Gives (shard, lines), for a step that writes one file a shard.

    A line's content decides its shard, so a retried bundle rewrites a file and never adds one.
    """

    def __init__(self, shards: int) -> None:
        super().__init__()
        self._shards = shards

    def expand(self, lines: beam.PCollection) -> beam.PCollection:
        return lines | beam.Map(_with_shard, self._shards) | beam.GroupByKey()


def position_of(table: pa.Table) -> str:
    """The place of a table that `ReadTables` gave, as text that sorts in the input's order."""
    return table.schema.metadata[_POSITION].decode()


def _read(split: Split) -> Iterator[pa.Table | TaggedOutput]:
    for number, item in enumerate(read_split(split)):
        if isinstance(item, Rejected):
            increase("rejected_rows")
            yield TaggedOutput(REJECTED, item)
        else:
            metadata = dict(item.schema.metadata or {})
            metadata[_POSITION] = f"{split.index:07d}-{number:010d}"
            yield item.replace_schema_metadata(metadata)


def _stage_table(table: pa.Table, output: StagedOutput) -> None:
    output.stage_table(table, position_of(table))


def _rejected_line(rejected: Rejected) -> bytes:
    row, reason = rejected
    if isinstance(row, dict) and RAW_LINE in row:
        row = orjson.loads(row[RAW_LINE])
    if isinstance(row, dict):
        row = {name: _as_text_unless_finite(value) for name, value in row.items()}
    return json_lines([{"reason": reason, "row": row}])


def _as_text_unless_finite(value: object) -> object:
    """JSON would make null of the very values that got the row rejected."""
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value


def _with_shard(line: bytes, shards: int) -> tuple[int, bytes]:
    return zlib.crc32(line) % shards, line


def _stage_rejected(sharded: tuple[int, Iterable[bytes]], output: StagedOutput) -> None:
    shard, lines = sharded
    output.stage_rejected(lines, shard)
