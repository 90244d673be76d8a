"""The job behind `icp monitor`: files of timestamped events in, a file of reports out."""

import posixpath
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import apache_beam as beam

from icp_transforms.core.monitor.counting.batches import scored_prefix
from icp_transforms.core.monitor.incidents.log import IncidentLog, time_of
from icp_transforms.core.monitor.incidents.observing import Window
from icp_transforms.core.monitor.incidents.wording import incident_records, summary_lines
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.core.monitor.shape import DETAIL_FIELDS
from icp_transforms.errors import IcpError
from icp_transforms.io.read.reading import InputPlan
from icp_transforms.io.read.reports import INCIDENTS_SUFFIX
from icp_transforms.io.scratch import publish, replacing
from icp_transforms.io.write.output import StagedOutput
from icp_transforms.io.write.report_files import write_report_lines
from icp_transforms.jobs.batch.gather import GatherRecords, GatherSortedLines
from icp_transforms.jobs.batch.label_files import LabelJoin, plan_labels
from icp_transforms.jobs.batch.overview import Overview
from icp_transforms.jobs.batch.skeleton import BatchJob, RunResult
from icp_transforms.jobs.batch.wording import counted
from icp_transforms.jobs.runners.running import is_sequential
from icp_transforms.memory.baseline_source import find_watch, in_baseline
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.memory.coverage_monitor import calibrators_by_id
from icp_transforms.memory.event_files import plan_events
from icp_transforms.options.monitor import MonitorJob, MonitorOptions
from icp_transforms.transforms.monitor.baseline import read_events
from icp_transforms.transforms.monitor.calibrators import Listed
from icp_transforms.transforms.monitor.monitor_coverage import MonitorFiles
from icp_transforms.values.columns import find_column
from icp_transforms.values.json_text import json_lines, to_json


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

    def add(self, windows: Sequence[Window]) -> None:
        """Takes those of one time."""
        for report, _ in windows:
            self.reports += 1
            if report["alerts"]:
                self.alerted += 1
            self.alerts.update(report["alerts"])
        self.log.add(windows)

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
        if not self.reports:
            return "Nothing was monitored: the input has no events"
        if not self.alerts:
            return "No alerts"
        by_check = ", ".join(f"{check} {reports:,}" for check, reports in self.alerts.items())
        return f"Alerts in {self.alerted:,} of them: {by_check}"


def run_monitor(job: MonitorJob, beam_args: Sequence[str] = ()) -> MonitorSummary:
    return _Monitor(job, beam_args).run()


class _Plans(NamedTuple):
    events: InputPlan
    labels: InputPlan | None
    baseline: InputPlan | None


