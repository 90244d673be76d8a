"""Writes a run of tables as one CSV, JSON Lines or Parquet file."""

from collections.abc import Iterable
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from icp_transforms.io.schemas import conform
from icp_transforms.values.json_text import json_lines

FORMATS = ("csv", "jsonl", "parquet")


def write_tables(
    file: IO[bytes],
    format: str,
    schema: pa.Schema,
    tables: Iterable[pa.Table],
    escape_formulas: bool = False,
) -> None:
    if format == "jsonl":
        for table in tables:
            for batch in table.to_batches(20_000):
                file.write(json_lines(batch.to_pylist()))
    elif format == "csv":
        flat = pa.schema({f.name: pa.string() if _needs_text(f.type) else f.type for f in schema})
        finish = _without_formulas if escape_formulas else lambda table: table
        with pyarrow.csv.CSVWriter(file, finish(flat.empty_table()).schema) as writer:
            for table in tables:
                writer.write_table(finish(conform(table, flat)))
    else:
        _write_parquet(file, schema, tables)


def _without_formulas(table: pa.Table) -> pa.Table:
    """A leading apostrophe makes a spreadsheet take a cell as text. Numbers are left alone."""

    def escaped(column: Any) -> Any:
        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if column.type not in (pa.string(), pa.large_string()):
            return column
        number = pc.match_substring_regex(column, r"^[+-][\d.,]+([eE][+-]?\d+)?$")
        marked = pc.replace_substring_regex(column, r"^([=+\-@\t\r])", r"'\1")
        return pc.if_else(number, column, marked)

    names = escaped(pa.array(table.column_names)).to_pylist()
    return pa.table([escaped(column) for column in table.columns], names)


def _write_parquet(file: IO[bytes], schema: pa.Schema, tables: Iterable[pa.Table]) -> None:
    writer = None
    for table in tables:
        table = conform(table, schema)
        if writer is None:
            # Statistics on the two text flags cost an eighth of the write, and prune nothing.
            plain = [field.name for field in schema if not pa.types.is_dictionary(field.type)]
            writer = pq.ParquetWriter(
                file, schema, use_dictionary=_repetitive(table), write_statistics=plain
            )
        writer.write_table(table)
    (writer or pq.ParquetWriter(file, schema)).close()


def _repetitive(table: pa.Table) -> list[str]:
    """Trying a dictionary on a column of distinct values is most of the cost of writing it."""
    sample = table.slice(0, 10_000)
    return [
        name
        for name, column in zip(sample.column_names, sample.columns, strict=True)
        if pa.types.is_dictionary(column.type)
        or (not _needs_text(column.type) and len(pc.unique(column)) < len(column) / 2)
    ]


def _needs_text(kind: pa.DataType) -> bool:
    return pa.types.is_nested(kind) or pa.types.is_null(kind)
