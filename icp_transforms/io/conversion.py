"""Gives the columns that a job computes with one type, whatever a file spelled them as."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from icp_transforms.errors import IcpError
from icp_transforms.io.sources import Unreadable
from icp_transforms.options.reading import ReadOptions
from icp_transforms.values.numbers import NULL, PROBLEMS, parse_numbers
from icp_transforms.values.times import parse_timestamps

_GROUPED_OR_COMMA = r"^\s*[+-]?\d[\d.]*([, '\x{a0}\x{202f}]\d[\d.]*)+\s*$"


def convert(
    table: pa.Table,
    numbers: Sequence[str],
    timestamps: Sequence[str],
    options: ReadOptions,
    typed: bool,
) -> Iterator[pa.Table | Unreadable]:
    """Empty cells become nulls, for the job to judge. Other bad cells cost their row, as it was."""
    converted = table
    reasons: dict[int, str] = {}
    for name in [*numbers, *timestamps]:
        column = table[name]
        if name in timestamps:
            if pa.types.is_timestamp(column.type):
                continue
            values, problems = parse_timestamps(column, options.date_order)
            kind = pa.timestamp("us", "UTC")
        elif column.type in (pa.string(), pa.large_string()):
            values, problems = parse_numbers(_in_plain_notation(column, name, options))
            kind = pa.float64()
        elif typed:
            continue
        else:
            (values, problems), kind = parse_numbers(column), pa.float64()
        if problems is not None:
            for position in np.flatnonzero(problems > NULL).tolist():
                problem = "is not a time" if name in timestamps else PROBLEMS[problems[position]]
                reasons.setdefault(position, f"{name} {problem}")
        array = pa.array(values, kind, mask=None if problems is None else problems > 0)
        converted = converted.set_column(table.column_names.index(name), name, array)
    if reasons:
        positions = sorted(reasons)
        for position, row in zip(positions, table.take(positions).to_pylist(), strict=True):
            yield Unreadable(row, reasons[position])
        converted = converted.filter(~np.isin(np.arange(table.num_rows), positions))
    if converted.num_rows:
        yield converted


def _in_plain_notation(column: pa.ChunkedArray, name: str, options: ReadOptions) -> pa.ChunkedArray:
    if options.decimal is None and options.thousands is None:
        try:
            return column.cast(pa.float64())
        except pa.ArrowInvalid:
            marked = column.filter(pc.match_substring_regex(column, _GROUPED_OR_COMMA))
        if len(marked):
            raise IcpError(
                f"The column {name!r} holds {marked[0].as_py()!r}, with a decimal comma or a "
                "thousands separator. Say which with --decimal , or --thousands MARK."
            )
        return column
    decimal = options.decimal or ("," if options.thousands == "." else ".")
    if options.thousands == decimal:
        raise IcpError("--decimal and --thousands must be different marks.")
    if options.thousands:
        mark = r"[ \x{a0}\x{202f}]" if options.thousands.isspace() else re.escape(options.thousands)
        grouped = pc.match_substring_regex(column, rf"^\s*[+-]?\d{{1,3}}({mark}\d{{3}})+(\D|$)")
        column = pc.if_else(grouped, pc.replace_substring_regex(column, mark, ""), column)
    if decimal == ",":
        # A point that is left has no agreed meaning here, so the cell must not read as a number.
        column = pc.replace_substring(pc.replace_substring(column, ".", "?"), ",", ".")
    return column
