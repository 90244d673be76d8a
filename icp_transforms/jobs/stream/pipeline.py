"""The streaming job: JSON events in; intervals, reports and dead letters out."""

from datetime import timedelta
from functools import partial
from typing import Any
from urllib.parse import quote

import apache_beam as beam
import pyarrow as pa

from icp_transforms.core.monitor.counting.batches import SCORED_COLUMNS
from icp_transforms.core.score.calibrator import key_columns_of, scorer_of
from icp_transforms.io import storage
from icp_transforms.jobs.stream.dead_letters import DeadLetters
from icp_transforms.jobs.stream.first_release import OldSavepoint
from icp_transforms.jobs.stream.replay import EarlierJob
from icp_transforms.jobs.stream.settings import StreamJob
from icp_transforms.jobs.stream.sorting import sort_messages
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.options.buckets import JoinPace
from icp_transforms.options.columns import IdColumn
from icp_transforms.options.intervals import IntervalOptions, PredictArguments
from icp_transforms.options.monitor import MonitorOptions
from icp_transforms.options.reading import DateOrder
from icp_transforms.transforms.adapt.adapt_intervals import AdaptIntervals, in_streaming_job
from icp_transforms.transforms.adapt.parcels import added_names
from icp_transforms.transforms.adapt.stream import JobTiming
from icp_transforms.transforms.common.followed_file import FollowedFile
from icp_transforms.transforms.common.outputs import with_outputs
from icp_transforms.transforms.connectors.connector import PollFeed, Reading, StreamSource
from icp_transforms.transforms.connectors.decoding import MESSAGE, REPLAYED, Decoder
from icp_transforms.transforms.connectors.encoding import encode_scored
from icp_transforms.transforms.join.labelled_copies import LabelledCopies
from icp_transforms.transforms.monitor.monitor_coverage import MonitorCoverage, resuming
from icp_transforms.transforms.predict.predict_intervals import PredictIntervals
from icp_transforms.values.durations import parse_delay, parse_duration
from icp_transforms.values.rows import Rejected

_TOO_LATE = "its windows had closed: raise max_delay or allowed_lateness"


