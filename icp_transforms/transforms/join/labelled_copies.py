"""Joins labels to events in event time, and gives a labelled copy of each event that gets one.

A key for each id would cost a round trip to the runner for each row. So ids share a few buckets,
and each bucket works on whole tables.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import apache_beam as beam
import numpy as np
import pyarrow as pa

from icp_transforms.core.labels.buckets import hash_keys
from icp_transforms.core.labels.held import IS_LABELLED, KEY, TIME, VALUE, concatenate
from icp_transforms.core.labels.matching import NO_TIME, NOTHING, JoinSide, Matches, Outcome
from icp_transforms.options.buckets import JoinPace
from icp_transforms.options.columns import IdColumn, LabelColumn
from icp_transforms.options.reading import DateOrder
from icp_transforms.transforms.common.outputs import REJECTED, with_outputs
from icp_transforms.transforms.join.bounded import MatchWholeBuckets
from icp_transforms.transforms.join.bucket_rows import (
    Arrivals,
    BucketRows,
    EventsToBuckets,
    KeyedBucketRows,
    LabelsToBuckets,
)
from icp_transforms.transforms.join.columns import UNMATCHED, JoinColumns
from icp_transforms.transforms.join.copies import JoinOutputs
from icp_transforms.transforms.join.stream import match_in_buckets
from icp_transforms.transforms.join.ticks import Ticks
from icp_transforms.transforms.state.buckets import Buckets
from icp_transforms.transforms.state.runner_needs import is_streaming, prepare_runner
from icp_transforms.values.schedule import Schedule

_STREAM_BUCKETS = 16  # Each costs its own timers, so a stream has few.
_BOUNDED_BUCKETS = 256  # Each must fit in memory, so a bounded join has many.
_NO_ROWS = pa.schema(
    {KEY: pa.string(), TIME: pa.int64(), VALUE: pa.float64(), IS_LABELLED: pa.bool_()}
).empty_table()


class LabelledCopies(beam.PTransform):
    """Gives a copy of each event that gets a label, with that label and `label_only=True`.

    Takes single rows or tables, and a copy has its event's form. `.unmatched` holds the labels that
    were not used and `.rejected` the unusable ones.

    Args:
        labels: Rows or tables with an id and a label.
        horizon: How far apart a label and its event may be, in microseconds.
        key: The fields that join them.
        label: The field that holds the label.
        timestamp: The field with a row's time. A row without one has its element's time.
        pace: The number of buckets, and the windows that the copies must be in time for.
        periods: Those of the adaptation which they must be in time for.
        times: How times are written.
        keep: The columns that the copy of a table has besides its id and time. They are the state,
            so name few. None keeps all.
        keep_of_labels: Likewise for the labels, whose columns show in `.unmatched`.
        carry: Which of those go on the copy too.
        label_time: A column for the copy of a table, with its label's time in microseconds.
    """

    def __init__(
        self,
        labels: beam.PCollection,
        *,
        horizon: int,
        key: IdColumn,
        label: LabelColumn,
        timestamp: str | None,
        pace: JoinPace,
        times: DateOrder,
        periods: Schedule | None = None,
        keep: Sequence[str] | None = None,
        keep_of_labels: Sequence[str] | None = (),
        carry: Sequence[str] = (),
        label_time: str | None = None,
    ) -> None:
        super().__init__()
        self._labels = labels
        self._keep = keep
        self._keep_of_labels = keep_of_labels
        self._event_columns = JoinColumns.of(key, label, timestamp, times)
        self._label_columns = JoinColumns.of(key, label, timestamp, times)
        self._ticks = Ticks(horizon, windows=pace.windows(), periods=periods)
        self._stream_buckets = Buckets(_STREAM_BUCKETS, pace.buckets)
        self._outputs = JoinOutputs(self._event_columns, tuple(carry), label_time)

    def expand(self, events: beam.PCollection) -> beam.PCollection:
        """Flink finds a step's saved state by its label, so the labels here must not change."""
        streaming = is_streaming(events, self._labels)
        buckets = self._stream_buckets if streaming else Buckets(_BOUNDED_BUCKETS)

        to_buckets = EventsToBuckets(self._event_columns, self._keep, self._ticks, buckets.number)
        bucket_events = beam.ParDo(to_buckets).with_output_types(KeyedBucketRows)
        event_rows = in_global_window(events, "Events") | "BucketEvents" >> bucket_events

        bucket_labels = beam.ParDo(
            LabelsToBuckets(self._label_columns, self._keep_of_labels, self._ticks, buckets.number)
        ).with_outputs(REJECTED, main="rows")
        labels = in_global_window(self._labels, "Labels") | "BucketLabels" >> bucket_labels
        labels.rows.element_type = event_rows.element_type

        both = (event_rows, labels.rows) | buckets.label("Both") >> beam.Flatten()
        if streaming:
            prepare_runner(events.pipeline)
            match = match_in_buckets(self._ticks, self._outputs)
            matched = both | buckets.label("Match") >> match.with_outputs(UNMATCHED, main="copies")
            copies = with_outputs(matched.copies, unmatched=matched[UNMATCHED])
        else:
            open_bucket = partial(_CopyingBucket, outputs=self._outputs)
            copies = both | MatchWholeBuckets(open_bucket, horizon=self._ticks.horizon)
        if events.element_type is pa.Table:
            copies.element_type = pa.Table
        return with_outputs(copies, rejected=labels[REJECTED])


def in_global_window(rows: beam.PCollection, name: str) -> beam.PCollection:
    if rows.windowing.is_default():
        return rows
    return rows | f"Unwindow{name}" >> beam.WindowInto(beam.window.GlobalWindows())


class _CopyingBucket:
    """A `WholeBucket` that gives a copy of each event that gets a label.

    Its outputs are in the order of their ids' hashes, as those of a stream's bucket are.
    """

    def __init__(self, all_rows: Iterable[BucketRows], outputs: JoinOutputs) -> None:
        arrivals = Arrivals.decode(encoded_table for _, encoded_table in all_rows)
        self._outputs = outputs
        self._event_rows = concatenate(arrivals.events or [_NO_ROWS])
        label_rows = concatenate(arrivals.labels or [_NO_ROWS])
        self._label_rows = label_rows.take(_hash_order(label_rows[KEY]))
        # Of an event's own label, only the fact has come along.
        own_labels = np.where(self._event_rows[IS_LABELLED].to_numpy(), 0.0, np.nan)
        self.events = _join_side(self._event_rows, own_labels)
        self.labels = _join_side(self._label_rows, self._label_rows[VALUE].to_numpy())

    def outputs(self, matches: Matches) -> Iterator[object]:
        labelled = np.flatnonzero(matches.label_of_event != NOTHING)
        labelled = labelled[_hash_order(self.events.keys.take(labelled))]
        events = self._event_rows.take(labelled)
        their_labels = self._label_rows.take(matches.label_of_event[labelled])
        yield from self._outputs.copies(events, their_labels, watermark=NO_TIME)
        unused = np.flatnonzero(matches.outcomes != Outcome.MATCHED)
        yield from self._outputs.unused_labels(
            self._label_rows.take(unused), matches.outcomes[unused]
        )


def _join_side(rows: pa.Table, values: np.ndarray) -> JoinSide:
    return JoinSide(rows[KEY], rows[TIME].to_numpy(), values)


def _hash_order(keys: pa.ChunkedArray) -> np.ndarray:
    return np.argsort(hash_keys(keys), kind="stable")
