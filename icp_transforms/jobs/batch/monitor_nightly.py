"""`icp monitor --state`: one of many runs, which together give the results of one long run.

The pipeline reads and checks the rows, and joins their labels. The launcher counts what is new.

The output is published before the state is replaced, and every run writes all the open windows
again. So a run that is killed, at any moment, need only be run again.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from itertools import chain
from typing import Any

import apache_beam as beam
import orjson
import pyarrow as pa

from icp_transforms.core.labels.matching import REASONS, REASONS_BY_TIME, Outcome
from icp_transforms.core.monitor.incidents.observing import Window
from icp_transforms.core.monitor.judge import Judge
from icp_transforms.core.monitor.nightly.open_windows import OpenWindows
from icp_transforms.core.monitor.nightly.rows import RowNames
from icp_transforms.core.monitor.nightly.run import NightlyRun
from icp_transforms.core.monitor.nightly.state import (
    MonitorState,
    SharedOptions,
    decode_state,
    encode_state,
)
from icp_transforms.core.monitor.report_times import epoch_microseconds
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.core.monitor.timeline import LONG_AGO
from icp_transforms.io import storage
from icp_transforms.io.read.reading import InputPlan
from icp_transforms.io.read.reports import stored_lines
from icp_transforms.jobs.batch.gather import GatherRecords
from icp_transforms.jobs.batch.monitor_files import MonitorFilesJob
from icp_transforms.jobs.batch.monitor_summary import MonitorSummary
from icp_transforms.jobs.batch.skeleton import RunResult
from icp_transforms.memory.baseline_source import build_judge
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.memory.coverage_monitor import calibrators_by_id
from icp_transforms.memory.event_files import as_asked
from icp_transforms.memory.state_files import StateFile
from icp_transforms.options.monitor import MonitorJob
from icp_transforms.transforms.common.files import ReadTables
from icp_transforms.transforms.common.outputs import REJECTED
from icp_transforms.transforms.monitor.nightly import (
    CLOSED_COUNTER,
    SLICES,
    CheckRows,
    keep_joined,
)
from icp_transforms.values.json_text import json_lines
from icp_transforms.values.rows import Rejected
from icp_transforms.values.table_bytes import in_pieces, table_from_bytes, table_to_bytes
from icp_transforms.values.times import iso_time
from icp_transforms.values.wording import EQUAL_ROWS_NOTE, counted

_NO_EVENT_YET = {REASONS[Outcome.NO_EVENT], REASONS_BY_TIME[Outcome.NO_EVENT]}


class NightlyMonitor(MonitorFilesJob):
    def __init__(self, job: MonitorJob, state_file: StateFile, beam_args: Sequence[str]) -> None:
        super().__init__(job, beam_args)
        self._settings = MonitorSettings(**self.options).without_baseline()
        self._names = RowNames(job.id_columns, job.timestamp, job.issued, job.label, job.positive)
        self._state_file = state_file
        self._state = self._read_state()
        named = {calibrator.id for calibrator in self.calibrators}
        kept = [data for id, data in self._state.calibrators.items() if id not in named]
        self.calibrators = [*map(Calibrator.from_bytes, kept), *self.calibrators]

        self._judge = Judge(self._settings)
        self._rejected_of_baseline: list[Rejected] = []
        if self.plans.baseline is not None:
            find = calibrators_by_id(self.calibrators).get
            self._judge, self._rejected_of_baseline = build_judge(
                self._settings, self.plans.baseline, find
            )
        self._rows = self.output.scratch.subfolder("rows")
        self._slices = GatherRecords(self.output.scratch, "slices")

    def build(self, pipeline: beam.Pipeline) -> None:
        plans = self.plans
        tables = pipeline | "ReadEvents" >> ReadTables(plans.events)
        self.describe_input(tables, plans.events)
        check = CheckRows(
            self._settings,
            self._names,
            self.calibrators_for_workers(),
            as_asked(plans.events, self.job.watch),
            closed_until=self._state.windows.progress.closed_until,
            scratch=self._rows,
            joins_labels=plans.labels is not None,
        )
        checked = tables | beam.ParDo(check).with_outputs(REJECTED, SLICES, main="joinable")
        checked[SLICES] | self._slices
        self.reject(tables.rejected, checked[REJECTED])
        if self._rejected_of_baseline:
            self.reject(pipeline | "OfBaseline" >> beam.Create(self._rejected_of_baseline))
        if plans.labels is not None:
            checked.joinable.element_type = pa.Table
            self._join_labels(checked.joinable, plans.labels)

    def count_used_rows(self, counters: Mapping[str, int]) -> int:
        """Rows of closed windows are no sign of a misread: a growing folder has many."""
        return counters["monitored_rows"] + counters[CLOSED_COUNTER] + counters["matched_labels"]

    def publish(self, result: RunResult) -> MonitorSummary:
        windows = self._state.windows
        run = NightlyRun(
            self._state,
            self._settings,
            self._names,
            {calibrator.id: calibrator for calibrator in self.calibrators},
            self._judge,
            joins_labels=self.plans.labels is not None,
        )
        tables = map(_read_table, self._rows.finished_files())
        run.count(tables, (start for each in self._slices.read() for start in each["starts"]))

        summary = MonitorSummary(
            self.output.path,
            rows=result.counters["monitored_rows"],
            read_lines=result.read_lines + self._baseline_lines(),
            log=windows.progress.log.copy(),
        )
        open_reports = summary.follow(self._open_reports(run, summary))
        self.publish_reports(chain(self._final_reports(), open_reports))
        points = [*self._final_change_points(), *windows.change_points(self._judge)]
        self.publish_the_rest(summary, points, result)

        run.finish(self._early_labels(), self.job.horizon_length())
        self._state_file.replace(encode_state(self._state))
        summary.notes += self._notes(run)
        if run.changed_events:
            warnings.warn(
                f"{counted(run.changed_events, 'event')} came again with another prediction. The "
                "monitor keeps the first, and will judge that. To take it back, restore the "
                "states from before its run, and run again.",
                stacklevel=1,
            )
        if self.job.labels:
            self.label_join.warn_if_few_match(result.counters)
        return summary

    def _read_state(self) -> MonitorState:
        schedule = self._settings.schedule
        terms = _terms(self.job)
        content = self._state_file.read()
        if content is None:
            return MonitorState(terms, OpenWindows(schedule))
        return decode_state(content, self._state_file.path, terms, schedule)

    def _join_labels(self, events: beam.PCollection, plan: InputPlan) -> None:
        pipeline = events.pipeline
        waiting = self._state.waiting
        known_events = [*waiting.events, *waiting.labelled]
        earlier_events = self._from_state(pipeline, "WaitingEvents", known_events)
        earlier_labels = self._from_state(pipeline, "WaitingLabels", waiting.labels)
        joined = self.label_join.join(
            (events, earlier_events) | "AllEvents" >> beam.Flatten(),
            (self.read_labels(pipeline, plan), earlier_labels) | "AllLabels" >> beam.Flatten(),
            [self.plans.events, plan],
            may_match_nothing=True,
            more_may_come=True,
        )
        self.reject(joined.rejected)
        joined | beam.Map(keep_joined, self._rows)

    def _from_state(
        self, pipeline: beam.Pipeline, name: str, tables: list[pa.Table]
    ) -> beam.PCollection:
        """Brings the tables into the pipeline by way of files, as they may be large."""
        scratch = self.output.scratch.subfolder(name)
        paths = []
        for number, piece in enumerate(chain.from_iterable(map(in_pieces, tables))):
            scratch.write(str(number), table_to_bytes(piece))
            paths.append(scratch.path(str(number)))
        listed = pipeline | name >> beam.Create(paths).with_output_types(str)
        return listed | f"Read{name}" >> beam.Map(_read_table)

    def _open_reports(
        self, run: NightlyRun, summary: MonitorSummary
    ) -> Iterator[tuple[Window, bytes]]:
        for report in self._state.windows.reports(self._judge):
            if epoch_microseconds(report["window_start"]) in run.touched_windows:
                summary.count(report)
            yield Window.of(report), json_lines([report])

    def _final_reports(self) -> Iterator[bytes]:
        """Those of closed windows, which only the last run's output still has."""
        closed_until = self._state.windows.progress.closed_until
        if closed_until > LONG_AGO:
            lines = stored_lines(self.output.path, "window_end")
            yield from (line for end, line in lines if end <= closed_until)

    def _final_change_points(self) -> Iterator[Any]:
        closed_until = self._state.windows.progress.closed_until
        if closed_until > LONG_AGO:
            lines = stored_lines(self.change_points_path, "time")
            yield from (orjson.loads(line) for time, line in lines if time < closed_until)

    def _early_labels(self) -> list[dict[str, Any]]:
        """The unmatched labels whose events may yet come."""
        if not self.job.labels:
            return []
        with storage.open_raw(self.label_join.unmatched_path) as file:
            unmatched = map(orjson.loads, file.read().splitlines())
            return [each["row"] for each in unmatched if each["reason"] in _NO_EVENT_YET]

    def _baseline_lines(self) -> list[str]:
        assumptions = self.plans.baseline.assumptions if self.plans.baseline else []
        return [f"Baseline: Assumed: {assumption}" for assumption in assumptions]

    def _notes(self, run: NightlyRun) -> Iterator[str]:
        state = self._state
        news = f"{counted(run.new_events, 'event')} and {counted(run.new_labels, 'label')}"
        yield f"New in this run: {news}"
        if len(state.ledger.labels_without_ids):
            yield EQUAL_ROWS_NOTE
        waiting = sum(map(len, state.waiting.events))
        kept = f"Kept the state in {self.job.state}, with {counted(waiting, 'unlabelled event')}"
        closed_until = state.windows.progress.closed_until
        if closed_until > LONG_AGO:
            kept += f". Windows before {iso_time(closed_until)} are closed"
        yield kept


def _terms(job: MonitorJob) -> SharedOptions:
    """What the state's counts and rows would be misread without."""
    schedule = job.windows()
    columns = ("timestamp", "issued", "prediction", "label", "positive", "time_zone")
    return {
        "window": str(timedelta(microseconds=schedule.window)),
        "period": str(timedelta(microseconds=schedule.period)),
        "id": ", ".join(job.id_columns),
        **{name: getattr(job, name) or "none" for name in columns},
        "baseline": "given" if job.has_baseline() else "none",
    }


def _read_table(path: str) -> pa.Table:
    return table_from_bytes(storage.read_bytes(path))
