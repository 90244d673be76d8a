"""Keeps a bounded join's rows on this machine's disk, since the local runner shuffles in memory.

Rows are spilled in the order of their ids' hashes. Once all are there, the hashes are cut into
buckets that each fit in memory. Only the places of a bucket's rows cross the shuffle.
`spill_parts` cannot do that, since it needs each part's key when it writes.
"""

import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from icp_transforms.io.scratch import Scratch
from icp_transforms.transforms.common.outputs import stamped
from icp_transforms.values.table_bytes import table_from_bytes, table_to_bytes

HASHES = 4096  # A bucket is a run of these, so none is under this share of the rows.
# Each of these takes a few times its size in memory. Smaller ones would mean many more reads.
SPILL_BYTES = 12 << 20
BUCKET_BYTES = 12 << 20


class HashedRows(NamedTuple):
    """A table of events or of labels, with a number below `HASHES` for each row's id."""

    are_labels: bool
    table: pa.Table
    hashes: np.ndarray


class SpilledRows(NamedTuple):
    """Where some of one bucket's events, or of its labels, lie."""

    are_labels: bool
    path: str
    start: int
    size: int

    def load(self) -> pa.Table:
        """A copy, since the pages of a file that stays mapped count as the process's memory."""
        with pa.memory_map(self.path) as file:
            rows = pa.ipc.open_stream(file).read_all().slice(self.start, self.size)
            return table_from_bytes(table_to_bytes(rows))


class _Spill(NamedTuple):
    """One file."""

    are_labels: bool
    path: str
    starts: np.ndarray  # the position of each hash's first row, and then the end of the last
    row_bytes: float


class SpillIntoBuckets(beam.PTransform):
    """Takes each side's `HashedRows` by name, and gives (bucket, `SpilledRows`).

    Args:
        scratch: A folder on the local disk.
    """

    def __init__(self, scratch: Scratch) -> None:
        super().__init__()
        self._scratch = scratch

    def expand(self, sides: Mapping[str, beam.PCollection]) -> beam.PCollection:
        # Each side is written by itself, since that runner also holds a Flatten's rows in memory.
        spills = []
        for name, rows in sides.items():
            write = beam.ParDo(_WriteSpills(self._scratch)).with_output_types(tuple[int, Any])
            spills.append(rows | f"Write{name}" >> write)
        cut = beam.FlatMap(_cut_into_buckets).with_output_types(tuple[int, Any])
        return spills | beam.Flatten() | "AllSpills" >> beam.GroupByKey() | "Cut" >> cut


class _WriteSpills(beam.DoFn):
    """Gives (0, `_Spill`)."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch

    def start_bundle(self) -> None:
        self._alike: dict[tuple[bool, pa.Schema], list[HashedRows]] = defaultdict(list)
        self._bytes = 0

    def process(self, rows: HashedRows) -> Iterator[Any]:
        if not len(rows.table):
            return
        self._alike[rows.are_labels, rows.table.schema.remove_metadata()].append(rows)
        self._bytes += rows.table.nbytes
        if self._bytes >= SPILL_BYTES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        for parts in self._alike.values():
            yield stamped((0, self._write(parts)), MIN_TIMESTAMP.micros)
        self.start_bundle()

    def _write(self, parts: list[HashedRows]) -> _Spill:
        hashes = np.concatenate([part.hashes for part in parts], dtype=np.uint16, casting="unsafe")
        table = pa.concat_tables(part.table for part in parts)
        table = table.take(np.argsort(hashes, kind="stable"))
        name = uuid.uuid4().hex
        with self._scratch.create(name) as file, pa.ipc.new_stream(file, table.schema) as writer:
            writer.write_table(table)
        starts = np.append(0, np.bincount(hashes, minlength=HASHES).cumsum())
        row_bytes = table.nbytes / len(table)
        return _Spill(parts[0].are_labels, self._scratch.path(name), starts, row_bytes)


def _cut_into_buckets(gathered: tuple[int, Iterable[_Spill]]) -> Iterator[tuple[int, SpilledRows]]:
    spills = list(gathered[1])
    bytes_before_hash = np.zeros(HASHES)
    for spill in spills:
        bytes_before_hash += spill.starts[:-1] * spill.row_bytes
    _, first_hashes = np.unique(bytes_before_hash // BUCKET_BYTES, return_index=True)
    edges = np.append(first_hashes, HASHES)
    for spill in spills:
        starts = spill.starts[edges].tolist()
        for bucket, size in enumerate(np.diff(starts).tolist()):
            if size:
                yield bucket, SpilledRows(spill.are_labels, spill.path, starts[bucket], size)
