"""Reads the monitor's reports and change points back from JSON Lines or Parquet."""

import codecs
import io
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeAlias, cast

import orjson
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import TypeAdapter, ValidationError

from icp_transforms.core.monitor.report_times import epoch_microseconds
from icp_transforms.core.monitor.shape import REPORT_VERSION, ChangePoint, Report
from icp_transforms.errors import IcpError
from icp_transforms.io import storage
from icp_transforms.io.read.text.code_pages import is_whole_utf8
from icp_transforms.values.json_text import json_lines
from icp_transforms.values.zones import zone_name

StoredRow: TypeAlias = bytes | dict[str, Any]  # unchecked: a line of JSON, or a row of Parquet

INCIDENTS_SUFFIX = ".incidents.jsonl"  # after the stem of a file of reports

_PARQUET_ROWS_AT_ONCE = 256  # A report is large once it is a dict.
_LARGEST_PREFETCHED = 1 << 20  # bytes; a larger file is streamed, to bound the memory
_FETCHES_AT_ONCE = 16

_validator = cache(TypeAdapter)  # It is slow to build, and most commands need none.
_known_zone = cache(zone_name)


class NewerVersionError(IcpError):
    """A later release wrote the record."""


class NotJsonError(IcpError):
    """A line is broken, or its writer has not finished it yet."""


def read_reports(path: str | os.PathLike[str]) -> list[Report]:
    """All the reports of one file. Anything else in it is an error."""
    try:
        records = [parse_row(row) for row in _stored_rows(os.fspath(path))]
    except NewerVersionError as error:
        raise IcpError(f"{path}: {error}, so upgrade it") from error
    except (IcpError, pa.ArrowException) as error:
        raise IcpError(f"{path} does not hold monitor reports: {error}") from error
    if any("signal" in record for record in records if record):
        raise IcpError(f"{path} does not hold monitor reports, but change points")
    return [cast(Report, record) for record in records if record]


def stored_lines(path: str, time_field: str) -> Iterator[tuple[int, bytes]]:
    """Each record of a file as a line of JSON, after one of its times in microseconds.

    A file that is not there has none.
    """
    if storage.stat(path) is None:
        return
    try:
        for row in _stored_rows(path):
            if not isinstance(row, bytes):
                yield epoch_microseconds(row[time_field]), json_lines([parse_record(row)])
            elif not row.isspace():
                yield epoch_microseconds(orjson.loads(row)[time_field]), row.rstrip() + b"\n"
    except (pa.ArrowException, LookupError, TypeError, ValueError) as error:
        raise IcpError(
            f"{path} holds something that `icp monitor` did not write: {error}"
        ) from error


def rows_by_file(
    entries: Sequence[storage.Entry],
) -> Iterator[tuple[storage.Entry, Iterator[StoredRow]]]:
    """Each file with its rows. A failure to read it is raised when the rows are taken.

    Small remote files are fetched several at once, since each is mostly a wait.
    """
    with ThreadPoolExecutor(_FETCHES_AT_ONCE) as pool:
        for first in range(0, len(entries), _FETCHES_AT_ONCE):
            batch = entries[first : first + _FETCHES_AT_ONCE]
            fetches = {
                entry.path: pool.submit(storage.read_bytes, entry.path)
                for entry in batch
                if entry.size <= _LARGEST_PREFETCHED and not storage.is_local(entry.path)
            }
            for entry in batch:
                yield entry, _stored_rows(entry.path, fetches.get(entry.path))


def parse_row(row: StoredRow) -> Report | ChangePoint | None:
    """The checked record in a row, or None for a blank line. An `IcpError` names any fault."""
    if not isinstance(row, bytes):
        return parse_record(row)
    if row.isspace():
        return None
    try:
        fields = orjson.loads(row)
    except orjson.JSONDecodeError:
        cause = "not a line of JSON" if is_whole_utf8(row) else "not UTF-8 text"
        raise NotJsonError(cause) from None
    return parse_record(fields)


def parse_record(fields: object) -> Report | ChangePoint:
    """A checked copy of a report or change point, with its times as UTC text."""
    if not isinstance(fields, dict) or not ("window_start" in fields or "signal" in fields):
        raise IcpError("not a report or change point from `icp monitor`")
    version = fields.get("version")
    if isinstance(version, int) and version > REPORT_VERSION:
        raise NewerVersionError(f"report version {version} needs a newer icp-transforms")

    validator = _validator(ChangePoint if "signal" in fields else Report)
    try:
        record = validator.validate_python(_without_absent_fields(fields))
    except ValidationError as error:
        first_fault = error.errors()[0]
        field = ".".join(map(str, first_fault["loc"]))
        raise IcpError(f"{field}: {first_fault['msg']}") from None
    if len(record.get("alerts", ())) != len(record.get("messages", ())):
        raise IcpError("report: alerts and messages differ in length")
    if zone := record.get("time_zone"):  # Another machine may have written it.
        try:
            _known_zone(zone)
        except IcpError as error:
            raise IcpError(f"time_zone: {error}") from None
    return record


def is_parquet(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).lower().endswith(".parquet")


def _stored_rows(path: str, fetch: Future[bytes] | None = None) -> Iterator[StoredRow]:
    opened = storage.open_raw(path) if fetch is None else io.BytesIO(fetch.result())
    with opened as file:
        if is_parquet(path):
            for batch in pq.ParquetFile(file).iter_batches(
                _PARQUET_ROWS_AT_ONCE, use_threads=False
            ):
                yield from batch.to_pylist()
        else:
            if first_line := file.readline().removeprefix(codecs.BOM_UTF8):
                yield first_line
            yield from file


def _without_absent_fields(report: dict[str, Any]) -> dict[str, Any]:
    """Parquet gives nulls for the fields that a report never had.

    One of version 0.1 lacks many. `test` is among them, and is null in no later report.
    """
    if "test" in report and report["test"] is None:
        absent = Report.__optional_keys__
        return {name: value for name, value in report.items() if name not in absent}
    if "time_zone" in report and report["time_zone"] is None:
        return {name: value for name, value in report.items() if name != "time_zone"}
    return report
