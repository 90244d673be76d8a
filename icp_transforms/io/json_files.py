"""Reads JSON Lines. Arrow's reader would turn some strings into times and stop at a bad line."""

import io
from collections.abc import Iterator, Sequence
from typing import Any

import orjson
import pyarrow as pa

from icp_transforms.errors import IcpError
from icp_transforms.io.csv_files import wrong_encoding
from icp_transforms.io.sources import MAX_LINE_BYTES, Unreadable

_BATCH_CHARACTERS = 4 << 20


def read_records(
    source: pa.NativeFile, path: str, encoding: str
) -> Iterator[list[dict[str, Any]] | Unreadable]:
    records: list[dict[str, Any]] = []
    size = 0
    text = io.TextIOWrapper(source, "utf-8-sig" if encoding == "utf-8" else encoding)
    try:
        while line := text.readline(MAX_LINE_BYTES):
            if len(line) == MAX_LINE_BYTES:
                raise IcpError(f"{path} has a line of over {MAX_LINE_BYTES >> 20} MB.")
            if line.isspace():
                continue
            try:
                record = orjson.loads(line)
                problem = None if isinstance(record, dict) else "is not a JSON object"
            except orjson.JSONDecodeError as error:
                problem = f"is not JSON: {error.msg}"
            if problem:
                yield Unreadable({"file": path, "line": line.rstrip("\n")}, f"the line {problem}")
                continue
            records.append(record)
            size += len(line)
            if size > _BATCH_CHARACTERS:
                yield records
                records, size = [], 0
    except UnicodeError as error:
        raise wrong_encoding(path, encoding) from error
    if records:
        yield records


def field_names(records: Sequence[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(name for record in records for name in record))


def to_table(records: Sequence[dict[str, Any]], names: Sequence[str]) -> pa.Table:
    return pa.table({name: _column([_field(row, name) for row in records]) for name in names})


def has_field(records: Sequence[dict[str, Any]], name: str) -> bool:
    return any(_field(record, name) is not None for record in records)


def as_text(values: Sequence[Any]) -> pa.Array:
    """For a column with no one Arrow type: strings stay, and other values become their JSON."""
    return pa.array([_text(value) for value in values], pa.string())


def _text(value: Any) -> str | None:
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
