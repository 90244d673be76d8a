"""The monitor's first step: rows become counts on the worker that holds them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.timestamp import Timestamp

from icp_transforms.core.monitor.counting.batch_counter import ROWS_AT_ONCE, BatchCounter, Counted
from icp_transforms.core.monitor.counts.counts import Counts
from icp_transforms.core.monitor.counts.watched import Watch
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.memory.baseline_source import in_baseline
from icp_transforms.transforms.common.batcher import Batcher, ElementBatch
from icp_transforms.transforms.common.calibrator_source import CalibratorSource, SideInput
from icp_transforms.transforms.common.counters import increase
from icp_transforms.transforms.common.outputs import stamped
from icp_transforms.transforms.common.watermark_note import noted_watermark
from icp_transforms.transforms.monitor.calibrators import finder
from icp_transforms.transforms.state.timers import MILLISECOND
from icp_transforms.values.keys import positions_by_value
from icp_transforms.values.rows import Rejected, rows_at
from icp_transforms.values.table_bytes import table_to_bytes


@dataclass
class SliceCounts:
    """One batch's counts for one slice of time.

    Attributes:
        start: The slice's, in microseconds.
        counts: The sums over the batch's rows in that slice.
        size: How many rows those are.
        rows: The rows themselves, as a table's bytes or as elements, in case they prove to be
            late. None if they cannot be.
    """

    start: int
    counts: Counts
    size: int = 0
    rows: bytes | list[Any] | None = None


class CountRows(beam.DoFn):
    """Gives the `Counts` of each batch of rows, and "rejected"."""

    in_baseline = False

    def __init__(self, settings: MonitorSettings, calibrators: CalibratorSource) -> None:
        self._settings = settings
        self._calibrators = calibrators
        self._counter = BatchCounter(settings)

    def start_bundle(self) -> None:
        self._batcher = Batcher(self._count_in_pieces, self._note_rejected)

    def process(
        self,
        element: Any,
        side_input: SideInput,
        watch: Watch | None,
        stamp: Timestamp = beam.DoFn.TimestampParam,
        window: BoundedWindow = beam.DoFn.WindowParam,
    ) -> Iterable[Any]:
        return self._batcher.add(element, stamp, window, (side_input, watch))

    def finish_bundle(self) -> Iterator[Any]:
        return self._batcher.flush()

    def _count_in_pieces(self, batch: ElementBatch) -> Iterator[object]:
        if not isinstance(batch.rows, pa.Table):
            yield from self._count(batch)
            return
        for first in range(0, len(batch.rows), ROWS_AT_ONCE):
            piece = batch.rows.slice(first, ROWS_AT_ONCE)
            yield from self._count(replace(batch, rows=piece, originals=piece))

    def _count(self, batch: ElementBatch) -> Iterator[object]:
        side_input, watch = batch.side_inputs
        if watch and self.in_baseline:
            watch = watch.for_baseline()
        find = finder(self._calibrators, side_input)
        counted = self._counter.count(batch.rows, find, self._element_times(batch), watch)
        rejected = batch.rejected_by(counted.batch)
        if not self.in_baseline:
            increase("monitored_rows", len(batch.rows) - len(rejected))
            increase("monitor_rejected_rows", 0)  # so that it shows, also with none
        for output in self._outputs(counted, batch.originals):
            yield stamped(output, batch.earliest, batch.window)
        yield from batch.set_aside(map(self._note_rejected, rejected))

    def _element_times(self, batch: ElementBatch) -> np.ndarray | None:
        """The rows' times, unless they are to be read from a column."""
        column = self._settings.timestamp
        if column is None:
            return batch.event_times()
        if not isinstance(batch.rows, pa.Table):
            # The element's own time shows whether a simulation's 2000 is a year or a second.
            self._counter.times.compare(batch.rows[0].get(column), int(batch.stamps[0]))
        return None

    def _note_rejected(self, rejected: Rejected) -> Rejected:
        if self.in_baseline:
            return in_baseline(rejected)
        increase("monitor_rejected_rows")
        return rejected

    def _outputs(self, counted: Counted, elements: pa.Table | list[Any]) -> Iterator[object]:
        yield counted.counts


class CountStreamRows(CountRows):
    """Gives the counts slice by slice, with the rows that could turn out to be late."""

    def __init__(
        self, settings: MonitorSettings, calibrators: CalibratorSource, lateness: int
    ) -> None:
        super().__init__(settings, calibrators)
        self._lateness = lateness

    def _outputs(self, counted: Counted, elements: pa.Table | list[Any]) -> Iterator[SliceCounts]:
        usable = np.flatnonzero(counted.batch.usable())
        row_slices = self._settings.schedule.slice_start(counted.batch.scored.times[usable])
        for start, members in positions_by_value(row_slices):
            counts = counted.counts
            if len(members) < len(usable):
                counts = counts.take(counts.starts == start)
            if len(counts):
                rows = self._rows_that_could_be_late(elements, usable[members], start)
                yield SliceCounts(start, counts, len(members), rows)

    def _rows_that_could_be_late(
        self, elements: pa.Table | list[Any], positions: np.ndarray, slice_start: int
    ) -> bytes | list[Any] | None:
        """Those at the positions, unless their table's note shows that they are in time."""
        if not isinstance(elements, pa.Table):
            return rows_at(elements, positions.tolist())
        watermark = noted_watermark(elements)
        closes = self._settings.schedule.last_end(slice_start) + self._lateness
        if watermark is not None and watermark + MILLISECOND < closes:
            return None
        return table_to_bytes(elements.take(positions))
