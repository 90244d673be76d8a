"""The streaming job: JSON events in; intervals, reports and dead letters out."""

import os
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.metrics import Metrics
from apache_beam.pvalue import TaggedOutput
from apache_beam.utils.timestamp import Timestamp

from icp_transforms.core.calibrator import Calibrator
from icp_transforms.io.connectors.connector import PollFeed
from icp_transforms.io.connectors.decoding import MESSAGE, Decoded, Decoder
from icp_transforms.io.connectors.encoding import Outgoing, encode_dead_letter, encode_scored
from icp_transforms.jobs.stream_settings import StreamJob
from icp_transforms.monitoring.batches import LABEL_ONLY, SCORED_COLUMNS
from icp_transforms.options.intervals import IntervalOptions, PredictArguments
from icp_transforms.options.monitor import MonitorOptions
from icp_transforms.transforms.followed_file import FollowedFile
from icp_transforms.transforms.join_labels import JoinLabels
from icp_transforms.transforms.monitor import MonitorCoverage
from icp_transforms.transforms.monitor_count import with_watermark
from icp_transforms.transforms.outputs import NAMESPACE, with_outputs
from icp_transforms.transforms.predict import PredictIntervals
from icp_transforms.values.durations import parse_delay, parse_duration

_DAY = parse_duration("1d")
_TOO_LATE = "its windows had closed: raise max_delay or allowed_lateness"


class Stream(beam.PTransform):
    """The whole job. Gives the reports, with `.scored` and `.dead_letters`.

    Flink finds a step's saved state by its label, so the labels here must not change.
    """

    def __init__(self, job: StreamJob, calibrator: Calibrator, poll: PollFeed) -> None:
        super().__init__()
        self._job, self._poll = job, poll
        path = job.calibrator
        self._calibrator = path if "://" in path else os.path.abspath(path)
        self._group_by = calibrator.group_by
        columns = IntervalOptions.pick(job).columns()
        self._added = tuple(job.prefix + name for name in columns)

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        job = self._job
        sort = beam.FlatMap(_sort, not job.addresses["input"].HAS_OWN_CLOCK)
        read = self._read(begin) | "Sort" >> sort.with_outputs(
            "labels", "bad_events", "bad_labels", main="events"
        )
        read.events.element_type = pa.Table  # or Beam pickles each one to learn its size
        refresh = parse_duration(job.refresh) / 1e6 if job.refresh else None
        scored = read.events | "Score" >> PredictIntervals(
            FollowedFile(self._calibrator, refresh, self._group_by),
            **PredictArguments.pick(job).as_dict(),
        )
        (
            scored
            | "EncodeScored" >> beam.Map(encode_scored, self._added, job.timestamp)
            | "WriteScored" >> job.addresses["output"].write(job, parse_duration(job.window))
        )

        set_aside = {"Unread": ("input", read.bad_events), "Unscored": ("input", scored.rejected)}
        watched = scored
        if job.labels:
            copies = self._join(scored, read.labels)
            tables = scored | "AnyElement" >> beam.Map(lambda table: table).with_output_types(Any)
            watched = (tables, copies) | "EventsAndLabels" >> beam.Flatten()
            set_aside["UnreadLabels"] = "labels", read.bad_labels
            set_aside["UnusableLabels"] = "labels", copies.rejected
            set_aside["UnmatchedLabels"] = "labels", copies.unmatched
        reports = watched | "Monitor" >> self._monitor()
        # Not flattened: a shuffle could let an early revision overtake a later one.
        for name, records in (("Reports", reports), ("ChangePoints", reports.change_points)):
            records | f"Write{name}" >> job.addresses["reports"].write_records(job)
        set_aside["Unmonitored"] = "monitor", reports.rejected
        set_aside["Late"] = "monitor", reports.late | "LateRows" >> beam.FlatMap(_late_rows)

        letters = [
            rows | f"Encode{name}" >> beam.Map(_dead_letter, stage)
            for name, (stage, rows) in set_aside.items()
        ] | "DeadLetters" >> beam.Flatten()
        letters | "WriteDeadLetters" >> job.addresses["dead_letters"].write(job, _DAY)
        return with_outputs(reports, scored=scored, dead_letters=letters)

    def _read(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        job = self._job
        ids = [job.id] if job.labels else []
        fields = tuple(dict.fromkeys([job.prediction, job.label, *ids, *self._group_by]))
        decoders = {
            job.addresses["input"]: Decoder(fields, job.timestamp, job.date_order, self._added)
        }
        if job.labels:
            decoders[job.addresses["labels"]] = Decoder(
                (job.id, job.label), job.timestamp, job.date_order, is_labels=True
            )
        return begin | "Read" >> job.addresses["input"].read(decoders, job, self._poll)

    def _join(self, scored: beam.PCollection, labels: beam.PCollection) -> beam.PCollection:
        """The labelled copies alone: the events reach the monitor as tables, which is faster."""
        job = self._job
        served = [job.prefix + name for name in SCORED_COLUMNS]
        held = [job.id, job.timestamp, job.prediction, job.label, *served, *self._group_by]
        events = scored | "EventRows" >> beam.FlatMap(_timed_rows, held, job.timestamp)
        label_fields = [job.id, job.label, MESSAGE]
        labels = labels | "LabelRows" >> beam.FlatMap(_timed_rows, label_fields, job.timestamp)
        joined = events | "Join" >> JoinLabels(
            labels, horizon=job.horizon or 0, id=job.id, label=job.label
        )
        copies = joined | "Copies" >> beam.Filter(lambda row: LABEL_ONLY in row)
        copies.element_type = beam.typehints.Any
        return with_outputs(copies, rejected=joined.rejected, unmatched=joined.unmatched)

    def _monitor(self) -> MonitorCoverage:
        job, lateness = self._job, self._job.lateness
        if job.addresses["input"].HAS_OWN_CLOCK:
            lateness += parse_delay(job.max_delay)
        return MonitorCoverage(
            self._calibrator,
            allowed_lateness=timedelta(microseconds=lateness),
            timestamp=job.timestamp,
            **MonitorOptions.pick(job).as_dict(),
        )


def _sort(
    batch: Decoded, is_polled: bool, time: Timestamp = beam.DoFn.TimestampParam
) -> Iterator[Any]:
    if batch.table.num_rows:
        table = with_watermark(batch.table, time.micros) if is_polled else batch.table
        yield TaggedOutput("labels", table) if batch.is_labels else table
    tag = "bad_labels" if batch.is_labels else "bad_events"
    yield from (TaggedOutput(tag, rejected) for rejected in batch.rejected)


def _timed_rows(table: pa.Table, fields: list[str], timestamp: str) -> Iterator[Any]:
    rows = table.select(list(dict.fromkeys(fields))).to_pylist()
    for row, micros in zip(rows, table[timestamp].cast(pa.int64()).to_pylist(), strict=True):
        yield beam.window.TimestampedValue(row, Timestamp(micros=micros))


def _late_rows(late: Any) -> list[tuple[Any, str]]:
    return [
        (row, _TOO_LATE) for row in (late.to_pylist() if isinstance(late, pa.Table) else [late])
    ]


def _dead_letter(rejected: tuple[Any, str], stage: str) -> Outgoing:
    Metrics.counter(NAMESPACE, "dead_letters").inc()
    return encode_dead_letter(rejected[0], rejected[1], stage)
