"""What `icp monitor` tells its user."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby

from icp_transforms.core.monitor.counting.batches import scored_prefix
from icp_transforms.core.monitor.incidents.log import IncidentLog, time_of
from icp_transforms.core.monitor.incidents.observing import Window
from icp_transforms.core.monitor.incidents.wording import summary_lines
from icp_transforms.core.monitor.shape import Summary
from icp_transforms.errors import IcpError
from icp_transforms.io.read.reading import InputPlan
from icp_transforms.options.monitor import MonitorJob
from icp_transforms.values.columns import find_column
from icp_transforms.values.wording import counted


@dataclass
class MonitorSummary:
    output: str
    rows: int
    reports: int = 0
    alerted: int = 0  # how many of the reports have an alert
    alerts: Counter[str] = field(default_factory=Counter)  # reports, by the check that alerted
    read_lines: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    log: IncidentLog = field(default_factory=IncidentLog)

    def count(self, report: Summary) -> None:
        """Counts one of this run's reports."""
        self.reports += 1
        if report["alerts"]:
            self.alerted += 1
        self.alerts.update(report["alerts"])

    def follow(self, reports: Iterable[tuple[Window, bytes]]) -> Iterator[bytes]:
        """Gives the lines of some reports, which come in order, and adds them to the log."""
        for _, pairs in groupby(reports, key=lambda pair: time_of(pair[0])):
            same_time = []
            for window, line in pairs:
                same_time.append(window)
                yield line
            self.log.add(same_time)

    def has_incident(self) -> bool:
        """Whether one stands. With nothing monitored, no answer can be given."""
        if not self.log.groups:
            raise IcpError(
                "Nothing was monitored, so `fail_on_incident` cannot vouch for the input."
            )
        return bool(self.log.standing())

    def __str__(self) -> str:
        rows = counted(self.rows, "row")
        reports = counted(self.reports, "report")
        headline = f"Monitored {rows}. Wrote {reports} to {self.output}"
        lines = [
            headline,
            *self.read_lines,
            self._alerts_line(),
            *summary_lines(self.log),
            *self.notes,
        ]
        return "\n".join(lines)

    def _alerts_line(self) -> str:
        if not self.reports and self.log.groups:
            return "No window has rows in this run"
        if not self.reports:
            return "Nothing was monitored: the input has no events"
        if not self.alerts:
            return "No alerts"
        by_check = ", ".join(f"{check} {reports:,}" for check, reports in self.alerts.items())
        return f"Alerts in {self.alerted:,} of them: {by_check}"


def notes_on_columns(job: MonitorJob, events: InputPlan, summary: MonitorSummary) -> Iterator[str]:
    """Says which intervals were judged, where that may surprise, and if there were no labels."""
    prefix = scored_prefix(events.names, job.prefix)
    has_bounds = all(find_column(prefix + name, events.names) for name in ("lower", "upper"))
    if prefix != job.prefix:
        yield f"Judged {prefix}lower and {prefix}upper, which `icp score` added"
    elif has_bounds and f"{prefix}calibrator_id" not in events.columns:
        yield f"Judged the input's own {prefix}lower and {prefix}upper as the served intervals"
    elif prefix and not has_bounds:
        yield f"The input has no {prefix}lower and {prefix}upper, so its rows were scored here"
    for health in list(summary.log.groups.values())[:1]:
        if watched := health.newest.get("watched"):
            yield "Watched: " + ", ".join(f"{each['column']} as {each['kind']}" for each in watched)
    if summary.reports and not summary.log.totals().labelled:
        tested = "prediction_shift and feature_shift were" if job.watch else "prediction_shift was"
        yield f"No row has a {job.label!r}, so only {tested} tested"
