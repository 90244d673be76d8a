"""Gives the columns that a job computes with one type, whatever a file spelled them as."""

import re
from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from icp_transforms.errors import IcpError
from icp_transforms.options.reading import ReadOptions
from icp_transforms.values.numbers import NULL
from icp_transforms.values.rows import Rejected, RowCheck
from icp_transforms.values.times import parse_timestamps

_GROUPED_OR_COMMA = r"^\s*[+-]?\d[\d.]*([, '\x{a0}\x{202f}]\d[\d.]*)+\s*$"


def convert(
    table: pa.Table,
    numbers: Sequence[str],
    timestamps: Sequence[str],
    options: ReadOptions,
    typed: bool,
) -> Iterator[pa.Table | Rejected]:
    """Empty cells become nulls, for the job to judge. Other bad cells cost their row, as it was."""
    converted, check = table, RowCheck(table)
    for name in [*numbers, *timestamps]:
        column = table[name]
        if name in timestamps:
            if pa.types.is_timestamp(column.type):
                continue
            values, problems = parse_timestamps(column, options.date_order)
            nulls = None if problems is None else problems > 0
            if problems is not None:
                check.reject(problems > NULL, f"{name} is not a time")
            array = pa.array(values, pa.timestamp("us", "UTC"), mask=nulls)
        else:
            if column.type in (pa.string(), pa.large_string()):
                column = _in_plain_notation(column, name, options)
            elif typed:
                continue
            array = pa.array(check.numbers(name, NULL, column=column), from_pandas=True)
        converted = converted.set_column(table.column_names.index(name), name, array)
    if check.reasons:
        yield from check.rejected()
        converted = converted.filter(check.usable())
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
                'thousands separator. Say which with `decimal=","` or `thousands=MARK`.'
            )
        return column
    decimal = options.decimal or ("," if options.thousands == "." else ".")
    if options.thousands == decimal:
        raise IcpError("`decimal` and `thousands` must be different marks.")
    if options.thousands:
        mark = r"[ \x{a0}\x{202f}]" if options.thousands.isspace() else re.escape(options.thousands)
        grouped = pc.match_substring_regex(column, rf"^\s*[+-]?\d{{1,3}}({mark}\d{{3}})+(\D|$)")
        column = pc.if_else(grouped, pc.replace_substring_regex(column, mark, ""), column)
    if decimal == ",":
        # A point that is left has no agreed meaning here, so the cell must not read as a number.
        column = pc.replace_substring(pc.replace_substring(column, ".", "?"), ",", ".")
    return column
