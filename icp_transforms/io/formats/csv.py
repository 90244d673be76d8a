"""Reads CSV with every cell as text, so that what only passes through stays as it was."""

import codecs
import csv
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from icp_transforms.errors import IcpError
from icp_transforms.io.formats.base import Items, Reader, Span
from icp_transforms.io.sources import Source
from icp_transforms.options.reading import ReadOptions
from icp_transforms.values.columns import find_column
from icp_transforms.values.rows import Rejected

_BLOCK_BYTES = 4 << 20
_HEADER_SEARCH_LINES = 50
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def encoding_of(start: bytes, options: ReadOptions) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if options.encoding:
        try:
            b"a".decode(options.encoding, "ignore")
            return codecs.lookup(options.encoding).name
        except (LookupError, ValueError) as error:
            raise IcpError(f"{options.encoding!r} is not a known encoding.") from error
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"


def wrong_encoding(path: str, encoding: str) -> IcpError:
    return IcpError(f'{path} is not {encoding} text. Name its encoding, as in `encoding="cp1252"`.')


@dataclass(frozen=True)
class CsvReader(Reader):
    is_typed = False
    names: tuple[str, ...] = ()
    encoding: str = "utf-8"
    delimiter: str = ","
    lines_to_skip: int = 0

    @classmethod
    def inspect(cls, file: Source, head: bytes, options: ReadOptions, asked: Sequence[str]) -> Self:
        """The header is the first line that holds most of the asked names, then most cells."""
        encoding = encoding_of(head, options)
        try:
            text = codecs.getincrementaldecoder(encoding)().decode(head).lstrip("\ufeff")
        except UnicodeError as error:
            raise wrong_encoding(file.path, encoding) from error
        lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n", _HEADER_SEARCH_LINES)
        best, best_rank = cls(), (0, 0)
        for number, line in enumerate(lines[:_HEADER_SEARCH_LINES]):
            for delimiter in options.delimiter or ",;\t|":
                try:
                    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                except (csv.Error, ValueError):
                    continue
                names = [cell.strip() for cell in cells]
                rank = sum(find_column(name, names) is not None for name in asked), len(names)
                cells_count = best.lines_to_skip in (0, number + 1)
                if any(names) and (rank > best_rank if cells_count else rank[0] > best_rank[0]):
                    best, best_rank = cls(tuple(names), encoding, delimiter, number + 1), rank
        names = [name or f"column_{position + 1}" for position, name in enumerate(best.names)]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise IcpError(f"{file.path} has more than one column called {min(repeated)!r}.")
        return replace(best, names=tuple(names))

    def length(self, file: Source) -> int:
        """It can be cut if every quoted cell ends on its own line. Only local files are scanned."""
        if "://" in file.path or file.compression or self.encoding != "utf-8":
            return 1
        mark = f"\\x{ord(self.delimiter):02x}"
        quoted, plain = r'"(?:[^"\n]|"")*', rf'(?:[^"{mark}\n][^{mark}\n]*)?'
        left_open = rf'(?m)^(?:(?:{quoted}")?{plain}{mark})*{quoted}$'
        with open(file.path, "rb") as raw:
            if not raw.readline(1 << 20).endswith(b"\n"):
                return 1
            raw.seek(0)
            while block := raw.read(_BLOCK_BYTES) + raw.readline(_BLOCK_BYTES):
                block = block.removeprefix(codecs.BOM_UTF8)
                if b'"' in block and pc.match_substring_regex(pa.scalar(block), left_open).as_py():
                    return 1
        return file.size

    def read(self, file: Source, span: Span, columns: Sequence[str] | None) -> Items:
        ragged: list[Rejected] = []

        def set_aside(row: pyarrow.csv.InvalidRow) -> str:
            if row.text.strip(f' \t"{self.delimiter}'):
                reason = f"the line has {row.actual_columns} cells, the header {len(self.names)}"
                ragged.append(Rejected({"file": file.path, "line": row.text}, reason))
            return "skip"

        reading = pyarrow.csv.ReadOptions(
            column_names=self.names,
            skip_rows=0 if span and span.start else self.lines_to_skip,
            # So that Python checks the bytes: Arrow prints a traceback for a bad ragged row.
            encoding="utf-8-sig" if self.encoding == "utf-8" else self.encoding,
            block_size=_BLOCK_BYTES,
            use_threads=False,
        )
        parsing = pyarrow.csv.ParseOptions(
            delimiter=self.delimiter, newlines_in_values=True, invalid_row_handler=set_aside
        )
        as_text = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(self.names, pa.string()))
        try:
            with file.open(span) as stream:
                for batch in pyarrow.csv.open_csv(stream, reading, parsing, as_text):
                    table = _without_blank_rows(pa.Table.from_batches([batch]))
                    yield table.select(list(columns or self.names))
                    while ragged:
                        yield ragged.pop(0)
        except UnicodeError as error:
            raise wrong_encoding(file.path, self.encoding) from error
        except pa.ArrowInvalid as error:
            if "straddl" in str(error):
                message = f"{file.path} has a row of over 4 MB, or an unclosed quote."
                raise IcpError(message) from error
            if not any(words in str(error) for words in ("Empty CSV", "Could not skip initial")):
                raise
        yield from ragged


def _without_blank_rows(table: pa.Table) -> pa.Table:
    blank = pc.equal(table[0], "")
    if table.num_columns == 1 or not pc.any(blank).as_py():
        return table
    for column in table.columns[1:]:
        blank = pc.and_(blank, pc.equal(column, ""))
    return table.filter(pc.invert(blank))


READER = CsvReader
