"""The monitor's windows over an unbounded input, kept with state and timers.

Beam's own windows drop late data without a trace and copy each element into every sliding window.
A key for each group would cost a round trip to the runner for each group in a batch. So groups
share a few buckets, and each bucket keeps a `Timeline`.
"""

import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import AsSingleton, TaggedOutput
from apache_beam.utils.timestamp import MAX_TIMESTAMP, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from icp_transforms.core.monitor.counts.counts import Counts, RunningSum, merge
from icp_transforms.core.monitor.judge import Judge
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.core.monitor.timeline import SavedDetectors, Timeline, wake_times
from icp_transforms.transforms.common.counters import increase
from icp_transforms.transforms.common.outputs import stamped
from icp_transforms.transforms.monitor.late import LATE, turn_back_late_rows
from icp_transforms.transforms.state.buckets import Buckets
from icp_transforms.transforms.state.coder import StateCoder
from icp_transforms.transforms.state.journal import Entry
from icp_transforms.transforms.state.keyed_step import Key, keyed_step
from icp_transforms.transforms.state.runner_needs import prepare_runner
from icp_transforms.transforms.state.timers import (
    HELD_BACK_SECONDS,
    wake_at,
    wake_if_silent,
    wake_soon,
)
from icp_transforms.values.keys import rows_by_code
from icp_transforms.values.times import iso_time

_DEFAULT_BUCKETS = 8
_HEARTBEATS_A_TIMEOUT = 10  # so that a few may be slow, and the stream still not seem idle
_CHANGES = "changes"
_ENTRY_CODER: StateCoder[Entry] = StateCoder("monitor windows", 2)
# A timer gets no side input, and may fire on another copy of the DoFn than the one that had it.
_side_judges: dict[str, Judge] = {}

_KeyedStep: Any = keyed_step(watermark_timer="due", wall_clock_timer="revise")


@dataclass(frozen=True)
class StreamSettings:
    """What only a stream's monitor needs.

    Attributes:
        lateness: How long after its end a window takes rows, in microseconds.
        idle_seconds: The silence after which open windows are reported, if they ever are.
        buckets: How many keys the groups are spread over, if not the default.
        saved: The change detectors of an earlier job, by group.
    """

    lateness: int
    idle_seconds: float | None = None
    buckets: int | None = None
    saved: Mapping[str, SavedDetectors] = field(default_factory=dict)


class BucketCounts(NamedTuple):
    """What a bucket is sent. It travels as a plain tuple, because a checkpoint may hold it."""

    new_slices: list[int]  # the starts of those that the bucket may not have timers for yet
    counts: bytes

    @property
    def is_heartbeat(self) -> bool:
        """Whether it only says that the stream is alive."""
        return not self.counts


def report_stream(
    slices: beam.PCollection,
    settings: MonitorSettings,
    stream: StreamSettings,
    judge: Judge | AsSingleton,
) -> tuple[beam.PCollection, beam.PCollection, beam.PCollection]:
    """Takes `SliceCounts`. Gives the windows that are `Due`, the change points and the late rows.

    Flink finds a step's saved state by its label, so the labels here must not change.
    """
    prepare_runner(slices.pipeline)
    buckets = Buckets(_DEFAULT_BUCKETS, stream.buckets)
    gated = turn_back_late_rows(slices, settings.schedule, stream.lateness, gates=buckets.number)

    def to_buckets() -> beam.PTransform:
        step = beam.ParDo(_ToBuckets(buckets.number, stream.idle_seconds))
        return step.with_output_types(tuple[int, tuple[list[int], bytes]])

    sure = gated.sure | "BucketSure" >> to_buckets()
    checked = gated.checked | "BucketChecked" >> to_buckets()
    on_time = (sure, checked) | buckets.label("OnTime") >> beam.Flatten()

    known_judge = None if isinstance(judge, AsSingleton) else judge
    keep_windows = beam.ParDo(_WindowsOfBucket(settings, stream, known_judge), judge)
    keep_windows = keep_windows.with_outputs(LATE, _CHANGES, main="due")
    windows = on_time | buckets.label("Windows") >> keep_windows
    late = (gated.late, windows[LATE]) | "Late" >> beam.Flatten()
    return windows.due, windows[_CHANGES], late


