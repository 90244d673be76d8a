"""The job behind `icp monitor`: files of timestamped events in, a file of reports out."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import apache_beam as beam
import pyarrow as pa

from icp_transforms.core.calibrator import Calibrator
from icp_transforms.errors import IcpError
from icp_transforms.io.output import StagedOutput
from icp_transforms.io.reading import InputPlan, plan_input
from icp_transforms.io.storage import write_atomically
from icp_transforms.jobs.gather import Gathering
from icp_transforms.jobs.progress import (
    CountRejected,
    Rejections,
    ShowProgress,
    progress_bar,
    rows_text,
)
from icp_transforms.jobs.runner import begin_batch, run_pipeline
from icp_transforms.monitoring.batches import LABEL_ONLY, SCORED_COLUMNS
from icp_transforms.monitoring.report_files import write_reports
from icp_transforms.options.monitor import MonitorJob, MonitorOptions
from icp_transforms.transforms.files import ReadTables, WriteRejected
from icp_transforms.transforms.join_label_tables import JoinLabelTables
from icp_transforms.transforms.monitor import MonitorCoverage
from icp_transforms.values.json_text import json_lines

_BYTES_A_SHARD = 64_000_000  # of the label join


@dataclass(frozen=True)
class MonitorSummary:
    output: str
    rows: int
    reports: int
    alerted: int
    alerts: Mapping[str, int]
    notes: Sequence[str]

    def __str__(self) -> str:
        reports = f"{self.reports:,} report{'s' * (self.reports != 1)}"
        alerts = ", ".join(f"{name} {count:,}" for name, count in self.alerts.items())
        return "\n".join(
            [
                f"Monitored {rows_text(self.rows)}. Wrote {reports} to {self.output}",
                f"Alerts in {self.alerted:,} of them: {alerts}" if alerts else "No alerts",
                *self.notes,
            ]
        )


def run_monitor(job: MonitorJob, beam_args: Sequence[str] = ()) -> MonitorSummary:
    begin_batch(beam_args)
    path = _report_path(job.output)
    stem = path.rpartition(".")[0]
    calibrators = [Calibrator.load(name) for name in [*job.earlier_calibrators, job.calibrator]]
    options = MonitorOptions.pick(job).as_dict() | {"timestamp": job.timestamp}
    monitor = MonitorCoverage(calibrators, date_order=job.read.date_order, **options)
    events = _plan_events(job, calibrators[-1].group_by)
    labels = _plan_labels(job) if job.labels else None

    def build(pipeline: beam.Pipeline) -> None:
        tables, unreadable = _read(pipeline, "Events", events)
        tables | beam.ParDo(ShowProgress())
        rejected = [unreadable]
        if labels is not None:
            label_tables, unreadable = _read(pipeline, "Labels", labels)
            shards = (events.total_bytes + labels.total_bytes) // _BYTES_A_SHARD + 1
            tables = tables | JoinLabelTables(
                label_tables, id=job.id, label=job.label, shards=shards
            )
            rejected += [unreadable, tables.rejected]
            gathering.add("unmatched", tables.unmatched | beam.Map(lambda row: row._asdict()))
        reports = tables | monitor
        gathering.add("reports", reports)
        gathering.add("change_points", reports.change_points)
        all_rejected = [*rejected, reports.rejected] | "AllRejected" >> beam.Flatten()
        all_rejected | beam.ParDo(CountRejected())
        all_rejected | WriteRejected(output)

    with ExitStack() as stack:
        output = stack.enter_context(StagedOutput(path, tables=False))
        gathering = stack.enter_context(Gathering(path))
        with progress_bar("Monitoring"):
            counters = run_pipeline(build, beam_args)
        rejections = Rejections.from_counters(counters)
        rejections.refuse_if_most(counters["monitored_rows"])
        reports = gathering.read("reports")
        reports.sort(key=lambda report: (report["window_start"], report["group"] or ""))
        points = gathering.read("change_points")
        points.sort(key=lambda point: (point["time"], point["group"] or "", point["signal"]))

        notes = rejections.lines(output.rejected_path)
        write_reports(reports, path)
        write_atomically(f"{stem}.change_points.jsonl", json_lines(points))
        if points:
            notes.append(f"Change points: {len(points):,}, in {stem}.change_points.jsonl")
        if labels is not None:
            unmatched = gathering.read("unmatched")
            write_atomically(f"{stem}.unmatched.jsonl", json_lines(unmatched))
            notes.append(f"Unmatched labels: {len(unmatched):,}, in {stem}.unmatched.jsonl")
        output.commit_rejected()

    if reports and not any(report["labelled"] for report in reports):
        notes.append(f"No row has a {job.label!r}, so only prediction_shift was tested")
    return MonitorSummary(
        output=path,
        rows=counters["monitored_rows"],
        reports=len(reports),
        alerted=sum(bool(report["alerts"]) for report in reports),
        alerts=Counter(name for report in reports for name in report["alerts"]),
        notes=notes,
    )


def _report_path(output: str) -> str:
    if output.lower().endswith((".jsonl", ".parquet")):
        return output
    if output.lower().endswith((".csv", ".json", ".gz")):
        raise IcpError(f"reports go to a .jsonl or .parquet file or a folder, not to {output}")
    return f"{output.rstrip('/')}/reports.jsonl"


def _plan_events(job: MonitorJob, group_by: Sequence[str]) -> InputPlan:
    lower, upper, *texts = (job.prefix + name for name in SCORED_COLUMNS)
    optional = [lower, upper, *texts, LABEL_ONLY]
    # The usual label column may be absent, but one that was named is surely meant to be there.
    if job.labels or job.label == "label":
        optional.append(job.label)
    if not job.labels:
        optional.append(job.id)  # so that a rejected row can be traced
    return plan_input(
        job.input,
        job.read,
        numbers=[job.prediction, job.label, lower, upper],
        timestamps=[job.timestamp],
        required=[*group_by, job.id] if job.labels else group_by,
        optional=optional,
        only_named=True,
    )


def _plan_labels(job: MonitorJob) -> InputPlan:
    return plan_input(job.labels, job.read, numbers=[job.label], required=[job.id], only_named=True)


def _read(
    pipeline: beam.Pipeline, name: str, plan: InputPlan
) -> tuple[beam.PCollection, beam.PCollection]:
    """The tables, with their columns spelt as they were asked for, and the unreadable rows."""
    tables = pipeline | f"Read{name}" >> ReadTables(plan)
    return tables | f"Name{name}" >> beam.Map(_as_asked, dict(plan.columns)), tables.rejected


def _as_asked(table: pa.Table, columns: Mapping[str, str]) -> pa.Table:
    present = table.column_names
    return pa.table({asked: table[own] for asked, own in columns.items() if own in present})
