"""The monitor's records as flat Arrow tables, from which data frames are made."""

from collections.abc import Iterable, Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from icp_transforms.core.monitor.report_times import parse_time
from icp_transforms.core.monitor.shape import DETAIL_FIELDS, ChangePoint, IncidentRecord, Report
from icp_transforms.io.write.report_files import record_schema

_NOT_FLAT = {*DETAIL_FIELDS, "features", "watched", "correlation"}
# These come first, since a notebook shows only a few of some fifty columns.
_LEADING = ("window_start", "window_end", "group", "events", "labelled", "coverage", "alerts")
_SEPARATORS = {"messages": " ", "warnings": " "}  # between a list's texts; otherwise a comma


def reports_table(reports: Sequence[Report]) -> pa.Table:
    checks = dict.fromkeys(check for report in reports for check in report["p_values"])
    table = _flat_table(reports, record_schema(Report, checks))
    others = [name for name in table.column_names if name not in _LEADING]
    return table.select([*_LEADING, *others])


def incidents_table(incidents: Sequence[IncidentRecord]) -> pa.Table:
    return _flat_table(incidents, record_schema(IncidentRecord))


def change_points_table(points: Sequence[ChangePoint]) -> pa.Table:
    return _flat_table(points, record_schema(ChangePoint))


def in_time_zone(table: pa.Table, zone: str) -> pa.Table:
    """The same instants, shown as local times: a local day would seem to start at 23:00."""
    for position, field in enumerate(table.schema):
        if pa.types.is_timestamp(field.type):
            local = table[position].cast(pa.timestamp(field.type.unit, zone))
            table = table.set_column(position, field.name, local)
    return table


def _flat_table(records: Iterable[Mapping[str, object]], schema: pa.Schema) -> pa.Table:
    """A nested record's fields become columns such as `p_values_bias`, and a list one text."""
    records = list(records)
    columns = {}
    for field in schema:
        if field.name in _NOT_FLAT:
            continue
        values = [record.get(field.name) for record in records]
        if pa.types.is_timestamp(field.type):
            values = [value and parse_time(value) for value in values]
        column = pa.array(values, field.type)
        if pa.types.is_struct(field.type):
            for inner, part in zip(field.type, column.flatten(), strict=True):
                columns[f"{field.name}_{inner.name}"] = part
        elif pa.types.is_list(field.type):
            columns[field.name] = pc.binary_join(column, _SEPARATORS.get(field.name, ", "))
        else:
            columns[field.name] = column
    return pa.table(columns)
