"""A part of an input file that can be read apart from the rest, and how it is read."""

import logging
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import pyarrow as pa

from icp_transforms.errors import IcpError
from icp_transforms.io.read.cells.conversion import Conversion
from icp_transforms.io.read.cells.totals import TotalsFinder
from icp_transforms.io.read.formats.base import Items, Reader, Span
from icp_transforms.io.read.sources import Source, explained
from icp_transforms.values.arrays import without_views
from icp_transforms.values.rows import Rejected
from icp_transforms.values.schemas import RAW_LINE
from icp_transforms.values.spellings.votes import Ambiguous

_LOG = logging.getLogger(__name__)
_SMALLEST_LAST_SPLIT = 8  # A last split under an eighth of the others joins the one before.


class RawTable(NamedTuple):
    """Some of a split's rows, not yet converted."""

    table: pa.Table
    ends_file: bool


@dataclass(frozen=True)
class Split:
    """A file, or a part of one. It is pickled for the workers.

    Attributes:
        file: Where the rows are.
        reader: What is known of the file's format and header.
        renames: Of the asked columns: this file's spelling to the first file's.
        partition: The columns that the file's folders stand for, with their values.
        conversion: How the file spells numbers and times.
        only_named: Its tables hold only the asked columns.
        keeps_lines: Likewise, and then `RAW_LINE`.
        finds_totals: Whether a row of totals is rejected.
        span: Which part of the file it is.
        is_last: Of its file.
        index: Its place among all the input's splits.
    """

    file: Source
    reader: Reader
    renames: dict[str, str]
    partition: dict[str, pa.Scalar]
    conversion: Conversion
    only_named: bool
    keeps_lines: bool = False
    finds_totals: bool = True
    span: Span = None
    is_last: bool = True
    index: int = 0

    @property
    def path(self) -> str:
        return self.file.path

    @property
    def is_first(self) -> bool:
        return self.span is None or self.span.start == 0

    def cut(self, size: int) -> list["Split"]:
        """This whole file in parts of about `size` bytes, if its format allows that."""
        if self.file.size <= size or self.file.compression:
            return [self]
        with explained(self.path):
            length = self.reader.length(self.file)
        if length <= 1:
            return [self]
        step = max(length * size // self.file.size, 1)
        starts = range(0, length - step // _SMALLEST_LAST_SPLIT, step)
        return [
            replace(self, span=range(start, stop), is_last=stop == length)
            for start, stop in pairwise([*starts, length])
        ]

    def sample(self, names: Collection[str], head: bytes) -> Iterator[pa.Table]:
        """These columns, unconverted, up to the first table that has rows."""
        with explained(self.path):
            for item in self.reader.sample(self.file, head, self._as_in_file(names)):
                if isinstance(item, pa.Table):
                    yield self._as_in_job(item)
                    if item.num_rows:
                        return

    def raw_tables(self, names: Collection[str]) -> Iterator[pa.Table]:
        """These columns of the whole file, unconverted."""
        with explained(self.path):
            for item in self.reader.read(self.file, None, self._as_in_file(names)):
                if isinstance(item, pa.Table):
                    yield self._as_in_job(item)

    def batches(self) -> Iterator[RawTable | Rejected]:
        """The split's rows, unconverted."""
        held = None  # Only the next table shows that this one is not the last.
        with explained(self.path):
            for item in self.reader.read(self.file, self.span, self._columns_to_read()):
                if isinstance(item, Rejected):
                    yield item
                elif item.num_rows:
                    if held is not None:
                        yield RawTable(held, ends_file=False)
                    held = self._as_in_job(item)
        if held is not None:
            yield RawTable(held, ends_file=self.is_last)

    def _columns_to_read(self) -> list[str] | None:
        """None is all. A sheet is read whole, as any of its columns may mark a row of totals."""
        if self.keeps_lines:
            return [*self._as_in_file(self.renames.values()), RAW_LINE]
        if self.only_named and not self.reader.is_sheet:
            return self._as_in_file(self.renames.values())
        return None

    def _as_in_file(self, names: Collection[str]) -> list[str]:
        """Those that the file itself holds. At least one, or a table could not count its rows."""
        spelling_of = {name: own for own, name in self.renames.items()}
        known = [name for name in names if name in spelling_of or name in self.reader.names]
        spellings = [spelling_of.get(name, name) for name in known]
        in_file = [name for name in spellings if name not in self.partition]
        return in_file or [self.reader.names[0]]

    def _as_in_job(self, table: pa.Table) -> pa.Table:
        """With the folders' columns, the first file's names, and no types that Arrow cannot use."""
        for position, field in enumerate(table.schema):
            column = without_views(table[position])
            if column.type != field.type:
                table = table.set_column(position, field.name, column)
        for name, value in self.partition.items():
            table = table.append_column(name, pa.repeat(value, table.num_rows))
        own_names = table.column_names
        names = [self.renames.get(name, name) for name in own_names]
        if names == own_names:
            return table
        return table.rename_columns(names).replace_schema_metadata(table.schema.metadata)


def read_split(split: Split) -> Items:
    """The split's rows as tables with the job's numbers and times typed, and the rows left out."""
    conversion = split.conversion.fresh_copy()
    # Totals are looked for only at a file's ends.
    totals = TotalsFinder(
        starts_file=split.is_first and split.finds_totals, ends_file=split.is_last
    )
    has_unasked_columns = split.only_named and split.reader.is_sheet
    asked = set(split.renames.values())
    for batch in split.batches():
        if isinstance(batch, Rejected):
            yield batch
            continue
        ends_file = batch.ends_file and split.finds_totals
        try:
            table, rejected = conversion.convert(batch.table, totals, ends_file=ends_file)
        except Ambiguous:
            conversion = _settled_by_whole_file(split)
            table, rejected = conversion.convert(batch.table, totals, ends_file=ends_file)
        yield from rejected
        if has_unasked_columns:
            table = table.select([name for name in table.column_names if name in asked])
        if table.num_rows:
            yield table


def settled(conversion: Conversion, path: str) -> list[str]:
    """What was assumed, or else an error that names the file and asks."""
    try:
        return conversion.settle()
    except Ambiguous as error:
        raise IcpError(f"{path}: {error}") from error


def _settled_by_whole_file(split: Split) -> Conversion:
    """For a doubt that first arises past the rows that the plan looked at."""
    conversion = split.conversion.fresh_copy()
    for table in split.raw_tables(conversion.readers):
        conversion.see(table)
    conversion.borrow([])
    for note in settled(conversion, split.path):
        _LOG.warning("Assumed of %s: %s", split.path, note)
    return conversion
