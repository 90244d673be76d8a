"""Turns what the checks found into one dict a window."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np

from icp_transforms.core.monitor.checks.base import Finding
from icp_transforms.core.monitor.checks.evidence import Evidence
from icp_transforms.core.monitor.checks.level_undercoverage import LevelUndercoverage
from icp_transforms.core.monitor.checks.undercoverage import Undercoverage
from icp_transforms.core.monitor.counts.sums import Figure
from icp_transforms.core.monitor.reports.measures import (
    NULL,
    Columns,
    as_dicts,
    extra_columns,
    level_columns,
    overall_columns,
)
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.core.monitor.shape import REPORT_VERSION, Level, PredictionMix, Report
from icp_transforms.values.times import iso_time

_iso_time = lru_cache(maxsize=256)(iso_time)  # All the groups of a window share its two times.

_COVERAGE_CHECKS = {Undercoverage.name, LevelUndercoverage.name}
_FOREIGN_INTERVALS = (
    "Some intervals are not the calibrator's own at any alpha, so they were held to the monitor's. "
    "Look for a step that changes the bounds after scoring. If it only rounds them, give the "
    "monitor the `alpha` that scored them."
)


class Verdict(NamedTuple):
    """How a batch of windows was judged. Each array has an entry for every window.

    Attributes:
        test: "events" if against the calibration sample, or "baseline".
        findings: By check.
        limits: By check, the p-value at or below which it alerts.
        promised_rates: The false-alarm rate that the test can promise.
        baseline_windows: How many healthy windows it was ranked among, or NaN.
        warnings: Why the rate that was asked for may not hold.
    """

    test: str
    findings: Mapping[str, Finding]
    limits: Mapping[str, np.ndarray]
    promised_rates: np.ndarray
    baseline_windows: np.ndarray
    warnings: list[list[str]]


def build_reports(
    settings: MonitorSettings, evidence: Evidence, verdict: Verdict, revisions: Iterator[int]
) -> Iterator[Report]:
    """The report of each window in turn. Each takes the next of the `revisions`."""
    findings = verdict.findings
    measures, levels = _measures_and_levels(evidence, findings)
    p_values = as_dicts({name: finding.p_values for name, finding in findings.items()})
    extras = as_dicts(_test_columns(verdict) | extra_columns(evidence))
    mixes = _prediction_mixes(evidence)
    first_records = [*evidence.main.tolist(), len(evidence.ids)]
    watched = [column for column in evidence.watch.columns if column.kind]
    is_foreign = (evidence.figures[Figure.FOREIGN] > 0).tolist()
    first_levels = evidence.first_level.tolist()

    for window, start in enumerate(evidence.starts.tolist()):
        main_record = first_records[window]
        end_record = first_records[window + 1]
        first_level = first_levels[main_record]
        alerts = [
            name
            for name, p_value in p_values[window].items()
            if p_value and p_value <= verdict.limits[name][window]
        ]
        fields = {
            "version": REPORT_VERSION,
            "window_start": _iso_time(start),
            "window_end": _iso_time(settings.schedule.window_end(start)),
            "group": evidence.groups[window] or None,
            "revision": int(next(revisions)),
            "calibrator_id": evidence.ids[main_record],
            "calibrator_ids": evidence.ids[main_record:end_record],
            "false_alarm_rate": settings.false_alarm_rate,
            **measures[window],
            "p_values": p_values[window],
            "alerts": alerts,
            "messages": [],
            "test": verdict.test,
            "warnings": verdict.warnings[window],
            "features": measures[window].get("features", []),
            **extras[window],
            "watched": [{"column": each.name, "kind": each.kind} for each in watched],
            "tolerated_loss": settings.tolerated_loss,
            "overlap": settings.schedule.window / settings.schedule.period,
            "patience": settings.patience,
            "levels": levels[first_level : first_levels[main_record + 1]],
            "prediction_mix": next(mixes),
        }
        report = cast(Report, fields)
        if settings.time_zone:
            report["time_zone"] = settings.time_zone
        # The report lists only its main calibrator's levels, but an alert may be about another's.
        all_levels = levels[first_level : first_levels[end_record]]
        report["messages"] = [findings[name].explain(window, report, all_levels) for name in alerts]
        if is_foreign[window] and not _COVERAGE_CHECKS.isdisjoint(alerts):
            report["warnings"] = [*report["warnings"], _FOREIGN_INTERVALS]
        yield report


def _measures_and_levels(
    evidence: Evidence, findings: Mapping[str, Finding]
) -> tuple[list[dict[str, Any]], list[Level]]:
    """The fields of each window and of each level, with what the checks filled in."""
    overall = overall_columns(evidence)
    by_level = level_columns(evidence)
    for finding in findings.values():
        overall |= finding.overall
        by_level |= finding.levels
    for columns in (overall, by_level):
        for name in ("expected_low", "expected_high"):
            columns[name] = columns[name].clip(0, 1)
    return as_dicts(overall), cast(list[Level], as_dicts(by_level))


def _test_columns(verdict: Verdict) -> Columns:
    is_known = np.isfinite(verdict.baseline_windows)
    whole_windows = np.nan_to_num(verdict.baseline_windows).astype(int)
    return {
        "promised_rate": verdict.promised_rates,
        "baseline_windows": np.where(is_known, whole_windows, NULL),
    }


def _prediction_mixes(evidence: Evidence) -> Iterator[PredictionMix]:
    """That of each window's main calibrator."""
    observed = _as_shares(evidence.cells.observed)
    expected = _as_shares(evidence.cells.calibration)
    for record in evidence.main.tolist():
        edges = evidence.references[record].cell_edges.tolist()
        cell_count = len(edges) + 1
        yield {
            "edges": edges,
            "expected": expected[record, :cell_count].tolist(),
            "observed": observed[record, :cell_count].tolist(),
        }


def _as_shares(cell_counts: np.ndarray) -> np.ndarray:
    return cell_counts / cell_counts.sum(axis=1, keepdims=True).clip(min=1)
