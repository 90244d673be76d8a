"""Each group's recent windows, and what they say about its health now."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import cast

from icp_transforms.monitoring.checks import CHECKS
from icp_transforms.monitoring.shape import ChangePoint, Report


@dataclass(frozen=True)
class GroupHistory:
    name: str | None
    reports: list[Report]  # oldest first, never empty
    change_points: list[ChangePoint]

    def verdicts(self) -> dict[str, Report]:
        """For each test, the newest window in which it gave a verdict.

        Labels arrive late, so the newest windows often have few or none. A quiet window with under
        half the rows of the one before it is therefore too thin to clear an alert.
        """
        verdicts: dict[str, Report] = {}
        for before, report in pairwise([self.reports[0], *self.reports]):
            for test, p_value in report["p_values"].items():
                raised = test in verdicts and test in verdicts[test]["alerts"]
                thin = 2 * _rows_tested(report, test) < _rows_tested(before, test)
                if p_value is not None and (test in report["alerts"] or not (raised and thin)):
                    verdicts[test] = report
        return verdicts

    def standing_alerts(self) -> dict[str, Report]:
        return {
            test: report for test, report in self.verdicts().items() if test in report["alerts"]
        }

    def newest_labelled(self) -> Report | None:
        return next((report for report in reversed(self.reports) if report["labelled"]), None)

    def severity(self) -> tuple[int, float, float]:
        """Standing alerts, then coverage lost beyond the expected range, then past alerts."""
        shortfall = 0.0
        labelled = self.newest_labelled()
        if labelled and labelled["expected_low"] is not None and labelled["coverage"] is not None:
            shortfall = max(labelled["expected_low"] - labelled["coverage"], 0.0)
        alerted = sum(bool(report["alerts"]) for report in self.reports) / len(self.reports)
        return len(self.standing_alerts()), shortfall, alerted


class History:
    """Keeps the highest revision of each group's newest `max_windows` windows."""

    def __init__(self, max_windows: int) -> None:
        self.max_windows = max_windows
        self._windows: dict[str | None, dict[tuple[float, float], Report]] = {}
        self._change_points: dict[str | None, dict[tuple[float, str], ChangePoint]] = {}

    def add(self, records: Iterable[Report | ChangePoint]) -> None:
        for record in records:
            if "signal" in record:
                point = cast(ChangePoint, record)
                points = self._change_points.setdefault(record["group"], {})
                points[seconds(point["time"]), point["signal"]] = point
                continue
            windows = self._windows.setdefault(record["group"], {})
            window = (seconds(record["window_end"]), seconds(record["window_start"]))
            if window not in windows or record["revision"] >= windows[window]["revision"]:
                windows[window] = record
            if len(windows) > self.max_windows:
                del windows[min(windows)]

    def groups(self) -> list[GroupHistory]:
        """Worst first, and by name among equals."""
        groups = [self._group(name) for name in sorted(self._windows, key=lambda name: name or "")]
        return sorted(groups, key=GroupHistory.severity, reverse=True)

    def _group(self, name: str | None) -> GroupHistory:
        reports = [report for _, report in sorted(self._windows[name].items())]
        start = seconds(reports[0]["window_start"])
        points = sorted(self._change_points.get(name, {}).items())
        return GroupHistory(name, reports, [point for (time, _), point in points if time >= start])


def seconds(time: str) -> float:
    return datetime.fromisoformat(time).timestamp()


def _rows_tested(report: Report, test: str) -> int:
    return report["events" if test in CHECKS and not CHECKS[test].needs_labels else "labelled"]
