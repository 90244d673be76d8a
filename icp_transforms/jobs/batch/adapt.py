"""`icp score --adapt`: a file's rows get the intervals that they would have been served."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsSingleton

from icp_transforms.core.adaptive.adjustment import ROW, SERVED
from icp_transforms.core.adaptive.model import AdaptiveModel
from icp_transforms.core.adaptive.nightly import Clock, Start, merge_time_spans
from icp_transforms.core.adaptive.state import encode_state
from icp_transforms.core.labels import twins
from icp_transforms.errors import IcpError
from icp_transforms.io.read.reading import InputPlan
from icp_transforms.io.write.output import StagedOutput
from icp_transforms.jobs.batch.adapt_state import state_after_run, state_before_run
from icp_transforms.jobs.batch.label_files import LabelJoin, plan_labels
from icp_transforms.jobs.batch.overwriting import refuse_input_as_output, refuse_state_as_output
from icp_transforms.jobs.batch.scoring import Columns, Scoring
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.memory.event_files import as_asked
from icp_transforms.memory.state_files import StateFile
from icp_transforms.options.score import ScoreJob
from icp_transforms.transforms.adapt.files import FileSteps
from icp_transforms.transforms.adapt.rows import LABEL_TIME, EventReader, count
from icp_transforms.transforms.adapt.run_files import RunFiles
from icp_transforms.transforms.common.outputs import REJECTED, with_outputs
from icp_transforms.transforms.monitor.baseline import read_events
from icp_transforms.values.times import iso_time
from icp_transforms.values.wording import EQUAL_ROWS_NOTE, counted

_NOTE_OF_COUNTER = {
    "unreadable_labels": "had a label that is no finite number, and taught nothing",
    "unlearnt_labels": "got a label after the `horizon`, and taught nothing",
    "repeated_labels": "had been learnt from already, and taught nothing new",
    "unknown_labels": (
        "taught nothing: the state does not say which events it had learnt from up to their time"
    ),
}


class AdaptiveScoring(Scoring):
    """Scores in order of time, carrying on from the job's state if that file exists."""

    keeps_order = False

    def __init__(
        self,
        job: ScoreJob,
        calibrator: Calibrator,
        state_file: StateFile | None,
        beam_args: Sequence[str],
    ) -> None:
        super().__init__(job, calibrator)
        refuse_state_as_output(job.state, job.output)
        self._beam_args = beam_args
        self._arguments = job.adapt_arguments()
        self._reader = EventReader(self._arguments)
        self._model = AdaptiveModel(calibrator, self._arguments)
        self._state_file = state_file
        self._state = state_before_run(state_file, self._model, self._reader)

    def columns(self) -> Columns:
        job = self.job
        fixed = super().columns()
        required = list(fixed.required)
        optional = []
        # Tonight's events may have no labels yet, but a column that was named is meant to be there.
        if job.labels or job.label == "label":
            optional.append(job.label)
        if job.labels or len(job.id_columns) > 1:
            required += job.id_columns
        else:
            optional += [name for name in job.id_columns if name not in (*required, job.timestamp)]
        return Columns(
            numbers=[*fixed.numbers, job.label],
            timestamps=[job.timestamp, job.issued] if job.issued else [job.timestamp],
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
        self._has_ids = all(name in plan.columns for name in job.id_columns)
        self._files = RunFiles(output.scratch.subfolder("adapt"))
        self._leave_files_for_workers()
        clock = Clock.of(self._state)
        steps = FileSteps(self._arguments, self._files, clock)

        spill = beam.FlatMap(steps.spill_events, as_asked(plan), has_ids=self._has_ids)
        spilled = tables | "Spill" >> spill.with_outputs(
            "time_spans", "id_samples", "joinable", REJECTED, main="spills"
        )
        spilled.spills.element_type = beam.typehints.Tuple[int, Any]
        spilled.joinable.element_type = pa.Table
        spills = [spilled.spills]
        rejected = [spilled.rejected]
        time_spans = spilled.time_spans | beam.CombineGlobally(merge_time_spans)
        start = time_spans | beam.Map(clock.start)
        start | "TellLauncher" >> beam.Map(self._files.write_start)
        known_start = AsSingleton(start)
        sample = spilled.id_samples | "AllSamples" >> beam.CombineGlobally(twins.merge_samples)
        sample | beam.Map(_count_if_twins)

        events = spilled.joinable
        if job.labels:
            self._label_plan = plan_labels(job, reads_times=True)
            refuse_input_as_output(self._label_plan, job.output, "the scored rows")
        if job.state:
            # Only a label's time could lead it from its own event to another with the same id.
            with_labelled = bool(job.labels) and job.timestamp in self._label_plan.columns
            earlier = start | "Earlier" >> beam.FlatMap(steps.earlier_events, with_labelled)
            new = events | "NewEvents" >> beam.Map(steps.new_events, known_start)
            events = (earlier, new) | "Joinable" >> beam.Flatten()
        if job.labels:
            events = self._with_labels(events, plan, output)
            spills.append(events | "SpillLabelled" >> beam.FlatMap(steps.spill_labelled))
            rejected += [events.unreadable_labels, events.rejected]
        if job.state:
            events | "KeepEvents" >> beam.Map(steps.keep_events, known_start)

        collect = beam.FlatMap(steps.collect).with_outputs(REJECTED, main="tables")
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

    def save(self) -> None:
        if self._state_file:
            start = self._files.read_start()
            self._state = state_after_run(self._state, start, self._files, self._reader)
            self._state_file.replace(encode_state(self._state))

    def finish(self, counters: Mapping[str, int]) -> list[str]:
        lines = list(self._notes(counters))
        if self.job.labels:
            lines += [f"Assumed of the labels: {each}" for each in self._label_plan.assumptions]
            lines.append(self._label_join.publish(counters["unmatched_labels"]))
            self._label_join.warn_if_few_match(counters)
        if counters["samples_with_twins"] or self._twins_wait():
            warnings.warn(twins.TWINS_WARNING, stacklevel=1)
        return lines + super().finish(counters)

    def _leave_files_for_workers(self) -> None:
        self.calibrator.save(self._files.calibrator_path)
        self._files.after_last_run.write(self._state.now)
        if self._state.leap:
            self._files.before_leap.write(self._state.leap.before)

    def _with_labels(
        self, events: beam.PCollection, event_plan: InputPlan, output: StagedOutput
    ) -> beam.PCollection:
        """The events with any labels from the job's files, `.unreadable_labels` and `.rejected`."""
        labels = read_events(events.pipeline, "Labels", self._label_plan)
        self._label_join = LabelJoin(self.job, output, self._beam_args)
        joined = self._label_join.join(
            events,
            labels,
            [event_plan, self._label_plan],
            label_time=LABEL_TIME,
            may_match_nothing=bool(self.job.state),
            more_may_come=bool(self.job.state),
        )
        return with_outputs(joined, unreadable_labels=labels.rejected)

    def _twins_wait(self) -> bool:
        """Whether forecasts of several runs for one time wait, with nothing to tell them apart."""
        waiting = self._state.now.unlabelled
        if self.job.issued or waiting is None:
            return False
        return twins.has_twins(self._reader.sample_ids(waiting, self.job.id_columns))

    def _notes(self, counters: Mapping[str, int]) -> Iterator[str]:
        job = self.job
        yield f"Adapted every {job.adapt} to {counters['adapt_labels']:,} labels"
        for counter, note in _NOTE_OF_COUNTER.items():
            if counters[counter]:
                yield f"{counted(counters[counter], 'row')} {note}"
        if counters["repeated_labels"] and not self._has_ids:
            yield EQUAL_ROWS_NOTE
        if job.state:
            yield from self._notes_on_state(self._files.read_start())

    def _notes_on_state(self, start: Start) -> Iterator[str]:
        if start.undoes_leap:
            yield "The last run's dates lay far after these, as if mistyped, so it was undone"
        if start.strays.events:
            yield (
                f"{counted(start.strays.events, 'row')} from {iso_time(start.strays.first)} on "
                "came far after the rest, as if mistyped: scored, but left out of the state"
            )
        if start.events.events:
            yield f"Kept the state, up to {iso_time(start.latest)}, in {self.job.state}"


def _count_if_twins(sample: np.ndarray) -> None:
    count("samples_with_twins", np.array([twins.has_twins(sample)]))
