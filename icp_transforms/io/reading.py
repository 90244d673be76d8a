"""Plans input files as splits that can be read apart, and reads a split as Arrow tables."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from icp_transforms.errors import IcpError
from icp_transforms.io.conversion import convert
from icp_transforms.io.formats import reader_for
from icp_transforms.io.formats.base import Items, Reader, Span
from icp_transforms.io.schemas import common_schema, conform
from icp_transforms.io.sources import Source, find_files
from icp_transforms.options.reading import ReadOptions
from icp_transforms.values.columns import find_column, missing_column
from icp_transforms.values.rows import Rejected

SPLIT_BYTES = 32 << 20


@dataclass(frozen=True)
class Split:
    file: Source
    reader: Reader
    options: ReadOptions
    renames: dict[str, str]  # of the asked columns: this file's spelling to the first file's
    numbers: tuple[str, ...]
    timestamps: tuple[str, ...]
    only_named: bool
    span: Span = None
    index: int = 0

    @property
    def path(self) -> str:
        return self.file.path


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
    files = find_files(patterns)
    columns: dict[str, str] = {}
    names: dict[str, None] = {}
    splits: list[Split] = []
    for file in files:
        with _explained(file.path):
            file, head = file.peek()
            if head.startswith(b"PK\x03\x04"):
                raise IcpError(f"{file.path} is a workbook or a zip archive. Save it as CSV.")
            reader = reader_for(file.path, head, options.format).inspect(file, head, options, asked)
            if not reader.names:
                continue
            renames = {}
            for name in asked:
                if actual := find_column(name, reader.names):
                    renames[actual] = columns.setdefault(name, actual)
                elif name not in optional:
                    raise missing_column(name, reader.names, file.path)
            names.update((renames.get(name, name), None) for name in reader.names)
            here = [name for name in columns if columns[name] in renames.values()]
            found_numbers = tuple(columns[name] for name in numbers if name in here)
            found_times = tuple(columns[name] for name in timestamps if name in here)
            whole = Split(file, reader, options, renames, found_numbers, found_times, only_named)
            splits += _cut(whole)
    if not splits:
        columns = {name: name for name in asked if name not in optional}
    numbered = [replace(split, index=index) for index, split in enumerate(splits)]
    return InputPlan(numbered, sum(file.size for file in files), columns, list(names or columns))


def read_split(split: Split) -> Items:
    columns = list(split.renames) if split.only_named else None
    with _explained(split.path):
        for item in split.reader.read(split.file, split.span, columns):
            if isinstance(item, Rejected):
                yield item
                continue
            table = item.rename_columns([split.renames.get(n, n) for n in item.column_names])
            typed = split.reader.is_typed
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


def _cut(whole: Split) -> list[Split]:
    size = whole.file.size
    if size <= SPLIT_BYTES or (stop := whole.reader.length(whole.file)) <= 1:
        return [whole]
    step = max(stop * SPLIT_BYTES // size, 1)
    return [replace(whole, span=range(at, min(at + step, stop))) for at in range(0, stop, step)]


@contextmanager
def _explained(path: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise IcpError(f"Cannot read {path}: {error}") from error
