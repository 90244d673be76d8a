"""Writes reports as JSON Lines or Parquet, a few at a time."""

import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import IO, get_args, get_origin, get_type_hints

import orjson
import pyarrow as pa
import pyarrow.json as pa_json
import pyarrow.parquet as pq
from typing_extensions import is_typeddict

from icp_transforms.core.monitor.shape import Report, Time
from icp_transforms.io import storage
from icp_transforms.io.read.reports import is_parquet
from icp_transforms.values.json_text import json_lines
from icp_transforms.values.times import ARROW_TIME

_REPORTS_A_ROW_GROUP = 1000
_LINES_A_WRITE = 32
_SCALAR_TYPES: dict[object, pa.DataType] = {
    bool: pa.bool_(),
    int: pa.int64(),
    float: pa.float64(),
    str: pa.string(),
    Time: ARROW_TIME,
}


def write_reports(reports: Iterable[Report], path: str | os.PathLike[str]) -> None:
    """Replaces the file at `path`: Parquet if its name ends in .parquet, or else JSON Lines."""
    lines = (json_lines([report]) for report in reports)
    write_report_lines(lines, path)


def write_report_lines(
    lines: Iterable[bytes], path: str | os.PathLike[str], *, later_checks: Sequence[str] = ()
) -> None:
    """As `write_reports`, for reports that are lines of JSON already.

    Parquet's columns are fixed by the first report. `later_checks` are those that it may lack.
    """
    with storage.create(path, durable=True) as file:
        if is_parquet(path):
            _write_parquet(iter(lines), file, later_checks)
        else:
            write_lines(lines, file)


def write_lines(lines: Iterable[bytes], file: IO[bytes]) -> None:
    """A report is as long as a file's buffer, so each would otherwise cost a system call."""
    remaining = iter(lines)
    while chunk := b"".join(islice(remaining, _LINES_A_WRITE)):
        file.write(chunk)


def report_schema(checks: Iterable[str]) -> pa.Schema:
    """The Arrow schema of reports that have a p-value for each of these checks."""
    return record_schema(Report, checks)


def record_schema(shape: type, checks: Iterable[str] = ()) -> pa.Schema:
    """That of any of the monitor's kinds of record."""
    return pa.schema(_arrow_type(shape, list(checks)))


def _arrow_type(hint: object, checks: list[str]) -> pa.DataType:
    """The Arrow type for the type hint of `Report`, or of a field within it."""
    if hint in _SCALAR_TYPES:
        return _SCALAR_TYPES[hint]
    if is_typeddict(hint):
        fields = get_type_hints(hint, include_extras=True)
        return pa.struct([(name, _arrow_type(field, checks)) for name, field in fields.items()])
    if get_origin(hint) is dict:  # The only one is `p_values`.
        return pa.struct([(name, pa.float64()) for name in checks])
    inner = _arrow_type(get_args(hint)[0], checks)
    if get_origin(hint) is list:
        return pa.list_(inner)
    return inner  # The field may be null or absent, as any in Arrow may.


def _write_parquet(lines: Iterator[bytes], file: IO[bytes], later_checks: Sequence[str]) -> None:
    row_group = list(islice(lines, _REPORTS_A_ROW_GROUP))
    # Even with no report, `p_values` needs a check: Parquet cannot hold a record with no fields.
    checks = orjson.loads(row_group[0])["p_values"] if row_group else ["undercoverage"]
    schema = report_schema(dict.fromkeys([*checks, *later_checks]))
    parsing = pa_json.ParseOptions(explicit_schema=schema)
    with pq.ParquetWriter(file, schema, compression="zstd") as writer:
        while row_group:
            text = b"".join(row_group)
            reading = pa_json.ReadOptions(use_threads=False, block_size=len(text))
            writer.write_table(pa_json.read_json(pa.BufferReader(text), reading, parsing))
            row_group = list(islice(lines, _REPORTS_A_ROW_GROUP))
