"""Plans input files as splits that can be read apart, and reads a split as Arrow tables."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from icp_transforms.errors import IcpError
from icp_transforms.io import sources
from icp_transforms.io.conversion import convert
from icp_transforms.io.formats import csv as csv_files
from icp_transforms.io.formats import jsonl as json_files
from icp_transforms.io.formats.csv import Layout
from icp_transforms.io.schemas import common_schema, conform
from icp_transforms.io.sources import InputFile
from icp_transforms.io.storage import open_raw
from icp_transforms.options.reading import ReadOptions
from icp_transforms.values.columns import find_column, missing_column
from icp_transforms.values.rows import Rejected

SPLIT_BYTES = 32 << 20
_BATCH_ROWS = 1 << 18


@dataclass(frozen=True)
class Split:
    path: str
    format: str
    layout: Layout
    options: ReadOptions
    renames: dict[str, str]  # of the asked columns: this file's spelling to the first file's
    numbers: tuple[str, ...]
    timestamps: tuple[str, ...]
    only_named: bool
    size: int
    span: tuple[int, int] | None = None  # row groups or bytes; None is the whole file
    index: int = 0


@dataclass(frozen=True)
class InputPlan:
    splits: list[Split]
    total_bytes: int
    columns: dict[str, str]  # each asked name that is there, to the name it has in the tables
    names: list[str]


def plan_input(
    patterns: Sequence[str],
    options: ReadOptions | None = None,
    numbers: Sequence[str] = (),
    timestamps: Sequence[str] = (),
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    only_named: bool = False,
) -> InputPlan:
    """Checks each file's header. A named column must be there unless it is also `optional`."""
    options = options or ReadOptions()
    asked = list(dict.fromkeys([*numbers, *timestamps, *required, *optional]))
    files = sources.find_files(patterns)
    columns: dict[str, str] = {}
    names: dict[str, None] = {}
    splits: list[Split] = []
    for file in files:
        with _explained(file.path):
            format, layout = _inspect(file, options, asked)
            if not layout.names:
                continue
            renames = {}
            for name in asked:
                if actual := find_column(name, layout.names):
                    renames[actual] = columns.setdefault(name, actual)
                elif name not in optional:
                    raise missing_column(name, layout.names, file.path)
            names.update((renames.get(name, name), None) for name in layout.names)
            here = {name: columns[name] for name in columns if columns[name] in renames.values()}
            whole = Split(
                file.path,
                format,
                layout,
                options,
                renames,
                tuple(here[name] for name in numbers if name in here),
                tuple(here[name] for name in timestamps if name in here),
                only_named,
                file.size,
            )
            splits += _cut(whole)
    if not splits:
        columns = {name: name for name in asked if name not in optional}
    numbered = [replace(split, index=index) for index, split in enumerate(splits)]
    return InputPlan(numbered, sum(file.size for file in files), columns, list(names or columns))


def read_split(split: Split) -> Iterator[pa.Table | Rejected]:
    with _explained(split.path):
        for item in _read_raw(split):
            if isinstance(item, Rejected):
                yield item
                continue
            table = item.rename_columns([split.renames.get(n, n) for n in item.column_names])
            typed = split.format == "parquet"
            yield from convert(table, split.numbers, split.timestamps, split.options, typed)


def read_table(
    patterns: Sequence[str], options: ReadOptions | None = None, **columns: Any
) -> pa.Table:
    """All rows, in memory. Takes `plan_input`'s arguments, and refuses an unreadable row."""
    plan = plan_input(patterns, options, **columns)
    tables = []
    for split in plan.splits:
        for item in read_split(split):
            if isinstance(item, Rejected):
                raise IcpError(f"{split.path}: {item.reason}, in {str(item.row)[:200]}")
            tables.append(item)
    if not tables:
        return pa.table({name: [] for name in plan.names})
    schema = common_schema([table.schema for table in tables])
    return pa.concat_tables(conform(table, schema) for table in tables)


def _read_raw(split: Split) -> Iterator[pa.Table | Rejected]:
    path, layout = split.path, split.layout
    columns = list(split.renames if split.only_named else layout.names)
    if split.format == "parquet":
        with open_raw(path) if "://" in path else pa.OSFile(path) as file:
            parquet = pq.ParquetFile(file, pre_buffer=False, buffer_size=1 << 20)
            row_groups = split.span and range(*split.span)
            for batch in parquet.iter_batches(_BATCH_ROWS, row_groups, columns):
                yield pa.Table.from_batches([batch])
        return
    if split.span is None:
        stream = sources.open_stream(path)
    else:
        stream = pa.BufferReader(sources.read_lines_between(path, *split.span))
        layout = layout._replace(lines_to_skip=0) if split.span[0] else layout
    with stream:
        if split.format == "csv":
            yield from csv_files.read_csv(stream, path, layout, columns)
            return
        for item in json_files.read_records(stream, path, layout.encoding):
            if isinstance(item, Rejected):
                yield item
            else:
                late_names = [] if split.only_named else json_files.field_names(item)
                yield json_files.to_table(item, list(dict.fromkeys(columns + late_names)))


def _inspect(file: InputFile, options: ReadOptions, asked: Sequence[str]) -> tuple[str, Layout]:
    with sources.open_stream(file.path) as stream:
        start = stream.read(64)
    suffixes = set(PurePath(file.path.lower()).suffixes[-2:])
    if start.startswith(b"PK\x03\x04"):
        raise IcpError(f"{file.path} is a workbook or a zip archive. Save it as CSV.")
    if options.format:
        format = options.format
    elif start.startswith(b"PAR1") or ".parquet" in suffixes:
        format = "parquet"
    else:
        is_json = suffixes & {".jsonl", ".ndjson", ".json"} or start.startswith(b'{"')
        format = "jsonl" if is_json else "csv"
    if format == "csv":
        return format, csv_files.find_layout(file.path, options, asked)
    if format == "parquet":
        with open_raw(file.path) as raw:
            return format, Layout(tuple(pq.read_schema(raw).names))
    encoding = csv_files.encoding_of(start, options)
    with sources.open_stream(file.path) as stream:
        unreadable = None
        for item in json_files.read_records(stream, file.path, encoding):
            if not isinstance(item, Rejected):
                nested = [name for name in asked if json_files.has_field(item, name)]
                names = dict.fromkeys(json_files.field_names(item) + nested)
                return format, Layout(tuple(names) or ("(none)",), encoding)
            unreadable = unreadable or item
    if unreadable:
        raise IcpError(f"{file.path} does not hold one JSON object a line: {unreadable.reason}.")
    return format, Layout((), encoding)


def _cut(whole: Split) -> list[Split]:
    if whole.size <= SPLIT_BYTES:
        return [whole]
    if whole.format == "parquet":
        with open_raw(whole.path) as file:
            stop = pq.read_metadata(file).num_row_groups
        step = max(stop * SPLIT_BYTES // whole.size, 1)
    elif (
        whole.layout.encoding == "utf-8"
        and not sources.compression_of(whole.path)
        and (
            whole.format == "jsonl"
            or csv_files.splits_at_any_line(whole.path, whole.layout.delimiter)
        )
    ):
        stop, step = whole.size, SPLIT_BYTES
    else:
        return [whole]
    spans = [(start, min(start + step, stop)) for start in range(0, stop, step)]
    return [replace(whole, span=(a, b), size=whole.size * (b - a) // stop) for a, b in spans]


@contextmanager
def _explained(path: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise IcpError(f"Cannot read {path}: {error}") from error
