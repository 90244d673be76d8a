"""`icp score --adapt`: a file's rows get the intervals that they would have been served."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsSingleton

from icp_transforms.core.adaptive.adjustment import ROW, SERVED
from icp_transforms.core.adaptive.model import SHARDS, AdaptiveModel
from icp_transforms.core.adaptive.nightly import EarlierRuns, Start, merge_time_spans
from icp_transforms.core.adaptive.state import LastRun, Snapshot, State
from icp_transforms.errors import IcpError
from icp_transforms.io import storage
from icp_transforms.io.read.reading import InputPlan
from icp_transforms.io.scratch import replacing
from icp_transforms.io.write.output import StagedOutput
from icp_transforms.jobs.batch.label_files import LabelJoin, plan_labels
from icp_transforms.jobs.batch.scoring import Columns, Scoring
from icp_transforms.jobs.batch.wording import counted
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.memory.event_files import as_asked
from icp_transforms.memory.state_files import load_state, save_state
from icp_transforms.options.score import ScoreJob
from icp_transforms.transforms.adapt.files import FileSteps, RunFiles
from icp_transforms.transforms.adapt.rows import LABEL_TIME
from icp_transforms.transforms.common.outputs import with_outputs
from icp_transforms.transforms.monitor.baseline import read_events
from icp_transforms.values.times import iso_time

_NOTE_OF_COUNTER = {
    "unreadable_labels": "had a label that is no finite number, and taught nothing",
    "unlearnt_labels": "got a label after the `horizon`, and taught nothing",
}


class AdaptiveScoring(Scoring):
    """Scores in order of time, carrying on from the job's `state` if that file exists."""

    keeps_order = False

    def __init__(self, job: ScoreJob, calibrator: Calibrator, beam_args: Sequence[str]) -> None:
        super().__init__(job, calibrator)
        self.beam_args = beam_args
        self._arguments = job.adapt_arguments()
        self._model = AdaptiveModel(calibrator, self._arguments)
        self._state = _state_to_start_from(job.state, self._model)

    def columns(self) -> Columns:
        job = self.job
        fixed = super().columns()
        required = list(fixed.required)
        optional = []
        # Tonight's events may have no labels yet, but a column that was named is meant to be there.
        if job.labels or job.label == "label":
            optional.append(job.label)
        if job.labels:
            required += job.id_columns
        elif job.state:
            optional += job.id_columns  # It is kept for tomorrow's labels.
        return Columns(
            numbers=[*fixed.numbers, job.label],
            timestamps=[job.timestamp],
            required=required,
            optional=optional,
        )

    def added(self) -> pa.Schema:
        no_intervals = self._model.terms.intervals(np.empty(0, ROW), np.empty(0, SERVED))
        return no_intervals.to_arrow().schema

    def apply(
        self, tables: beam.PCollection, plan: InputPlan, output: StagedOutput
    ) -> beam.PCollection:
        job = self.job
        if not (job.label in plan.columns or job.labels or job.state):
            raise IcpError(
                "Adapting needs labels, and the input has no column 'label'. Name theirs with "
                "`label`, or give their files as `labels`."
            )
        self._files = RunFiles(output.scratch.subfolder("adapt"))
        self._leave_files_for_workers()
        earlier_runs = EarlierRuns.of(self._state)
        steps = FileSteps(self._arguments, self._files, earlier_runs)

        has_ids = all(name in plan.columns for name in job.id_columns)
        spill = beam.FlatMap(steps.spill_events, as_asked(plan), has_ids=has_ids)
        spilled = tables | "Spill" >> spill.with_outputs(
            "time_spans", "joinable", "rejected", main="spills"
        )
        spilled.spills.element_type = beam.typehints.Tuple[int, Any]
        spills = [spilled.spills]
        rejected = [spilled.rejected]
        time_spans = spilled.time_spans | beam.CombineGlobally(merge_time_spans)
        start = time_spans | beam.Map(earlier_runs.start)
        known_start = AsSingleton(start)

        waiting = start | "Waiting" >> beam.FlatMap(steps.begin)
        new = spilled.joinable | "NewEvents" >> beam.Map(steps.new_events, known_start)
        events = (waiting, new) | "Joinable" >> beam.Flatten()
        if job.labels:
            events = self._with_labels(events, plan, output)
            spills.append(events | "SpillLabelled" >> beam.FlatMap(steps.spill_labelled))
            rejected += [events.unreadable_labels, events.rejected]
        if job.state:
            unlabelled = events | "StillWaiting" >> beam.Map(steps.still_waiting, known_start)
            unlabelled | beam.combiners.ToList() | beam.Map(steps.keep_waiting)

        collect = beam.FlatMap(steps.collect).with_outputs("rejected", main="tables")
        scored = (
            spills
            | "Spills" >> beam.Flatten()
            | "ByShard" >> beam.GroupByKey()
            | "Replay" >> beam.FlatMap(steps.replay_shard, known_start)
            | "ByTable" >> beam.GroupByKey()
            | "Collect" >> collect
        )
        scored.tables.element_type = pa.Table
        rejected.append(scored.rejected)
        return with_outputs(scored.tables, rejected=rejected | "Unscored" >> beam.Flatten())

    def finish(self, counters: Mapping[str, int]) -> list[str]:
        start = self._files.read_start()
        if self.job.state:
            state = self._state_after_this_run(start)
            with replacing(self.job.state) as draft:
                save_state(draft, state)
        lines = list(self._notes(start, counters))
        if self.job.labels:
            lines += [f"Assumed of the labels: {each}" for each in self._label_plan.assumptions]
            lines.append(self._label_join.publish(counters["unmatched_labels"]))
        return lines + super().finish(counters)

    def _leave_files_for_workers(self) -> None:
        self.calibrator.save(self._files.calibrator_path)
        self._files.after_last_run.write(self._state.now)
        if self._state.last_run:
            self._files.before_last_run.write(self._state.last_run.before)

    def _with_labels(
        self, events: beam.PCollection, event_plan: InputPlan, output: StagedOutput
    ) -> beam.PCollection:
        """The events with any labels from the job's files, `.unreadable_labels` and `.rejected`."""
        job = self.job
        self._label_plan = plan_labels(job, reads_times=True)
        labels = read_events(events.pipeline, "Labels", self._label_plan)
        self._label_join = LabelJoin(job, output, self.beam_args)
        plans = [event_plan, self._label_plan]
        joined = self._label_join.join(events, labels, plans, label_time=LABEL_TIME)
        return with_outputs(joined, unreadable_labels=labels.rejected)

    def _state_after_this_run(self, start: Start) -> State:
        last_run = self._state.last_run
        before = last_run.before if last_run and start.is_rerun else self._state.now
        adapters = dict(before.adapters)
        for shard in range(SHARDS):
            adapter = self._files.after_this_run.read_adapter(shard)
            if adapter is not None:
                adapters[shard] = adapter
        now = Snapshot(adapters, start.latest, self._files.after_this_run.read_unlabelled())
        if start.new.events:
            last_run = LastRun(before, start.new.first, start.new.events)
        return State(self._model, now, last_run)

    def _notes(self, start: Start, counters: Mapping[str, int]) -> Iterator[str]:
        job = self.job
        yield f"Adapted every {job.adapt} to {counters['adapt_labels']:,} labels"
        for counter, note in _NOTE_OF_COUNTER.items():
            if counters[counter]:
                yield f"{counted(counters[counter], 'row')} {note}"
        if start.is_rerun:
            yield "These are the last run's events again, so this run replaces that one"
        if start.old_events:
            yield (
                f"{counted(start.old_events, 'row')} up to {iso_time(start.learnt_to)} belong to "
                "earlier runs, and were not learnt again. Late labels go in `labels`"
            )
        if not job.state:
            return
        if start.strays.events:
            yield (
                f"{counted(start.strays.events, 'row')} from {iso_time(start.strays.first)} on "
                "came far after the rest, as if mistyped: scored, but left out of the state"
            )
        if start.new.events or start.old_events:
            yield f"Kept the state, up to {iso_time(start.latest)}, in {job.state}"


def _state_to_start_from(path: str | None, model: AdaptiveModel) -> State:
    if not path or not storage.stat(path):
        return State(model, Snapshot({}))
    state = load_state(path)
    if state.model.terms.key != model.terms.key:
        raise IcpError(
            f"{path} was learnt with {state.model.describe()}, and this run has "
            f"{model.describe()}. To start afresh, name a new `state`."
        )
    return state._replace(model=model)
