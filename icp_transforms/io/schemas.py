"""One schema for tables whose columns or types differ."""

from collections import defaultdict
from collections.abc import Iterable

import pyarrow as pa

from icp_transforms.io.formats.jsonl import as_text


def common_schema(schemas: Iterable[pa.Schema]) -> pa.Schema:
    """Every column, in the widest of its types; as text where its types have nothing in common."""
    types: dict[str, set[pa.DataType]] = defaultdict(set)
    for schema in schemas:
        for field in schema:
            types[field.name].add(field.type)
    return pa.schema({name: _widest(kinds) for name, kinds in types.items()})


def conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    columns = []
    for field in schema:
        if field.name not in table.column_names:
            columns.append(pa.nulls(table.num_rows, field.type))
        elif pa.types.is_nested(table[field.name].type) and field.type == pa.string():
            columns.append(as_text(table[field.name].to_pylist()))
        else:
            columns.append(table[field.name].cast(field.type))
    return pa.Table.from_arrays(columns, schema=schema)


def _widest(kinds: set[pa.DataType]) -> pa.DataType:
    try:
        schemas = [pa.schema({"column": kind}) for kind in sorted(kinds, key=str)]
        return pa.unify_schemas(schemas, promote_options="permissive")[0].type
    except pa.ArrowException:
        return pa.string()
