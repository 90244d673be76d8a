"""The job behind `icp monitor`: files of timestamped events in, a file of reports out."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, cast

import apache_beam as beam

from icp_transforms.core.monitor.incidents.observing import Window
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.core.monitor.shape import DETAIL_FIELDS, ChangePoint
from icp_transforms.jobs.batch.gather import GatherRecords, GatherSortedLines
from icp_transforms.jobs.batch.monitor_files import MonitorFilesJob
from icp_transforms.jobs.batch.monitor_nightly import NightlyMonitor
from icp_transforms.jobs.batch.monitor_summary import MonitorSummary
from icp_transforms.jobs.batch.skeleton import RunResult
from icp_transforms.jobs.runners.running import is_sequential
from icp_transforms.memory.baseline_source import find_watch, in_baseline
from icp_transforms.memory.coverage_monitor import calibrators_by_id
from icp_transforms.memory.state_files import claim_state
from icp_transforms.options.monitor import MonitorJob
from icp_transforms.transforms.monitor.baseline import read_events
from icp_transforms.transforms.monitor.monitor_coverage import MonitorFiles
from icp_transforms.values.json_text import to_json


def run_monitor(job: MonitorJob, beam_args: Sequence[str] = ()) -> MonitorSummary:
    if job.state is None:
        return _Monitor(job, beam_args).run()
    with claim_state(job.state) as state_file:
        return NightlyMonitor(job, state_file, beam_args).run()


class _Monitor(MonitorFilesJob):
    def __init__(self, job: MonitorJob, beam_args: Sequence[str]) -> None:
        super().__init__(job, beam_args)
        self._reports = GatherSortedLines(self.output.scratch, "reports")
        self._change_points = GatherRecords(self.output.scratch, "change_points")

    def build(self, pipeline: beam.Pipeline) -> None:
        plans = self.plans
        events = read_events(pipeline, "Events", plans.events, self.job.watch)
        self.describe_input(events, plans.events)
        self.reject(events.rejected)
        if plans.labels is not None:
            labels = self.read_labels(pipeline, plans.labels)
            events = self.label_join.join(events, labels, [plans.events, plans.labels])
            self.reject(events.rejected)
        baseline = None
        if plans.baseline is not None:
            baseline = read_events(pipeline, "Baseline", plans.baseline, self.job.watch)
            self.describe_input(baseline, plans.baseline, "Baseline")
            self.reject(baseline.rejected | "InBaseline" >> beam.Map(in_baseline))
        reports = events | "MonitorCoverage" >> self._monitor_step(baseline)
        reports | "Pack" >> beam.Map(_pack) | self._reports
        reports.change_points | self._change_points
        self.reject(reports.rejected)

    def count_used_rows(self, counters: Mapping[str, int]) -> int:
        return counters["monitored_rows"]

    def publish(self, result: RunResult) -> MonitorSummary:
        summary = MonitorSummary(self.output.path, result.used_rows, read_lines=result.read_lines)
        self.publish_reports(summary.follow(_unpack(self._reports.read(), summary)))
        self.publish_the_rest(summary, cast(list[ChangePoint], self._change_points.read()), result)
        return summary

    def _monitor_step(self, baseline: beam.PCollection | None) -> MonitorFiles:
        monitor = MonitorFiles(
            self.calibrators_for_workers(), **self.options | {"baseline": baseline}
        )
        if not is_sequential(self.beam_args):
            return monitor
        settings = MonitorSettings(**self.options).without_baseline()
        find = calibrators_by_id(self.calibrators).get
        watch = find_watch(settings, self.plans.baseline or [], find)
        return monitor.in_one_process(self.output.scratch.subfolder("counts"), watch)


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


def _unpack(packed: Iterable[bytes], summary: MonitorSummary) -> Iterator[tuple[Window, bytes]]:
    """Gives each report with its line of JSON, and counts it on the way."""
    for line in packed:
        _, short_fields, bands, long_fields = line.split(b"\t", 3)
        window = Window.from_json(short_fields, bands)
        summary.count(window.report)
        yield window, b"%b,%b" % (short_fields.removesuffix(b"}"), long_fields.removeprefix(b"{"))
