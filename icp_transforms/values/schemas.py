"""One schema for tables whose columns or types differ."""

from collections import defaultdict
from collections.abc import Iterable

import pyarrow as pa

from icp_transforms.values.json_text import as_texts

RAW_LINE = "icp.line"  # a column of each row's own bytes: one object in strict JSON, ending in }


def common_schema(schemas: Iterable[pa.Schema]) -> pa.Schema:
    """Every column, in the widest of its types; as text where its types have nothing in common."""
    fields: dict[str, list[pa.Field]] = defaultdict(list)
    for schema in schemas:
        for field in schema:
            fields[field.name].append(field)
    return pa.schema(map(_widest, fields.values()))


def conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """The table in a `common_schema`, with nulls for the columns that it lacks."""
    columns = []
    for field in schema:
        if field.name not in table.column_names:
            columns.append(pa.nulls(table.num_rows, field.type))
        elif pa.types.is_nested(table[field.name].type) and field.type == pa.string():
            columns.append(as_texts(table[field.name].to_pylist()))
        else:
            columns.append(table[field.name].cast(field.type))
    return pa.Table.from_arrays(columns, schema=schema)


def _widest(fields: list[pa.Field]) -> pa.Field:
    name = fields[0].name
    kinds = {str(field.type): field.type for field in fields}
    if len(kinds) == 1:  # The metadata may be all that marks an extension type.
        return fields[0].with_nullable(True)
    try:
        schemas = [pa.schema({name: kinds[kind]}) for kind in sorted(kinds)]
        return pa.unify_schemas(schemas, promote_options="permissive")[0]
    except pa.ArrowException:
        return pa.field(name, pa.string())


def one_for_each_schema(tables: Iterable[pa.Table]) -> list[pa.Table]:
    """Joins the tables that have the same columns."""
    alike = defaultdict(list)
    for table in tables:
        alike[table.schema.remove_metadata()].append(table)
    return [pa.concat_tables(same_schema) for same_schema in alike.values()]
