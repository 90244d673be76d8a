"""The job's first step after reading: it parts events, labels and what is neither."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.metrics import Metrics
from apache_beam.pvalue import TaggedOutput
from apache_beam.utils.timestamp import Timestamp

from icp_transforms.transforms.common.calibrator_source import SERVED_BY
from icp_transforms.transforms.common.counters import NAMESPACE, increase
from icp_transforms.transforms.common.watermark_note import with_watermark
from icp_transforms.transforms.connectors.decoding import REPLAYED, Decoded

_NOTE_SECONDS = 10  # between two notes that events are coming


def sort_messages(
    *, source_sets_watermark: bool, note_event: Callable[[], None]
) -> beam.PTransform:
    """Takes `Decoded` batches. Gives the tables `events` and `labels`, and the `Rejected` messages
    `bad_events` and `bad_labels`.

    Args:
        source_sets_watermark: If so, a batch's timestamp is not the watermark.
        note_event: Is called now and then while events are coming.
    """
    step = beam.ParDo(_Sort(source_sets_watermark, note_event))
    return step.with_outputs("labels", "bad_events", "bad_labels", main="events")


class _Sort(beam.DoFn):
    def __init__(self, source_sets_watermark: bool, note_event: Callable[[], None]) -> None:
        self._source_sets_watermark = source_sets_watermark
        self._note_event = note_event
        self._next_note_at = 0.0

    def process(self, batch: Decoded, stamp: Timestamp = beam.DoFn.TimestampParam) -> Iterator[Any]:
        usable_rows = batch.table.num_rows
        if usable_rows:
            table = self._with_notes(batch, stamp)
            yield TaggedOutput("labels", table) if batch.is_labels else table
        if batch.is_replayed:  # An earlier job has written its dead letters.
            increase("replayed_messages", usable_rows + len(batch.rejected))
            return
        tag = "bad_labels" if batch.is_labels else "bad_events"
        for rejected in batch.rejected:
            yield TaggedOutput(tag, rejected)
        if usable_rows and not batch.is_labels:
            self._note_now_and_then()

    def _with_notes(self, batch: Decoded, stamp: Timestamp) -> pa.Table:
        """The batch's table, with what later steps must know of how it was read."""
        is_replayed = pa.repeat(batch.is_replayed, batch.table.num_rows)
        table = batch.table.append_column(REPLAYED, is_replayed)
        if not self._source_sets_watermark:
            table = with_watermark(table, stamp.micros)
        if batch.calibrator_id:
            metadata = (table.schema.metadata or {}) | {SERVED_BY: batch.calibrator_id}
            table = table.replace_schema_metadata(metadata)
        return table

    def _note_now_and_then(self) -> None:
        now = time.time()
        if now >= self._next_note_at:
            self._next_note_at = now + _NOTE_SECONDS
            Metrics.gauge(NAMESPACE, "last_event_at").set(int(now))
            self._note_event()
