"""Reads JSON Lines. A bad line costs only itself, and a string never becomes a time."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import orjson
import pyarrow as pa

from icp_transforms.errors import IcpError
from icp_transforms.io.read.formats import json_blocks
from icp_transforms.io.read.formats.base import Items, Reader, Request, Span
from icp_transforms.io.read.formats.json_blocks import MAX_NESTING
from icp_transforms.io.read.formats.records import (
    Record,
    field_names,
    nested_names,
    to_table,
)
from icp_transforms.io.read.sources import HEAD_BYTES, Source
from icp_transforms.io.read.text import code_pages
from icp_transforms.io.read.text import lines as text
from icp_transforms.values.columns import find_column, overwrite_reason
from icp_transforms.values.rows import Rejected
from icp_transforms.values.schemas import RAW_LINE

OPENING_BYTES = 256  # of a file, in which to look for its first bracket
_TOO_DEEP = f"is nested more than {MAX_NESTING} deep"


class _ParsedLines(NamedTuple):
    records: list[Record]
    lines: list[bytes]  # of the records
    rejected: list[Rejected]  # the other lines, but for blank ones


@dataclass(frozen=True, kw_only=True)
class JsonLinesReader(Reader):
    suffixes = (".jsonl", ".ndjson", ".json")
    has_lines = True

    encoding: str | None = None
    added: tuple[str, ...] = ()  # the fields that will be spliced into each line

    @classmethod
    def recognises(cls, head: bytes) -> bool:
        return bool(re.match(r'\{ *"', text.opening(head[:OPENING_BYTES])))

    @classmethod
    def inspect(cls, file: Source, head: bytes, request: Request) -> Self:
        """Goes by the first lines, and reads on only for a field that the job cannot do without."""
        reader = cls(encoding=text.known_encoding(head, request.options.encoding))
        if not reader.encoding and not text.is_utf8(head):
            page = code_page_of(file)
            encoding = None if page.startswith(code_pages.MIXED) else page
            reader = cls(encoding=encoding, assumed=f"the encoding is {page}")
        names: list[str] = []
        rejected: list[Rejected] = []
        for block in reader._head_then_all_blocks(file, head):
            parsed = _parse_lines(block, file.path)
            nested = nested_names(parsed.records, request.names)
            names = field_names([names, *parsed.records, nested])
            rejected = rejected or parsed.rejected
            if names and all(find_column(name, names) for name in request.required):
                break
        if rejected and not names:
            row, reason = rejected[0]
            raise IcpError(
                f"{file.path} does not hold one JSON object a line: {reason}, in {row['line']:.40}."
            )
        return replace(
            reader,
            names=tuple(names),
            added=request.added,
            may_have_more_names=len(head) == HEAD_BYTES,
        )

    def length(self, file: Source) -> int:
        return file.size if text.has_plain_line_ends(self.encoding) else 1

    def sample(self, file: Source, head: bytes, columns: Sequence[str]) -> Items:
        lines = text.first_lines(head, self.encoding or text.UTF8, text.SAMPLE_BYTES)
        yield to_table(_parse_lines(lines, file.path).records, columns)

    def read(self, file: Source, span: Span, columns: Sequence[str] | None) -> Items:
        for block in self._blocks(file, span):
            table = json_blocks.read_block(block, columns, self.added) if columns else None
            if table is None:
                parsed = _parse_lines(block, file.path)
                yield from parsed.rejected
                table = self._table(parsed, columns)
            yield self._without_absent_fields(table) if columns else table

    def _table(self, parsed: _ParsedLines, columns: Sequence[str] | None) -> pa.Table:
        if columns is None or RAW_LINE not in columns:
            return to_table(parsed.records, columns or field_names([self.names, *parsed.records]))
        reason = overwrite_reason(field_names(parsed.records), self.added)
        if reason:
            raise IcpError(reason)
        table = to_table(parsed.records, [name for name in columns if name != RAW_LINE])
        lines = pa.array(map(_as_strict_json, parsed.lines), pa.large_binary())
        return table.append_column(RAW_LINE, lines)

    def _without_absent_fields(self, table: pa.Table) -> pa.Table:
        """A field that was looked for, and is neither in the first lines nor here, is no column."""
        unknown = set(table.column_names) - {*self.names, RAW_LINE}
        return table.drop_columns(
            [name for name in unknown if table[name].null_count == len(table)]
        )

    def _blocks(self, file: Source, span: Span) -> Iterator[bytes]:
        with file.open(span) as stream:
            yield from text.blocks(stream, file.path, self.encoding, lambda: code_page_of(file))

    def _head_then_all_blocks(self, file: Source, head: bytes) -> Iterator[bytes]:
        yield text.first_lines(head, self.encoding or text.UTF8, HEAD_BYTES)
        if len(head) == HEAD_BYTES:
            yield from self._blocks(file, None)


def parse_object(line: bytes) -> Record | str:
    """The JSON object, or the words that say why the text is none."""
    try:
        record = orjson.loads(line)
    except orjson.JSONDecodeError as error:
        try:
            record = _parse_with_nan(line)
        except RecursionError:
            return _TOO_DEEP
        except (ValueError, TypeError):
            if "UTF-8" in error.msg:
                return "is not UTF-8 text"
            return _TOO_DEEP if "depth" in error.msg else f"is not JSON: {error.msg}"
    if type(record) is dict and not could_be_too_deep(line):
        return record
    return fault_of(record) or record


def could_be_too_deep(line: bytes) -> bool:
    """Far quicker than `fault_of`. Each level takes two brackets."""
    return len(line) > 2 * MAX_NESTING and line.count(b"{") + line.count(b"[") > MAX_NESTING


def fault_of(record: object) -> str | None:
    """Why a JSON value cannot be a row, if it cannot."""
    if type(record) is not dict:
        return "is not a JSON object"
    containers: list[Any] = [record]  # the objects and arrays at one depth
    for _ in range(MAX_NESTING):
        deeper = []
        for container in containers:
            values = container.values() if type(container) is dict else container
            deeper += [value for value in values if type(value) in (dict, list)]
        if not deeper:
            return None
        containers = deeper
    return _TOO_DEEP


@lru_cache(16)
def code_page_of(file: Source) -> str:
    """JSON should be UTF-8. Another encoding is taken only if all its strings settle which."""
    strings: set[bytes] = set()
    with file.open() as stream:
        while len(strings) < code_pages.ENOUGH_CELLS:
            chunk = stream.read(text.BLOCK_BYTES)
            if not chunk:
                break
            strings.update(each for each in chunk.split(b'"') if not each.isascii())
    return code_pages.choose(file.path, code_pages.pages_that_spell((), b""), strings)


def _parse_lines(block: bytes, path: str) -> _ParsedLines:
    records = []
    lines = []
    rejected = []
    for line in block.splitlines():
        record = parse_object(line)
        if isinstance(record, dict):
            records.append(record)
            lines.append(line)
        elif line.strip():
            rejected.append(Rejected({"file": path, "line": line.decode()}, f"the line {record}"))
    return _ParsedLines(records, lines, rejected)


def _as_strict_json(line: bytes) -> bytes:
    """The line's own bytes, unless it has a bare NaN or Infinity."""
    if _may_have_nan(line):
        try:
            orjson.loads(line)
        except orjson.JSONDecodeError:
            return orjson.dumps(_parse_with_nan(line))
    return line.strip()


def _may_have_nan(line: bytes) -> bool:
    """The words may also be within a text."""
    return b"NaN" in line or b"Infinity" in line


def _parse_with_nan(line: bytes) -> object:
    """Python's json module writes NaN and Infinity bare, which strict JSON does not allow."""
    if not _may_have_nan(line):
        raise ValueError
    record = json.loads(line.decode())
    orjson.dumps(record)  # refuses what else that parser lets by, such as half a surrogate pair
    return record


READER = JsonLinesReader
