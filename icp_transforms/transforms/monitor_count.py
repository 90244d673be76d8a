"""The monitor's first step: rows become counts on the worker that holds them."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.metrics import Metrics
from apache_beam.utils.windowed_value import WindowedValue

from icp_transforms.core.calibrator import Calibrator
from icp_transforms.errors import IcpError
from icp_transforms.monitoring.counting import BatchCounter, Counted, FindCalibrator
from icp_transforms.monitoring.counts import Tally
from icp_transforms.monitoring.monitor import calibrators_by_id
from icp_transforms.monitoring.settings import MonitorSettings
from icp_transforms.transforms.arrow_coder import table_to_bytes
from icp_transforms.transforms.calibrator_source import CalibratorSource, resolve_calibrator
from icp_transforms.transforms.elements import fields_of
from icp_transforms.transforms.outputs import NAMESPACE
from icp_transforms.values.keys import rows_by_code
from icp_transforms.values.rows import Rejected, rows_at
from icp_transforms.values.times import EARLIEST, LATEST

_BATCH_ROWS = 8192
_WATERMARK = b"icp.watermark"


def with_watermark(table: Any, microseconds: int) -> Any:
    """Notes how far the source had come, so that rows that cannot be late need not be shuffled."""
    return table.replace_schema_metadata({_WATERMARK: str(microseconds)})


@dataclass
class Piece:
    """One batch's counts for one slice of time, by group ("" for none)."""

    start: int
    tallies: dict[str, Tally]
    size: int = 0
    rows: bytes | list[Any] | None = None  # in a stream, in case they turn out to be late


def resolve_calibrators(argument: Any) -> tuple[CalibratorSource, Any]:
    """As `resolve_calibrator`, and also for a list."""
    if isinstance(argument, list | tuple):
        return _Listed(argument), None
    return resolve_calibrator(argument)


class _Listed:
    def __init__(self, calibrators: Any) -> None:
        self._known = calibrators_by_id(calibrators)

    def current(self, side: Any) -> Calibrator | None:
        return self._known[None]

    def by_id(self, calibrator_id: str, side: Any) -> Calibrator | None:
        return self._known.get(calibrator_id)


class CountRows(beam.DoFn):
    """Counts a table at once, and single rows a batch at a time."""

    def __init__(
        self, settings: MonitorSettings, calibrators: CalibratorSource, keep_rows: bool
    ) -> None:
        self._settings = settings
        self._calibrators = calibrators
        self._keep_rows = keep_rows
        self._counter = BatchCounter(settings)

    def start_bundle(self) -> None:
        self._waiting: dict[Any, tuple[FindCalibrator, list[Any], list[Any]]] = {}

    def process(
        self,
        element: Any,
        side: Any,
        timestamp: Any = beam.DoFn.TimestampParam,
        window: Any = beam.DoFn.WindowParam,
    ) -> Iterator[Any]:
        if isinstance(element, pa.Table):
            if element.num_rows:
                lookup = partial(self._find, side)
                yield from self._count(element, lookup, [timestamp], window)
            return
        if window not in self._waiting:
            self._waiting[window] = (partial(self._find, side), [], [])
        find, elements, timestamps = self._waiting[window]
        elements.append(element)
        timestamps.append(timestamp)
        if len(elements) >= _BATCH_ROWS:
            del self._waiting[window]
            yield from self._count(elements, find, timestamps, window)

    def finish_bundle(self) -> Iterator[Any]:
        for window, (find, elements, timestamps) in self._waiting.items():
            yield from self._count(elements, find, timestamps, window)
        self._waiting = {}

    def _find(self, side: Any, name: str | None) -> Calibrator | None:
        source = self._calibrators
        return source.current(side) if name is None else source.by_id(name, side)

    def _count(
        self, elements: Any, find: FindCalibrator, timestamps: list[Any], window: Any
    ) -> Iterator[Any]:
        rows = elements if isinstance(elements, pa.Table) else list(map(fields_of, elements))
        times = None
        if self._settings.timestamp is None:
            times = np.broadcast_to([stamp.micros for stamp in timestamps], len(rows))
            if times.min() < EARLIEST or times.max() > LATEST:
                raise IcpError("the elements carry no event time: name a column with timestamp=")
        counted = self._counter.count(rows, find, times)
        Metrics.counter(NAMESPACE, "monitored_rows").inc(len(rows) - len(counted.reasons))
        Metrics.counter(NAMESPACE, "monitor_rejected_rows").inc(len(counted.reasons))

        earliest = min(timestamps)
        for piece in self._pieces(counted, elements):
            yield WindowedValue(piece, earliest, [window])
        positions = sorted(counted.reasons)
        for position, row in zip(positions, rows_at(elements, positions), strict=True):
            rejected = Rejected(row, counted.reasons[position])
            yield beam.pvalue.TaggedOutput("rejected", WindowedValue(rejected, earliest, [window]))

    def _pieces(self, counted: Counted, elements: Any) -> list[Piece]:
        by_start: dict[int, dict[str, Tally]] = defaultdict(dict)
        for (group, start), tally in counted.tallies.items():
            by_start[start][group or ""] = tally
        pieces = {start: Piece(start, tallies) for start, tallies in by_start.items()}
        if self._keep_rows:
            usable = np.delete(np.arange(len(elements)), list(counted.reasons))
            numbers, codes = np.unique(counted.slices[usable], return_inverse=True)
            for code, members in rows_by_code(codes):
                if piece := pieces.get(int(numbers[code]) * self._settings.schedule.slice):
                    piece.size = len(members)
                    if not isinstance(elements, pa.Table):
                        piece.rows = rows_at(elements, usable[members].tolist())
                    elif self._could_be_late(piece, elements):
                        piece.rows = table_to_bytes(elements.take(usable[members]))
        return list(pieces.values())

    def _could_be_late(self, piece: Piece, table: Any) -> bool:
        watermark = (table.schema.metadata or {}).get(_WATERMARK)
        # A runner's timers are a millisecond coarse.
        return (
            not watermark or self._settings.schedule.last_end(piece.start) <= int(watermark) + 1000
        )
