"""What a batch job reads: its progress, and then a few lines that show a misread at a glance."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import apache_beam as beam
import pyarrow as pa
from tqdm import tqdm

from icp_transforms.errors import IcpError
from icp_transforms.io.read.reading import InputPlan
from icp_transforms.io.scratch import Scratch
from icp_transforms.values import arrays, extremes
from icp_transforms.values.columns import find_column
from icp_transforms.values.keys import MAX_GROUPS, encode_groups
from icp_transforms.values.numbers import parse_numbers
from icp_transforms.values.times import EARLIEST, LATEST, TimeReader, iso_time, with_dated_periods
from icp_transforms.values.wording import counted

_SLOW_ROWS = 5000  # Times in a rare spelling are read one by one, which only so many are worth.

_bars: list[tqdm] = []  # Only workers inside the launching process find a bar here.


@contextmanager
def progress_bar(verb: str) -> Iterator[None]:
    """Counts the rows that any `Overview` sees, on a terminal and once the work takes a second."""
    with tqdm(desc=verb, unit=" rows", unit_scale=True, delay=1, leave=False, disable=None) as bar:
        _bars.append(bar)
        try:
            yield
        finally:
            _bars.pop()


class Overview(beam.PTransform):
    """Watches the tables of `ReadTables(plan)`. `lines` tells what it saw.

    Columns are named as the job asked for them, and any that the tables lack are passed over.

    Args:
        plan: What is read.
        scratch: It must last until `lines` is called.
        numbers: The columns in which to look for values far outside the others.
        group_by: The columns that hold a row's group.
        timestamp: The column that gives the time span.
        name: Heads the lines of an input other than the job's main one, such as "Labels".
    """

    def __init__(
        self,
        plan: InputPlan,
        scratch: Scratch,
        *,
        numbers: Sequence[str],
        group_by: Sequence[str] = (),
        timestamp: str = "timestamp",
        name: str = "",
    ) -> None:
        super().__init__(f"{name}Overview")
        self._files = plan.files
        self._assumptions = plan.assumptions
        self._heading = f"{name}: " if name else ""
        self._scratch = scratch
        self._file_name = f"{name}Overview.json"
        time_reader = plan.options.time_reader()
        self._columns = _Columns(tuple(numbers), tuple(group_by), timestamp, time_reader)

    def expand(self, tables: beam.PCollection) -> beam.PCollection:
        return (
            tables
            | "Look" >> beam.Map(_look, self._columns)
            | "Merge" >> beam.CombineGlobally(_merge)
            | "Save" >> beam.Map(_save, self._scratch, self._file_name)
        )

    def lines(self) -> list[str]:
        """After the pipeline has run. They name options as Python does."""
        saved = json.loads(self._scratch.read(self._file_name))
        lines = [f"Read {counted(self._files, 'file')}: {saved['extent']}"]
        lines += [f"Assumed: {assumption}" for assumption in self._assumptions]
        lines += saved["warnings"]
        return [self._heading + line for line in lines]


@dataclass(frozen=True)
class _Columns:
    """The columns to look at, as the job asked for them."""

    numbers: tuple[str, ...]
    group_by: tuple[str, ...]
    timestamp: str
    time_reader: TimeReader


@dataclass
class _Seen:
    """What some tables held.

    Attributes:
        rows: How many.
        groups: Their keys. It stops growing soon after `MAX_GROUPS`.
        time_span: The first and the last time, in microseconds. It is empty if no row has a time,
            and None if some times were not read.
        finite_values: How many there are in each column of numbers.
        extreme_values: Each such column's lowest and highest values, with their numbers of rows.
    """

    rows: int = 0
    groups: set[str] = field(default_factory=set)
    time_span: list[int] | None = field(default_factory=list)
    finite_values: Counter[str] = field(default_factory=Counter)
    extreme_values: dict[str, Counter[float]] = field(default_factory=dict)


def _look(table: pa.Table, asked: _Columns) -> _Seen:
    if _bars:
        _bars[-1].update(table.num_rows)
    columns = _asked_columns(table, asked)
    seen = _Seen(table.num_rows)
    if asked.group_by and all(name in columns for name in asked.group_by):
        _, keys = encode_groups([columns[name] for name in asked.group_by])
        seen.groups.update(keys)
    if asked.timestamp in columns:
        seen.time_span = _time_span(columns[asked.timestamp], asked.time_reader)
    for name in asked.numbers:
        if name in columns:
            values, problems = parse_numbers(columns[name])
            finite = len(values) if problems is None else int((problems == 0).sum())
            seen.finite_values[name] = finite
            seen.extreme_values[name] = extremes.ends_of(values)
    return seen


def _asked_columns(table: pa.Table, asked: _Columns) -> dict[str, pa.ChunkedArray]:
    """Those that the table has in any spelling, by the names that were asked for."""
    names = (*asked.numbers, *asked.group_by, asked.timestamp)
    spellings = {name: find_column(name, table.column_names) for name in names}
    table = with_dated_periods(table, [spellings[asked.timestamp] or ""])
    return {name: table[spelling] for name, spelling in spellings.items() if spelling}


def _time_span(column: pa.ChunkedArray, reader: TimeReader) -> list[int] | None:
    """As in `_Seen`. A job that does not use the times must not fail or wait because of them."""
    is_long_text = arrays.is_text(column.type) and len(column) > _SLOW_ROWS
    try:
        times = reader.read_uniform_text(column) if is_long_text else reader.read(column)
    except IcpError:
        return None
    if times is None:
        return None
    micros = times.micros
    if times.problems is not None:
        micros = micros[times.problems == 0]
    if not len(micros):
        return []
    return [int(micros.min()), int(micros.max())]


def _merge(parts: Iterable[_Seen]) -> _Seen:
    whole = _Seen()
    for part in parts:
        whole.rows += part.rows
        whole.finite_values += part.finite_values
        if len(whole.groups) <= MAX_GROUPS:
            whole.groups |= part.groups
        whole.time_span = _span_of_both(whole.time_span, part.time_span)
        for name, values in part.extreme_values.items():
            of_both = whole.extreme_values.get(name, Counter()) + values
            whole.extreme_values[name] = extremes.only_ends(of_both)
    return whole


def _span_of_both(one: list[int] | None, other: list[int] | None) -> list[int] | None:
    if one is None or other is None:
        return None
    times = one + other
    return [min(times), max(times)] if times else []


def _save(seen: _Seen, scratch: Scratch, file_name: str) -> None:
    texts = {"extent": _extent(seen), "warnings": list(_far_value_warnings(seen))}
    scratch.write(file_name, json.dumps(texts).encode())


def _extent(seen: _Seen) -> str:
    """Such as "1,200 rows in 3 groups, from ... to ..."."""
    extent = counted(seen.rows, "row")
    if len(seen.groups) > MAX_GROUPS:
        extent += f" in over {MAX_GROUPS:,} groups"
    elif seen.groups:
        extent += f" in {counted(len(seen.groups), 'group')}"
    if seen.time_span:
        first, last = seen.time_span
        extent += f", from {_to_the_second(first)} to {_to_the_second(last)}"
    return extent


def _to_the_second(micros: int) -> str:
    printable = min(max(micros, EARLIEST), LATEST)
    return iso_time(printable)[: len("2025-01-01T00:00:00")] + "Z"


def _far_value_warnings(seen: _Seen) -> Iterator[str]:
    for name, rows_of in seen.extreme_values.items():
        found = extremes.far_outside(rows_of, seen.finite_values[name])
        if not found:
            continue
        far_values, low, high = found
        listed = " or ".join(f"{value:.10g}" for value in far_values)
        rows = sum(rows_of[value] for value in far_values)
        yield (
            f"Warning: {name} is {listed} in {counted(rows, 'row')}, far outside the others "
            f"({low:.6g} to {high:.6g}). If that stands for a missing value, leave the cell empty"
        )