class _ToBuckets(beam.DoFn):
    """Sums a bundle's counts, and sends each bucket its part.

    The fits' references outweigh the counts, so they only go with what has not been sent lately.
    """

    def __init__(self, buckets: int, idle_seconds: float | None) -> None:
        self._buckets = buckets
        self._idle_seconds = idle_seconds

    def setup(self) -> None:
        self._sent: set[tuple[int, str, str]] = set()  # the start, group and fit of each record
        self._forget_sent_at = 0.0
        self._next_heartbeat_at = 0.0

    def start_bundle(self) -> None:
        self._sum = RunningSum()
        self._earliest = MAX_TIMESTAMP

    def process(self, counts: Counts, stamp: Timestamp = beam.DoFn.TimestampParam) -> None:
        self._sum.add(counts)
        self._earliest = min(self._earliest, stamp)

    def finish_bundle(self) -> Iterator[WindowedValue]:
        counts = self._sum.total()
        if not len(counts):
            return
        now = time.monotonic()
        if now >= self._forget_sent_at:  # which also mends a bundle that the runner dropped
            self._sent = set()
            self._forget_sent_at = now + HELD_BACK_SECONDS

        by_bucket = self._heartbeats(now)
        for bucket, records in rows_by_code(counts.buckets(self._buckets)):
            by_bucket[bucket] = self._for_bucket(counts.take(records))
        for bucket, bucket_counts in by_bucket.items():
            yield stamped((bucket, tuple(bucket_counts)), self._earliest.micros)

    def _heartbeats(self, now: float) -> dict[int, BucketCounts]:
        """Now and then one for every bucket, so that a quiet one knows the stream is not idle."""
        if not self._idle_seconds or now < self._next_heartbeat_at:
            return {}
        self._next_heartbeat_at = now + self._idle_seconds / _HEARTBEATS_A_TIMEOUT
        return dict.fromkeys(range(self._buckets), BucketCounts(new_slices=[], counts=b""))

    def _for_bucket(self, counts: Counts) -> BucketCounts:
        records = set(zip(counts.starts.tolist(), counts.groups, counts.fits, strict=True))
        unsent = records - self._sent
        self._sent |= unsent
        references = {fit: counts.references[fit] for _, _, fit in unsent}
        new_slices = sorted({start for start, _, _ in unsent})
        return BucketCounts(new_slices, replace(counts, references=references).to_bytes())


class _WindowsOfBucket(_KeyedStep):
    """Reports a window when the watermark passes its end, and revises it by the wall clock.

    Args:
        judge: Scores slices for the change detectors. None if it comes as a side input.
    """

    def __init__(
        self, settings: MonitorSettings, stream: StreamSettings, judge: Judge | None
    ) -> None:
        self._settings = settings
        self._stream = stream
        self._judge = judge
        self._step_id = uuid.uuid4().hex

    def receive(self, key: Key, value: tuple[list[int], bytes], side_input: Judge) -> None:
        received = BucketCounts(*value)
        if self._judge is None:
            _side_judges[self._step_id] = side_input
        for start in received.new_slices:
            for moment in wake_times(self._settings.schedule, self._stream.lateness, start):
                wake_at(key.watermark_timer, moment)
        if not received.is_heartbeat:
            key.inbox.add(received.counts)
            wake_soon(key.wall_clock_timer)
        if self._stream.idle_seconds:
            wake_if_silent(key.wall_clock_timer, self._stream.idle_seconds)

    def on_watermark(self, key: Key, watermark: int) -> list[object]:
        judge = self._judge or _side_judges.get(self._step_id)
        with self._timeline(key) as timeline:
            late = _take_in_inbox(key, timeline)
            windows, change_points = timeline.advance(watermark, judge)
        changes = [TaggedOutput(_CHANGES, point) for point in change_points]
        return [*late, *windows, *changes]

    def on_wall_clock(self, key: Key, tag: str) -> list[object]:
        is_idle = not tag
        with self._timeline(key) as timeline:
            late = _take_in_inbox(key, timeline)
            windows = timeline.report_open() if is_idle else timeline.revise()
        return [*late, *windows]

    def _timeline(self, key: Key) -> AbstractContextManager[Timeline]:
        def create() -> Timeline:
            return Timeline(
                self._settings.schedule,
                self._stream.lateness,
                self._settings.change_detector,
                self._stream.saved,
                reports_open=bool(self._stream.idle_seconds),
            )

        return key.kept(create, _ENTRY_CODER)


def _take_in_inbox(key: Key, timeline: Timeline) -> list[TaggedOutput]:
    """Adds the inbox's counts to the timeline. Gives the outputs for those that came too late."""
    parts = [Counts.from_bytes(data) for data in key.empty_inbox()]
    if not parts:
        return []
    too_late, too_early, window_ends = timeline.add(merge(parts))
    for end in window_ends:
        wake_at(key.watermark_timer, end)
    if len(too_early):
        key.inbox.add(too_early.to_bytes())
    return _as_late(too_late)


def _as_late(counts: Counts) -> list[TaggedOutput]:
    """All that is left of rows whose windows closed on their way here: how many they were."""
    events = counts.events
    labelled = counts.labelled
    increase("late_rows", int(np.maximum(events, labelled).sum()))
    outputs = []
    for record in range(len(counts)):
        summary = {
            "period_start": iso_time(int(counts.starts[record])),
            "group": counts.groups[record] or None,
            "events": int(events[record]),
            "labelled": int(labelled[record]),
        }
        outputs.append(TaggedOutput(LATE, summary))
    return outputs
