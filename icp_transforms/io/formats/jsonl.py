"""Reads JSON Lines. Arrow's reader would turn some strings into times and stop at a bad line."""

import io
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import orjson
import pyarrow as pa

from icp_transforms.errors import IcpError
from icp_transforms.io.formats.base import Items, Reader, Span
from icp_transforms.io.formats.csv import encoding_of, wrong_encoding
from icp_transforms.io.sources import MAX_LINE_BYTES, Source
from icp_transforms.options.reading import ReadOptions
from icp_transforms.values.rows import Rejected

MAX_NESTING = 100
_BATCH_CHARACTERS = 4 << 20
_TOO_DEEP = f"is nested more than {MAX_NESTING} deep"


@dataclass(frozen=True)
class JsonLinesReader(Reader):
    suffixes, magic, is_typed = (".jsonl", ".ndjson", ".json"), (b'{"',), False
    names: tuple[str, ...] = ()
    encoding: str = "utf-8"

    @classmethod
    def inspect(cls, file: Source, head: bytes, options: ReadOptions, asked: Sequence[str]) -> Self:
        encoding, reason = encoding_of(head, options), None
        with file.open() as stream:
            for item in _read_records(stream, file.path, encoding):
                if not isinstance(item, Rejected):
                    nested = [n for n in asked if any(_field(r, n) is not None for r in item)]
                    return cls(tuple(_field_names([*item, nested])) or ("(none)",), encoding)
                reason = reason or item.reason
        if reason:
            raise IcpError(f"{file.path} does not hold one JSON object a line: {reason}.")
        return cls()

    def length(self, file: Source) -> int:
        return file.size if self.encoding == "utf-8" and not file.compression else 1

    def read(self, file: Source, span: Span, columns: Sequence[str] | None) -> Items:
        with file.open(span) as stream:
            for item in _read_records(stream, file.path, self.encoding):
                if isinstance(item, Rejected):
                    yield item
                else:
                    names = columns or _field_names([self.names, *item])
                    yield pa.table({name: _column(field_values(item, name)) for name in names})


def parse_object(text: bytes) -> dict[str, Any] | str:
    """The JSON object, or the words that say why the text is none."""
    try:
        record = orjson.loads(text)
    except orjson.JSONDecodeError as error:
        try:
            record = _parse_with_nan(text)
        except RecursionError:
            return _TOO_DEEP
        except (ValueError, TypeError):
            if "UTF-8" in error.msg:
                return "is not UTF-8 text"
            return _TOO_DEEP if "depth" in error.msg else f"is not JSON: {error.msg}"
    if type(record) is not dict:
        return "is not a JSON object"
    return _TOO_DEEP if could_be_too_deep(text) and _is_too_deep(record) else record


def could_be_too_deep(text: bytes) -> bool:
    return len(text) > 2 * MAX_NESTING and text.count(b"{") + text.count(b"[") > MAX_NESTING


def _parse_with_nan(text: bytes) -> Any:
    """Python's json module writes NaN and Infinity bare, which strict JSON does not allow."""
    if b"NaN" not in text and b"Infinity" not in text:
        raise ValueError
    record = json.loads(text.decode())
    orjson.dumps(record)  # refuses what else that parser lets by, such as half a surrogate pair
    return record


def _is_too_deep(record: dict[str, Any]) -> bool:
    level: list[Any] = [record]
    for _ in range(MAX_NESTING):
        inner = (v for each in level for v in (each.values() if type(each) is dict else each))
        level = [value for value in inner if type(value) in (dict, list)]
    return bool(level)


def _read_records(
    source: pa.NativeFile, path: str, encoding: str
) -> Iterator[list[dict[str, Any]] | Rejected]:
    records: list[dict[str, Any]] = []
    size, is_first = 0, True
    text = io.TextIOWrapper(source, "utf-8-sig" if encoding == "utf-8" else encoding)
    try:
        while line := text.readline(MAX_LINE_BYTES):
            if len(line) == MAX_LINE_BYTES:
                raise IcpError(f"{path} has a line of over {MAX_LINE_BYTES >> 20} MB.")
            if line.isspace():
                continue
            record = parse_object(line.encode())
            if isinstance(record, str):
                if is_first and line.lstrip().startswith("["):
                    raise IcpError(
                        f"{path} holds a JSON array, not JSON Lines. "
                        "Write one object a line, as jq -c '.[]' does."
                    )
                yield Rejected({"file": path, "line": line.rstrip("\n")}, f"the line {record}")
                continue
            is_first = False
            records.append(record)
            size += len(line)
            if size > _BATCH_CHARACTERS:
                yield records
                records, size = [], 0
    except UnicodeError as error:
        raise wrong_encoding(path, encoding) from error
    if records:
        yield records


def _field_names(records: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(name for record in records for name in record))


def field_values(records: Sequence[dict[str, Any]], name: str) -> list[Any]:
    if "." not in name:
        return [record.get(name) for record in records]
    return [_field(record, name) for record in records]


def as_text(values: Sequence[object]) -> pa.Array:
    """For a column with no one Arrow type: strings stay, and other values become their JSON."""
    return pa.array([_text(value) for value in values], pa.string())


def _text(value: object) -> str | None:
    if value is None or isinstance(value, str):
        return value
    return orjson.dumps(value, default=str).decode()


def _field(record: Any, name: str) -> Any:
    """A field by its name, or a nested one by a path such as "model.score"."""
    if name in record:
        return record[name]
    for part in name.split("."):
        record = record.get(part) if isinstance(record, dict) else None
    return record


def _column(values: list[Any]) -> pa.Array:
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError):
        return as_text(values)


READER = JsonLinesReader
