"""Gives the columns that a job computes with one type, whatever a file spelled them as."""

import copy
import json
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from icp_transforms.io.read.cells import totals
from icp_transforms.io.read.cells.column_types import ColumnType
from icp_transforms.values import arrays
from icp_transforms.values.numbers import NOT_A_NUMBER, NULL, Numbers, as_floats, parse_numbers
from icp_transforms.values.rows import Rejected, RowCheck
from icp_transforms.values.schemas import RAW_LINE
from icp_transforms.values.spellings.notation import NumberReader
from icp_transforms.values.times import TimeReader, Times, with_dated_periods


@dataclass(frozen=True)
class Conversion:
    """How one file spells its numbers and times. The readers learn from what they are shown.

    Attributes:
        numbers: A reader for each of the job's columns of numbers.
        times: Likewise for times.
        keys: The other columns that the job names.
        is_typed: The file declares its types, and those of its numbers stay.
        has_spellings: False if it declares all of the job's numbers and times as such, so that
            the readers have nothing to learn.
        types: For the columns of text that pass through.
    """

    numbers: dict[str, NumberReader]
    times: dict[str, TimeReader]
    keys: tuple[str, ...]
    is_typed: bool
    has_spellings: bool
    types: dict[str, ColumnType] = field(default_factory=dict)

    @property
    def readers(self) -> dict[str, NumberReader | TimeReader]:
        return {**self.numbers, **self.times}

    @property
    def is_open(self) -> bool:
        """Whether more rows could settle a doubt. One column's decimal mark serves the others."""
        has_mark = any(reader.shown_mark for reader in self.numbers.values())
        doubtful = self.times if has_mark else self.readers
        return any(reader.is_open for reader in doubtful.values())

    @property
    def settled_columns(self) -> int:
        """How many of the file's columns have settled something."""
        numbers = [reader for reader in self.numbers.values() if reader.shown_mark]
        times = [reader for reader in self.times.values() if not reader.is_open]
        return len(numbers) + len(times)

    def fresh_copy(self) -> Self:
        """One whose readers can learn without teaching these."""
        if not self.has_spellings:  # The copy would cost as much as reading a small Parquet file.
            return self
        return copy.deepcopy(self)

    def can_use(self, table: pa.Table) -> bool:
        """Whether some row has plain numbers or gaps in all the columns of numbers."""
        usable = np.ones(table.num_rows, bool)
        for name in set(self.numbers) & set(table.column_names):
            problems = parse_numbers(table[name]).problems
            if problems is not None:
                usable &= problems != NOT_A_NUMBER
        return bool(usable.any())

    def see(self, table: pa.Table) -> None:
        """Lets the readers learn from these rows."""
        table = with_dated_periods(table, self.times)
        for name, reader in self.readers.items():
            if name in table.column_names:
                reader.see(table[name])

    def borrow(self, others: list[Self]) -> None:
        """Lets the file's other columns, and then files like it, settle what a column has not."""
        for reader in self.numbers.values():
            reader.borrow(list(self.numbers.values()))
        for reader in self.numbers.values():
            reader.borrow(each for other in others for each in other.numbers.values())
        for name, times in self.times.items():
            times.borrow(other.times[name] for other in others)

    def settle(self) -> list[str]:
        """Raises `Ambiguous`, or else gives what was assumed."""
        notes = [reader.settle() for reader in self.readers.values()]
        return [note for note in notes if note]

    def marks(self, name: str) -> NumberReader:
        """A reader for another of the file's columns, with its decimal and thousands marks."""
        like = next(iter(self.numbers.values()), NumberReader(name))
        return NumberReader(name, like.decimal, like.thousands)

    def convert(
        self, table: pa.Table, totals_finder: totals.TotalsFinder, *, ends_file: bool
    ) -> tuple[pa.Table, list[Rejected]]:
        """The usable rows, converted, and the others.

        A cell that is no number or no time costs its row. The job judges gaps and infinities.
        """
        # These may raise `Ambiguous`, so they come before `totals_finder` moves on.
        numbers = self._read_numbers(
            table, all_columns=totals_finder.needs_numbers(ends_file=ends_file)
        )
        times = self._read_times(table)

        check = RowCheck(table)
        values = {name: parsed.values for name, parsed in numbers.items()}
        total_rows = totals_finder.find(table, values, ends_file=ends_file)
        check.reject(np.array(total_rows, int), totals.REASON)
        new_columns = self._keys_without_decimals(table)
        for name, parsed in numbers.items():
            if not self._keeps_type(table[name].type):
                new_columns[name] = as_floats(parsed, table[name])
            if parsed.problems is not None:
                check.reject(parsed.problems == NOT_A_NUMBER, f"{name} is not a number")
        for name, (micros, problems) in times.items():
            gaps = None
            if problems is not None:
                gaps = problems > 0
                check.reject(gaps & (problems != NULL), f"{name} is not a time")
            zone = self.times[name].time_zone or "UTC"
            new_columns[name] = pa.array(micros, pa.timestamp("us", zone), mask=gaps)

        converted = _with_columns(table, new_columns)
        if check.reasons:
            converted = converted.filter(check.usable())
        typed = {
            name: kind.cast(converted[name], self.marks(name)) for name, kind in self.types.items()
        }
        rejected = [_with_whole_record(each) for each in check.rejected()]
        return _with_columns(converted, typed), rejected

    def _read_numbers(self, table: pa.Table, *, all_columns: bool) -> dict[str, Numbers]:
        """Those that keep their type are read only with `all_columns`."""
        numbers = {}
        for name, reader in self.numbers.items():
            if name not in table.column_names:
                continue
            column = table[name]
            if not self._keeps_type(column.type):
                numbers[name] = reader.read(column)
            elif all_columns and column.type == pa.float64():
                # Nothing in it can cost a row. The reader's checks take a tenth of a small file.
                numbers[name] = Numbers(column.to_numpy(), problems=None)
            elif all_columns:
                numbers[name] = reader.read(column)
        return numbers

    def _read_times(self, table: pa.Table) -> dict[str, Times]:
        """Those that are not instants already."""
        present = [name for name in self.times if name in table.column_names]
        names = [
            name for name in present if not self.times[name].takes_as_they_are(table[name].type)
        ]
        if not names:
            return {}
        dated = with_dated_periods(table, names)
        return {name: self.times[name].read(dated[name]) for name in names}

    def _keys_without_decimals(self, table: pa.Table) -> dict[str, arrays.ArrowColumn]:
        """Where the decimal mark is a comma, the id 12,0 is the id 12."""
        if not self.keys or self.marks("").decimal != ",":
            return {}
        return {
            name: pc.replace_substring_regex(table[name], r"^(\d+),0+$", r"\1")
            for name in self.keys
            if name in table.column_names and arrays.is_text(table[name].type)
        }

    def _keeps_type(self, kind: pa.DataType) -> bool:
        return self.is_typed and (arrays.is_numeric(kind) or pa.types.is_boolean(kind))


def _with_columns(table: pa.Table, columns: dict[str, arrays.ArrowColumn]) -> pa.Table:
    for name, column in columns.items():
        table = table.set_column(table.column_names.index(name), name, column)
    return _without_pandas_types(table, columns) if columns else table


def _without_pandas_types(table: pa.Table, names: Collection[str]) -> pa.Table:
    """pandas would try to give a converted column its old type back."""
    described = table.schema.pandas_metadata
    if not described:
        return table
    for column in described.get("columns", ()):
        if column.get("field_name") in names:
            column.update(pandas_type="object", numpy_type="object", metadata=None)
    return table.replace_schema_metadata(table.schema.metadata | {b"pandas": json.dumps(described)})


def _with_whole_record(rejected: Rejected) -> Rejected:
    """A row that kept its line of JSON has only a few of its fields as columns."""
    line = rejected.row.get(RAW_LINE)
    if line is None:
        return rejected
    return Rejected(orjson.loads(line), rejected.reason)
