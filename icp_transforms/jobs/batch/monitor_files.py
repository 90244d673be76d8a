"""What `icp monitor` does with and without a state: it plans its files, and writes its results."""

import posixpath
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import apache_beam as beam

from icp_transforms.core.monitor.checks.feature_shift import FeatureShift
from icp_transforms.core.monitor.incidents.wording import incident_records
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.core.monitor.shape import ChangePoint
from icp_transforms.errors import IcpError
from icp_transforms.io.read.reading import InputPlan
from icp_transforms.io.read.reports import INCIDENTS_SUFFIX
from icp_transforms.io.scratch import publish, replacing
from icp_transforms.io.write.output import StagedOutput
from icp_transforms.io.write.report_files import write_report_lines
from icp_transforms.jobs.batch.label_files import LabelJoin, plan_labels
from icp_transforms.jobs.batch.monitor_summary import MonitorSummary, notes_on_columns
from icp_transforms.jobs.batch.overview import Overview
from icp_transforms.jobs.batch.overwriting import refuse_input_as_output, refuse_state_as_output
from icp_transforms.jobs.batch.skeleton import BatchJob, RunResult
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.memory.coverage_monitor import calibrators_by_id
from icp_transforms.memory.event_files import plan_events
from icp_transforms.options.monitor import MonitorJob, MonitorOptions
from icp_transforms.transforms.monitor.baseline import read_events
from icp_transforms.transforms.monitor.calibrators import Listed
from icp_transforms.values.json_text import json_lines


class Plans(NamedTuple):
    events: InputPlan
    labels: InputPlan | None
    baseline: InputPlan | None


class MonitorFilesJob(BatchJob[MonitorSummary]):
    """The two kinds of run differ in how they come by their reports.

    Attributes:
        calibrators: Those that the job names, with the current one last.
        options: The arguments of `MonitorCoverage`.
        change_points_path: Beside the output.
    """

    verb = "Monitoring"

    def __init__(self, job: MonitorJob, beam_args: Sequence[str]) -> None:
        super().__init__(beam_args)
        self.job = job
        path = _report_path(job.output)
        self.calibrators = [
            Calibrator.load(each) for each in (*job.earlier_calibrators, job.calibrator)
        ]
        self.options = MonitorOptions.pick(job).as_dict() | {"timestamp": job.timestamp}
        self.plans = _plan(job, MonitorSettings(**self.options), self.calibrators[-1])
        for plan in self.plans:
            if plan is not None:
                refuse_input_as_output(plan, path, "the reports")
        refuse_state_as_output(job.state, path)
        self.output = StagedOutput(path, has_tables=False)
        self.label_join = LabelJoin(job, self.output, beam_args)
        self._stem, _ = posixpath.splitext(path)
        self.change_points_path = f"{self._stem}.change_points.jsonl"

    def describe_input(self, tables: beam.PCollection, plan: InputPlan, name: str = "") -> None:
        job = self.job
        overview = Overview(
            plan,
            self.output.scratch,
            numbers=[job.prediction] if job.positive else [job.prediction, job.label],
            group_by=self.calibrators[-1].group_by,
            timestamp=job.timestamp,
            name=name,
        )
        self.describe(tables, overview)

    def read_labels(self, pipeline: beam.Pipeline, plan: InputPlan) -> beam.PCollection:
        labels = read_events(pipeline, "Labels", plan)
        self.describe_input(labels, plan, "Labels")
        self.reject(labels.rejected)
        return labels

    def calibrators_for_workers(self) -> Listed:
        """Workers read copies: Beam takes seconds to compress a large calibrator into the graph."""
        scratch = self.output.scratch
        for calibrator in self.calibrators:
            calibrator.save(scratch.path(f"{calibrator.id}.icp"))
        by_id = calibrators_by_id(self.calibrators)
        return Listed({key: scratch.path(f"{each.id}.icp") for key, each in by_id.items()})

    def publish_reports(self, lines: Iterable[bytes]) -> None:
        # With a state, the first reports may be from before any column was watched.
        later_checks = [FeatureShift.name] if self.job.watch else []
        with replacing(self.output.path) as draft:
            write_report_lines(lines, draft, later_checks=later_checks)

    def publish_the_rest(
        self, summary: MonitorSummary, points: Iterable[ChangePoint], result: RunResult
    ) -> None:
        """Writes the files beside the reports, and names them in the summary."""
        summary.notes += result.rejected_lines
        incidents = incident_records(summary.log)
        incidents_path = self._stem + INCIDENTS_SUFFIX
        publish(incidents_path, json_lines(incidents))
        if incidents:
            summary.notes.append(f"Incidents: {len(incidents):,}, in {incidents_path}")

        in_order = sorted(
            points, key=lambda each: (each["time"], each["group"] or "", each["signal"])
        )
        publish(self.change_points_path, json_lines(in_order))
        if in_order:
            summary.notes.append(f"Change points: {len(in_order):,}, in {self.change_points_path}")

        if self.job.labels:
            summary.notes.append(self.label_join.publish(result.counters["unmatched_labels"]))
        self.output.commit_rejected()
        summary.notes += notes_on_columns(self.job, self.plans.events, summary)


def _report_path(output: str) -> str:
    if output.lower().endswith((".jsonl", ".parquet")):
        return output
    if output.lower().endswith((".csv", ".json", ".gz")):
        raise IcpError(f"reports go to a .jsonl or .parquet file or a folder, not to {output}")
    return f"{output.rstrip('/')}/reports.jsonl"


def _plan(job: MonitorJob, settings: MonitorSettings, calibrator: Calibrator) -> Plans:
    plan = partial(plan_events, read=job.read, settings=settings, calibrator=calibrator)
    # The id is read in any case, so that a rejected row can be traced.
    baseline = plan(job.baseline, optional=[*job.id_columns, job.label]) if job.baseline else None
    issued = [job.issued] if job.issued and job.state else []
    if not job.labels:
        events = plan(job.input, optional=job.id_columns, more_times=issued)
        return Plans(events, labels=None, baseline=baseline)
    events = plan(job.input, required=job.id_columns, optional=[job.label], more_times=issued)
    # A label that waits in the state must keep its time, however that was spelt.
    return Plans(events, plan_labels(job, reads_times=bool(job.state)), baseline)