class Stream(beam.PTransform):
    """The whole job. Gives the reports, with `.scored` and `.dead_letters`.

    Flink finds a step's saved state by its label, so the labels here must not change.

    Args:
        job: The config's section.
        calibrator: The file's at launch. Any that replaces it must read the same columns.
        poll: The runner's way to read a source.
        old: What is carried on from a savepoint of release 0.1.0.
    """

    def __init__(
        self, job: StreamJob, calibrator: Calibrator, poll: PollFeed, old: OldSavepoint
    ) -> None:
        super().__init__()
        self._job = job
        self._poll = poll
        self._old = old
        self._calibrator_path = storage.absolute(job.calibrator)
        self._followed = FollowedFile(
            self._calibrator_path,
            refresh_seconds=parse_duration(job.refresh) / 1e6 if job.refresh else None,
            group_by=calibrator.group_by,
            hint_columns=calibrator.hint_columns,
            series_columns=calibrator.series_columns,
        )
        intervals = IntervalOptions.pick(job)
        self._input_names = [
            job.prediction,
            job.label,
            *key_columns_of(calibrator),
            *calibrator.hint_columns,
        ]
        self._number_names = scorer_of(calibrator, intervals).number_columns
        if job.adapt:
            self._added_names = tuple(added_names(job.prefix))
        else:
            self._added_names = tuple(job.prefix + name for name in intervals.columns())
        self._windows = job.windows()
        # From a window's start until it closes.
        self._open_for = self._windows.longest_window + job.lateness
        self._pace = JoinPace.pick(job.as_dict() | {"window": self._windows.slice_duration})
        self._dead_letters = DeadLetters()

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        job = self._job
        source = self._source()
        earlier = EarlierJob(source, job)
        read = self._read(begin, source)

        labels = read.labels if job.labels else None
        if job.adapt:
            scored = self._adapt(read.events, labels, source)
        else:
            scored = self._score(read.events, labels)
        self._dead_letters.add("Unscored", scored.rejected, stage="input")

        monitored = scored
        if job.labels:
            monitored = (scored, scored.labelled) | "EventsAndLabels" >> beam.Flatten()
            set_aside = partial(self._dead_letters.add, stage="labels")
            set_aside("UnreadLabels", read.bad_labels)
            set_aside("UnusableLabels", scored.rejected_labels)
            set_aside("UnmatchedLabels", scored.unmatched, is_due=earlier.left_unmatched)

        written = self._write(scored, earlier)
        reports = self._monitor(monitored, earlier)
        return with_outputs(reports, scored=written, dead_letters=self._dead_letters.write(job))

    def _source(self) -> StreamSource:
        job = self._job
        event_fields = [*self._input_names, *self._number_names, *job.watch]
        if job.labels:
            event_fields += job.id_columns
        decoder = partial(Decoder, timestamp=job.timestamp, **DateOrder.pick(job).as_dict())
        events = job.addresses["input"]
        distinct_fields = tuple(dict.fromkeys(event_fields))
        decoders = {
            events: decoder(fields=distinct_fields, added=self._added_names, issued=job.issued)
        }
        if job.labels:
            label_fields = (*job.id_columns, job.label)
            decoders[job.addresses["labels"]] = decoder(
                fields=label_fields, is_labels=True, needs_time=job.joins_by_time(job.timestamp)
            )
        longest_period = job.adapt_arguments().schedule().longest_window if job.adapt else 0
        reading = Reading(
            poll=self._poll,
            calibrator_id=partial(_current_id, self._followed),
            reach=self._open_for + longest_period + parse_delay(job.label_delay),
            saved=self._old.positions,
        )
        return events.read(decoders, job, reading)

    def _read(self, begin: beam.pvalue.PBegin, source: StreamSource) -> beam.pvalue.DoOutputsTuple:
        addresses = self._job.addresses
        sort = sort_messages(
            source_sets_watermark=addresses["input"].SETS_WATERMARK,
            note_event=addresses["reports"].note_event,
        )
        read = begin | "Read" >> source.read | "Sort" >> sort
        # Without the type, Beam pickles each table to learn its size.
        read.events.element_type = pa.Table
        read.labels.element_type = pa.Table
        self._dead_letters.add("Unread", read.bad_events, stage="input")
        return read

    def _adapt(
        self, events: beam.PCollection, labels: beam.PCollection | None, source: StreamSource
    ) -> beam.PCollection:
        job = self._job
        arguments = job.adapt_arguments().as_dict() | self._pace.as_dict()
        if job.state:
            arguments["state"] = storage.absolute(job.state)
        elif source.group:
            arguments["state"] = f"{self._calibrator_path}.adaptive/{quote(source.group, safe='')}"
        step = AdaptIntervals(self._followed, labels=labels, **arguments)
        timing = JobTiming(reach=self._open_for, max_delay=parse_delay(job.max_delay))
        return events | "Adapt" >> in_streaming_job(step, timing)

    def _score(self, events: beam.PCollection, labels: beam.PCollection | None) -> beam.PCollection:
        """With the outputs that `AdaptIntervals` has."""
        job = self._job
        predict = PredictIntervals(self._followed, **PredictArguments.pick(job).as_dict())
        scored = events | "Score" >> predict
        if labels is None:
            return scored
        monitored_names = [job.prefix + name for name in SCORED_COLUMNS]
        copies = scored | "Join" >> LabelledCopies(
            labels,
            horizon=parse_delay(job.horizon),
            key=IdColumn.pick(job),
            label=job,
            timestamp=job.timestamp,
            pace=self._pace,
            times=DateOrder.pick(job),
            keep=[*self._input_names, *monitored_names],
            keep_of_labels=[MESSAGE, REPLAYED],
            carry=[REPLAYED],
        )
        return with_outputs(
            scored, labelled=copies, rejected_labels=copies.rejected, unmatched=copies.unmatched
        )

    def _write(self, scored: beam.PCollection, earlier: EarlierJob) -> beam.PCollection:
        """Gives the scored tables that were this job's to write."""
        job = self._job
        unwritten = scored | "NotReplayed" >> beam.FlatMap(earlier.left_unwritten)
        unsent = (
            unwritten
            | "EncodeScored" >> beam.Map(encode_scored, self._added_names, job.timestamp)
            | "WriteScored" >> job.addresses["output"].write(job, self._windows.end_to_end)
        )
        self._dead_letters.add("UnsentEvents", unsent, stage="output")
        return unwritten

    def _monitor(self, tables: beam.PCollection, earlier: EarlierJob) -> beam.PCollection:
        job = self._job
        by_window_state = beam.FlatMap(earlier.in_open_windows).with_outputs("late", main="open")
        rows = tables | "InOpenWindows" >> by_window_state
        rows.open.element_type = pa.Table
        found = rows.open | "Monitor" >> resuming(self._monitor_step(), self._old.detectors)

        late = found.late | "LateRows" >> beam.FlatMap(_late_rows)
        late_for_earlier = rows.late | "RowsLateForEarlierJob" >> beam.FlatMap(_late_rows)
        self._dead_letters.add("Unmonitored", found.rejected, stage="monitor")
        self._dead_letters.add("Late", late, stage="monitor")
        self._dead_letters.add("LateForEarlierJob", late_for_earlier, stage="monitor")

        reports = found | "OpenReports" >> beam.FlatMap(earlier.open_reports)
        # Not flattened: a shuffle could let an early revision overtake a later one.
        sink = job.addresses["reports"]
        unsent_reports = reports | "WriteReports" >> sink.write_records(job)
        unsent_changes = found.change_points | "WriteChangePoints" >> sink.write_records(job)
        self._dead_letters.add("UnsentReports", unsent_reports, stage="reports")
        self._dead_letters.add("UnsentChangePoints", unsent_changes, stage="reports")
        return reports

    def _monitor_step(self) -> MonitorCoverage:
        job = self._job
        lateness = job.lateness
        if job.addresses["input"].SETS_WATERMARK:  # Its watermark cannot be made to trail.
            lateness += parse_delay(job.max_delay)
        return MonitorCoverage(
            self._calibrator_path,
            allowed_lateness=timedelta(microseconds=lateness),
            idle_timeout=job.idle_timeout,
            buckets=job.buckets,
            timestamp=job.timestamp,
            **DateOrder.pick(job).as_dict() | MonitorOptions.pick(job).as_dict(),
        )


def _current_id(followed: FollowedFile) -> str:
    return followed.current().id


def _late_rows(late: pa.Table | dict[str, Any]) -> list[Rejected]:
    rows = late.to_pylist() if isinstance(late, pa.Table) else [late]
    return [Rejected(row, _TOO_LATE) for row in rows]
