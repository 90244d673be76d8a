"""Reads a sheet of a workbook: xlsx, and also xls, xlsb and ods."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, datetime
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import pyarrow as pa

from icp_transforms.errors import IcpError
from icp_transforms.extras import import_extra
from icp_transforms.io.read.formats import headers
from icp_transforms.io.read.formats.base import Items, Reader, Request, Span
from icp_transforms.io.read.formats.records import FIRST_INEXACT_INTEGER, to_column
from icp_transforms.io.read.formats.xlsx_gaps import without_gaps
from icp_transforms.io.read.sources import Source

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook


class _Header(NamedTuple):
    row: int  # counted from 0
    cells: list[str]


@dataclass(frozen=True, kw_only=True)
class WorkbookReader(Reader):
    suffixes = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
    magic = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
    is_sheet = True

    sheet: str = ""
    rows_to_skip: int = 0

    @classmethod
    def inspect(cls, file: Source, head: bytes, request: Request) -> Self:
        """Takes the sheet that was named, or else the only one with the columns that are needed."""
        header_of = _headers_by_sheet(file, request)
        found_in = {
            sheet: headers.names_found(header.cells, request.required)
            for sheet, header in header_of.items()
        }
        most_found = max(found_in.values(), default=0)
        best_sheets = [
            sheet
            for sheet, header in header_of.items()
            if found_in[sheet] == most_found and any(header.cells)
        ]
        if not best_sheets:
            return cls()
        sheet = best_sheets[0]
        if len(best_sheets) > 1 and most_found == len(request.required):
            raise IcpError(
                f"The sheets {', '.join(best_sheets)} of {file.path} each have the columns. "
                f'Say which to read, as in `sheet="{sheet}"`.'
            )
        return cls(
            names=headers.column_names(header_of[sheet].cells, request.names, file.path),
            sheet=sheet,
            rows_to_skip=header_of[sheet].row + 1,
            assumed=f"the rows are in the sheet {sheet}" if len(header_of) > 1 else None,
        )

    def read(self, file: Source, span: Span, columns: Sequence[str] | None) -> Items:
        with _workbook(file) as book:
            sheet = book.get_sheet_by_name(self.sheet)
        rows = sheet.to_python()
        filled_rows = [row for row in rows[self.rows_to_skip :] if any(cell != "" for cell in row)]
        _fill_merged_cells(sheet, rows, self.rows_to_skip)
        if filled_rows:
            cells_of = dict(zip(self.names, zip(*filled_rows, strict=True), strict=True))
            yield pa.table({name: _column(cells_of[name]) for name in columns or self.names})


def _fill_merged_cells(sheet: "CalamineSheet", rows: list[list[Any]], first_row: int) -> None:
    """A cell that is merged down several rows of data belongs to each, but only the top has it."""
    top, left = sheet.start or (0, 0)  # where `rows` begin
    for (merged_top, merged_left), (merged_bottom, _) in sheet.merged_cell_ranges or ():
        column = merged_left - left
        if merged_top - top < first_row or not 0 <= column < sheet.width:
            continue
        for above, row in pairwise(rows[merged_top - top : merged_bottom - top + 1]):
            row[column] = above[column]


@contextmanager
def _workbook(file: Source) -> Iterator["CalamineWorkbook"]:
    calamine = import_extra("python_calamine", "excel")
    try:
        with file.open() as stream:
            content = without_gaps(stream.read())
        yield calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    except calamine.CalamineError as error:
        raise IcpError(f"Cannot read {file.path} as a workbook: {error}.") from error


def _headers_by_sheet(file: Source, request: Request) -> dict[str, _Header]:
    """Of the sheet that the user named, or else of all."""
    named = request.options.sheet
    with _workbook(file) as book:
        sheets = book.sheet_names
        if named is not None and named not in sheets:
            raise IcpError(f"{file.path} has no sheet {named!r}, only {', '.join(sheets)}.")
        if named:
            sheets = [named]
        return {sheet: _header(book, sheet, request.names) for sheet in sheets}


def _header(book: "CalamineWorkbook", sheet: str, asked: Sequence[str]) -> _Header:
    """The first row that holds most of the asked names, then most cells."""

    def rank(header: _Header) -> tuple[int, int]:
        filled_cells = [cell for cell in header.cells if cell]
        return headers.names_found(header.cells, asked), len(filled_cells)

    top_rows = book.get_sheet_by_name(sheet).to_python(nrows=headers.SEARCHED_LINES)
    candidates = [_Header(number, list(map(_text, row))) for number, row in enumerate(top_rows)]
    return max(candidates, key=rank, default=_Header(0, []))


def _column(cells: Sequence[object]) -> pa.Array:
    values = list(map(_value, cells))
    if any(isinstance(value, datetime) for value in values):
        values = list(map(_midnight_if_date, values))
    return to_column(values)


def _midnight_if_date(value: object) -> object:
    """Among times, midnight comes as a bare date."""
    if type(value) is date:
        return datetime(value.year, value.month, value.day)
    return value


def _text(cell: object) -> str:
    return "" if cell == "" else str(_value(cell)).strip()


def _value(cell: object) -> object:
    """A workbook has only floats, and an empty cell is empty text."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < FIRST_INEXACT_INTEGER:
        return int(cell)
    return None if cell == "" else cell


READER = WorkbookReader
