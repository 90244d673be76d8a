"""Turns what the checks found into one dict a window."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any, cast

import numpy as np

from icp_transforms.monitoring.checks.base import Finding
from icp_transforms.monitoring.counts import Sum
from icp_transforms.monitoring.evidence import Evidence, ratio
from icp_transforms.monitoring.settings import MonitorSettings
from icp_transforms.monitoring.shape import REPORT_VERSION, Level, PredictionMix, Report
from icp_transforms.values.times import iso_time

Columns = dict[str, np.ndarray]
_iso_time = lru_cache(maxsize=256)(iso_time)


def build_reports(
    settings: MonitorSettings,
    evidence: Evidence,
    findings: Mapping[str, Finding],
    limits: Mapping[str, float],
    revisions: Iterator[int],
) -> Iterator[Report]:
    overall, by_level = _overall(evidence), _by_level(evidence)
    for finding in findings.values():
        overall |= finding.overall
        by_level |= finding.levels
    for columns in (overall, by_level):
        columns |= {name: columns[name].clip(0, 1) for name in ("expected_low", "expected_high")}
    measures, levels = records(overall), cast(list[Level], records(by_level))
    p_values = records({name: finding.p_values for name, finding in findings.items()})
    mains, firsts = [*evidence.main.tolist(), len(evidence.ids)], evidence.first_level.tolist()
    for index, (start, mix) in enumerate(
        zip(evidence.starts.tolist(), _mixes(evidence), strict=True)
    ):
        main, end = mains[index : index + 2]
        alerts = [name for name, p in p_values[index].items() if p and p <= limits[name]]
        fields = {
            "version": REPORT_VERSION,
            "window_start": _iso_time(start),
            "window_end": _iso_time(start + settings.schedule.window),
            "group": evidence.groups[index] or None,
            "revision": int(next(revisions)),
            "calibrator_id": evidence.ids[main],
            "calibrator_ids": evidence.ids[main:end],
            "false_alarm_rate": settings.false_alarm_rate,
            **measures[index],
            "p_values": p_values[index],
            "alerts": alerts,
            "messages": [],
            "levels": levels[firsts[main] : firsts[main + 1]],
            "prediction_mix": mix,
        }
        report, all_levels = cast(Report, fields), levels[firsts[main] : firsts[end]]
        report["messages"] = [findings[n].explain(index, report, all_levels) for n in alerts]
        yield report


def records(columns: Columns) -> list[dict[str, Any]]:
    """One dict a row, of strict JSON values: what is unknown or infinite is None."""
    plain = [
        np.where(np.isfinite(column), column, np.array(None)) if column.dtype == float else column
        for column in columns.values()
    ]
    rows = zip(*(column.tolist() for column in plain), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _overall(evidence: Evidence) -> Columns:
    labelled = evidence.totals[Sum.LABELLED]
    errors = evidence.by_window(np.abs(evidence.sums[Sum.ERROR]))
    columns = _measures(evidence.totals, evidence.expected_coverage)
    return columns | {"calibration_error": ratio(errors, labelled)}


def _by_level(evidence: Evidence) -> Columns:
    sums, tops = evidence.sums, evidence.known("tops")
    return {
        "level": evidence.level,
        "from": np.roll(tops, 1),  # a first level gets the infinite top of the one before it
        "to": tops,
        "value": evidence.known("values"),
        "lower": ratio(sums[Sum.LOWER], sums[Sum.EVENTS]),
        "upper": ratio(sums[Sum.UPPER], sums[Sum.EVENTS]),
        "calibration_share": evidence.known("shares"),
        **_measures(sums, evidence.level_expected_coverage),
    }


def _measures(sums: np.ndarray, expected: np.ndarray) -> Columns:
    bias, unknown = ratio(sums[Sum.ERROR], sums[Sum.LABELLED]), np.full(len(expected), np.nan)
    return {
        "events": sums[Sum.EVENTS].astype(int),
        "labelled": sums[Sum.LABELLED].astype(int),
        "coverage": 1 - ratio(sums[Sum.MISSES], sums[Sum.LABELLED]),
        "expected_coverage": expected,
        "expected_low": unknown,
        "expected_high": unknown,
        "mean_width": ratio(sums[Sum.WIDTH], sums[Sum.FINITE]),
        "infinite_share": ratio(sums[Sum.INFINITE], sums[Sum.EVENTS]),
        "bias": bias,
        "calibration_error": np.abs(bias),
    }


def _mixes(evidence: Evidence) -> Iterator[PredictionMix]:
    observed, expected = (x / x.sum(axis=1, keepdims=True).clip(1) for x in evidence.cells)
    for record in evidence.main.tolist():
        edges = evidence.references[record].cell_edges.tolist()
        yield {
            "edges": edges,
            "expected": expected[record, : len(edges) + 1].tolist(),
            "observed": observed[record, : len(edges) + 1].tolist(),
        }