class _Monitor(BatchJob[MonitorSummary]):
    verb = "Monitoring"

    def __init__(self, job: MonitorJob, beam_args: Sequence[str]) -> None:
        super().__init__(beam_args)
        self._job = job
        path = _report_path(job.output)
        earlier = [Calibrator.load(each) for each in job.earlier_calibrators]
        self._calibrator = Calibrator.load(job.calibrator)
        self._calibrators = [*earlier, self._calibrator]
        self._plans = _plan(job, self._calibrator)
        self.output = StagedOutput(path, has_tables=False)
        self._reports = GatherSortedLines(self.output.scratch, "reports")
        self._change_points = GatherRecords(self.output.scratch, "change_points")
        self._label_join = LabelJoin(job, self.output, beam_args)

    def build(self, pipeline: beam.Pipeline) -> None:
        plans = self._plans
        events = read_events(pipeline, "Events", plans.events, self._job.watch)
        self._describe_input(events, plans.events)
        self.reject(events.rejected)
        if plans.labels is not None:
            events = self._with_labels(events, plans.labels)
        baseline = None
        if plans.baseline is not None:
            baseline = read_events(pipeline, "Baseline", plans.baseline, self._job.watch)
            self._describe_input(baseline, plans.baseline, "Baseline")
            self.reject(baseline.rejected | "InBaseline" >> beam.Map(in_baseline))
        reports = events | "MonitorCoverage" >> self._monitor_step(baseline)
        reports | "Pack" >> beam.Map(_pack) | self._reports
        reports.change_points | self._change_points
        self.reject(reports.rejected)

    def count_used_rows(self, counters: Mapping[str, int]) -> int:
        return counters["monitored_rows"]

    def publish(self, result: RunResult) -> MonitorSummary:
        summary = MonitorSummary(self.output.path, result.used_rows, read_lines=result.read_lines)
        with replacing(self.output.path) as draft:
            write_report_lines(_unpack_and_add(self._reports.read(), summary), draft)
        summary.notes += result.rejected_lines
        summary.notes += self._publish_incidents(summary.log)
        summary.notes += self._publish_change_points()
        if self._job.labels:
            summary.notes.append(self._label_join.publish(result.counters["unmatched_labels"]))
        self.output.commit_rejected()
        summary.notes += _notes_on_columns(self._job, self._plans.events, summary)
        return summary

    def _describe_input(self, tables: beam.PCollection, plan: InputPlan, name: str = "") -> None:
        overview = Overview(
            plan,
            self.output.scratch,
            numbers=[self._job.prediction, *([] if self._job.positive else [self._job.label])],
            group_by=self._calibrator.group_by,
            timestamp=self._job.timestamp,
            name=name,
        )
        self.describe(tables, overview)

    def _with_labels(self, events: beam.PCollection, plan: InputPlan) -> beam.PCollection:
        labels = read_events(events.pipeline, "Labels", plan)
        self._describe_input(labels, plan, "Labels")
        joined = self._label_join.join(events, labels, [self._plans.events, plan])
        self.reject(labels.rejected, joined.rejected)
        return joined

    def _monitor_step(self, baseline: beam.PCollection | None) -> MonitorFiles:
        scratch = self.output.scratch
        # Workers read copies: Beam takes seconds to compress a large calibrator into the graph.
        for calibrator in self._calibrators:
            calibrator.save(scratch.path(f"{calibrator.id}.icp"))
        by_id = calibrators_by_id(self._calibrators)
        paths = {key: scratch.path(f"{calibrator.id}.icp") for key, calibrator in by_id.items()}
        options = _monitor_options(self._job)
        monitor = MonitorFiles(Listed(paths), **options | {"baseline": baseline})
        if not is_sequential(self.beam_args):
            return monitor
        settings = MonitorSettings(**options).without_baseline()
        watch = find_watch(settings, self._plans.baseline or [], by_id.get)
        return monitor.in_one_process(scratch.subfolder("counts"), watch)

    def _publish_incidents(self, log: IncidentLog) -> list[str]:
        """Gives the summary's line on them, if there are any."""
        records = incident_records(log)
        stem, _ = posixpath.splitext(self.output.path)
        publish(stem + INCIDENTS_SUFFIX, json_lines(records))
        return [f"Incidents: {len(records):,}, in {stem}{INCIDENTS_SUFFIX}"] if records else []

    def _publish_change_points(self) -> list[str]:
        """Gives the summary's line on them, if there are any."""
        points = self._change_points.read()
        points.sort(key=lambda point: (point["time"], point["group"] or "", point["signal"]))
        stem, _ = posixpath.splitext(self.output.path)
        path = f"{stem}.change_points.jsonl"
        publish(path, json_lines(points))
        return [f"Change points: {len(points):,}, in {path}"] if points else []


def _report_path(output: str) -> str:
    if output.lower().endswith((".jsonl", ".parquet")):
        return output
    if output.lower().endswith((".csv", ".json", ".gz")):
        raise IcpError(f"reports go to a .jsonl or .parquet file or a folder, not to {output}")
    return f"{output.rstrip('/')}/reports.jsonl"


def _monitor_options(job: MonitorJob) -> dict[str, Any]:
    return MonitorOptions.pick(job).as_dict() | {"timestamp": job.timestamp}


def _plan(job: MonitorJob, calibrator: Calibrator) -> _Plans:
    settings = MonitorSettings(**_monitor_options(job))
    plan = partial(plan_events, read=job.read, settings=settings, calibrator=calibrator)
    # The id is read in any case, so that a rejected row can be traced.
    baseline = plan(job.baseline, optional=[*job.id_columns, job.label]) if job.baseline else None
    if not job.labels:
        events = plan(job.input, optional=job.id_columns)
        return _Plans(events, labels=None, baseline=baseline)
    events = plan(job.input, required=job.id_columns, optional=[job.label])
    return _Plans(events, plan_labels(job), baseline)


def _pack(report: Any) -> bytes:
    """A line with tabs between a key, the report's `Window` and its long fields.

    The keys sort by window and then by group. The launcher need not parse the long fields.
    """
    # With its Z, a whole second would sort after the fractions that follow it.
    start = report["window_start"].removesuffix("Z")
    group_in_hex = (report["group"] or "").encode().hex()  # A group may hold a tab.
    key = f"{start} {group_in_hex}".encode()
    long_fields = to_json({name: report[name] for name in DETAIL_FIELDS})
    return b"\t".join([key, *Window.of(report).to_json(), long_fields]) + b"\n"


def _unpack_and_add(packed: Iterable[bytes], summary: MonitorSummary) -> Iterator[bytes]:
    """Gives each report as a line of JSON, and adds it to the summary on the way."""
    same_time: list[Window] = []
    for line in packed:
        _, short_fields, bands, long_fields = line.split(b"\t", 3)
        window = Window.from_json(short_fields, bands)
        if same_time and time_of(window) != time_of(same_time[0]):
            summary.add(same_time)
            same_time = []
        same_time.append(window)
        yield b"%b,%b" % (short_fields.removesuffix(b"}"), long_fields.removeprefix(b"{"))
    if same_time:
        summary.add(same_time)


def _notes_on_columns(job: MonitorJob, events: InputPlan, summary: MonitorSummary) -> Iterator[str]:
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
