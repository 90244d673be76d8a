"""Reports as JSON Lines or Parquet. docs/monitoring.md describes each field."""

import os
from collections.abc import Iterable
from datetime import datetime
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.parquet as pq

from icp_transforms.errors import IcpError
from icp_transforms.io.storage import read_bytes, write_atomically
from icp_transforms.monitoring.report import ALERT_SHARES, REPORT_VERSION
from icp_transforms.values.json_text import json_lines

_TIMES = ("window_start", "window_end")


def _floats(*names: str) -> list[tuple[str, pa.DataType]]:
    return [(name, pa.float64()) for name in names]


_MEASURES = [
    ("events", pa.int64()),
    ("labelled", pa.int64()),
    *_floats("coverage", "expected_coverage", "expected_low", "expected_high"),
    *_floats("mean_width", "infinite_share", "bias", "calibration_error"),
]
_LEVEL = [
    ("level", pa.int64()),
    *_floats("from", "to", "value", "lower", "upper", "calibration_share"),
    *_MEASURES,
    ("p_value", pa.float64()),
    ("alert", pa.bool_()),
]
_MIX = [(name, pa.list_(pa.float64())) for name in ("edges", "expected", "observed")]
REPORT_SCHEMA = pa.schema(
    [
        ("version", pa.int64()),
        *[(name, pa.timestamp("us", "UTC")) for name in _TIMES],
        ("group", pa.string()),
        ("revision", pa.int64()),
        ("calibrator_id", pa.string()),
        ("calibrator_ids", pa.list_(pa.string())),
        ("false_alarm_rate", pa.float64()),
        *_MEASURES,
        ("p_values", pa.struct(_floats(*ALERT_SHARES))),
        ("alerts", pa.list_(pa.string())),
        ("messages", pa.list_(pa.string())),
        ("levels", pa.list_(pa.struct(_LEVEL))),
        ("prediction_mix", pa.struct(_MIX)),
    ]
)


def reports_to_table(reports: Iterable[dict[str, Any]]) -> pa.Table:
    rows = [row | {name: datetime.fromisoformat(row[name]) for name in _TIMES} for row in reports]
    return pa.Table.from_pylist(rows, REPORT_SCHEMA)


def write_reports(reports: Iterable[dict[str, Any]], path: str | os.PathLike[str]) -> None:
    """Replace the file at `path`: Parquet if its name ends in .parquet, or else JSON Lines."""
    if not _is_parquet(path):
        write_atomically(path, json_lines(reports))
        return
    buffer = pa.BufferOutputStream()
    pq.write_table(reports_to_table(reports), buffer, compression="zstd")
    write_atomically(path, buffer.getvalue().to_pybytes())


def read_reports(path: str | os.PathLike[str]) -> list[dict[str, Any]]:
    data = read_bytes(path)
    try:
        if _is_parquet(path):
            reports = pq.ParquetFile(pa.BufferReader(data)).read().to_pylist()
            for report in reports:
                for name in _TIMES:
                    report[name] = report[name].replace(tzinfo=None).isoformat() + "Z"
        else:
            reports = [orjson.loads(line) for line in data.splitlines() if line.strip()]
        newest = max((r["version"] for r in reports if r["window_start"]), default=0)
        is_newer = newest > REPORT_VERSION
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise IcpError(f"{path} does not hold monitor reports: {error!r}") from error
    if is_newer:
        raise IcpError(f"{path} holds reports of version {newest}: upgrade icp-transforms")
    return reports


def _is_parquet(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).lower().endswith(".parquet")
