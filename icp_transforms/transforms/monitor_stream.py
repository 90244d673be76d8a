"""The monitor's windows over an unbounded input, kept with state and timers.

Beam's own windows drop late data without a trace and copy each element into every sliding window.
Here rows travel only as far as one of many gates, which turns back the late ones; a group's key
then gets one small record a batch.
"""

import random
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.coders import PickleCoder, VarIntCoder
from apache_beam.metrics import Metrics
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from icp_transforms.monitoring.change_points import ChangeFinder
from icp_transforms.monitoring.counts import factorize
from icp_transforms.monitoring.judge import Judge
from icp_transforms.monitoring.schedule import Schedule
from icp_transforms.monitoring.settings import MonitorSettings
from icp_transforms.monitoring.timeline import Timeline
from icp_transforms.transforms.arrow_coder import table_from_bytes
from icp_transforms.transforms.monitor_count import SliceCounts
from icp_transforms.transforms.outputs import NAMESPACE
from icp_transforms.transforms.prism import keep_bundles_whole
from icp_transforms.values.keys import rows_by_code
from icp_transforms.values.times import iso_time

_GATES = 32
_REMEMBERED_SLICES = 4096


def report_stream(
    pieces: beam.PCollection, settings: MonitorSettings, lateness: int, judge: Judge
) -> tuple[beam.PCollection, beam.PCollection, beam.PCollection]:
    """Gives (counts, revisions) of due windows, change points and late rows."""
    keep_bundles_whole(pieces.pipeline)
    gated = (
        pieces
        | "ByGate" >> beam.ParDo(_ToGates()).with_output_types(tuple[int, Any])
        | "Gate"
        >> beam.ParDo(_TurnBackLateRows(settings.schedule, lateness)).with_outputs(
            "late", main="on_time"
        )
    )
    windows = (
        gated.on_time
        | "ByGroup" >> beam.FlatMap(_by_group).with_output_types(tuple[str, Any])
        | "Windows"
        >> beam.ParDo(_Windows(settings, lateness, judge)).with_outputs(
            "late", "changes", main="due"
        )
    )
    late = (gated.late, windows.late) | "Late" >> beam.Flatten()
    return windows.due, windows.changes, late


def _by_group(piece: SliceCounts) -> Iterator[tuple[str, Any]]:
    assert piece.counts is not None
    codes, groups = factorize(piece.counts.groups)
    for code, records in rows_by_code(codes):
        yield groups[code], (piece.start, piece.counts.take(records))


def _wake_at(timer: Any, time: int) -> None:
    # A timer fires once the watermark has passed it, and runners keep it to the millisecond.
    timer.set(Timestamp(micros=(time - 1) // 1000 * 1000), dynamic_timer_tag=str(time))


class _ToGates(beam.DoFn):
    def setup(self) -> None:
        self._announced: set[int] = set()

    def start_bundle(self) -> None:
        self._new: set[int] = set()

    def process(self, piece: SliceCounts) -> Iterator[tuple[int, Any]]:
        if piece.start not in self._announced and piece.start not in self._new:
            # A DoFn learns the watermark from its timers alone, so every gate must set this one.
            self._new.add(piece.start)
            yield from ((gate, SliceCounts(piece.start, None)) for gate in range(_GATES))
        yield random.randrange(_GATES), piece

    def finish_bundle(self) -> None:
        if len(self._announced) > _REMEMBERED_SLICES:
            self._announced.clear()
        self._announced |= self._new


class _TurnBackLateRows(beam.DoFn):
    CLOCK = ReadModifyWriteStateSpec("clock", VarIntCoder())
    CLOSE = TimerSpec("close", TimeDomain.WATERMARK)

    def __init__(self, schedule: Schedule, lateness: int) -> None:
        self._schedule = schedule
        self._lateness = lateness

    def process(
        self,
        element: tuple[int, Any],
        clock: Any = beam.DoFn.StateParam(CLOCK),  # noqa: B008
        close: Any = beam.DoFn.TimerParam(CLOSE),  # noqa: B008
    ) -> Iterator[Any]:
        piece, now = element[1], clock.read()
        closes = self._schedule.last_end(piece.start) + self._lateness
        is_open = now is None or closes > now
        if piece.counts is None:
            if is_open:
                _wake_at(close, closes)
        elif is_open or piece.rows is None:
            yield SliceCounts(piece.start, piece.counts)
        else:
            Metrics.counter(NAMESPACE, "late_rows").inc(piece.size)
            rows = [table_from_bytes(piece.rows)] if isinstance(piece.rows, bytes) else piece.rows
            yield from (TaggedOutput("late", row) for row in rows)

    @on_timer(CLOSE)
    def close(
        self,
        time: Any = beam.DoFn.DynamicTimerTagParam,
        clock: Any = beam.DoFn.StateParam(CLOCK),  # noqa: B008
    ) -> None:
        now = clock.read()
        clock.write(int(time) if now is None else max(now, int(time)))


class _Windows(beam.DoFn):
    TIMELINE = ReadModifyWriteStateSpec("timeline", PickleCoder())
    DUE = TimerSpec("due", TimeDomain.WATERMARK)

    def __init__(self, settings: MonitorSettings, lateness: int, judge: Judge) -> None:
        self._settings = settings
        self._judge = judge
        self._lateness = lateness

    def process(
        self,
        element: tuple[str, Any],
        state: Any = beam.DoFn.StateParam(TIMELINE),  # noqa: B008
        due: Any = beam.DoFn.TimerParam(DUE),  # noqa: B008
    ) -> Iterator[Any]:
        group, (start, counts) = element
        timeline = state.read()
        if timeline is None:
            changes = ChangeFinder(group or None, self._settings.change_detector)
            timeline = Timeline(self._settings.schedule, self._lateness, changes)
        if timeline.is_too_late(start):
            # The windows closed between the gate and here, where only the rows' counts are left.
            events, labelled = int(counts.events.sum()), int(counts.labelled.sum())
            Metrics.counter(NAMESPACE, "late_rows").inc(max(events, labelled))
            summary = {"period_start": iso_time(start), "group": group or None}
            yield TaggedOutput("late", summary | {"events": events, "labelled": labelled})
            return
        for time in timeline.add(start, counts):
            _wake_at(due, time)
        state.write(timeline)

    @on_timer(DUE)
    def report(
        self,
        time: Any = beam.DoFn.DynamicTimerTagParam,
        state: Any = beam.DoFn.StateParam(TIMELINE),  # noqa: B008
    ) -> Iterator[Any]:
        timeline = state.read()
        windows, change_points = timeline.advance(int(time), self._judge)
        state.write(timeline)
        yield from windows
        yield from (TaggedOutput("changes", point) for point in change_points)
