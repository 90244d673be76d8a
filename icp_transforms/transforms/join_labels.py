"""`JoinLabels`: matches a stream of labels to a stream of scored events."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import apache_beam as beam
from apache_beam.coders import PickleCoder
from apache_beam.metrics import Metrics
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from icp_transforms.transforms.elements import fields_of
from icp_transforms.transforms.outputs import NAMESPACE, with_outputs
from icp_transforms.transforms.prism import keep_bundles_whole
from icp_transforms.values.durations import parse_duration
from icp_transforms.values.keys import group_key
from icp_transforms.values.numbers import parse_number
from icp_transforms.values.rows import Rejected

_Keyed = tuple[str, Any]


class JoinLabels(beam.PTransform):
    """Passes each event on at once, and follows it with a labelled copy when its label comes.

    The copy has the event's timestamp and `label_only=True`, so `MonitorCoverage` counts it in the
    event's window; give that an `allowed_lateness` of at least `horizon`. Both inputs are rows in
    the global window, stamped with event time. The first label of an id counts. The result's
    `.unmatched` holds the other labels and `.rejected` the unusable ones, each with the reason.

    Args:
        labels: A PCollection of rows with an id and a label.
        horizon: How far apart in event time a label and its event may be. State is kept that long.
        id: The field that joins them.
        label: The field that holds the label.
    """

    def __init__(
        self,
        labels: beam.PCollection,
        *,
        horizon: str | float | timedelta,
        id: str = "id",
        label: str = "label",
    ) -> None:
        super().__init__()
        self._labels, self._id, self._label = labels, id, label
        self._horizon = parse_duration(horizon)

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        keep_bundles_whole(rows.pipeline)
        names = self._id, self._label
        events = rows | "AsDicts" >> beam.Map(lambda row: dict(fields_of(row)))
        waiting = events | "KeyEvents" >> beam.FlatMap(_key_event, *names).with_output_types(_Keyed)
        labels = self._labels | "KeyLabels" >> beam.FlatMap(_key_label, *names).with_outputs(
            "rejected", main="keyed"
        )
        labels.keyed.element_type = waiting.element_type
        matched = (
            (waiting, labels.keyed)
            | "Both" >> beam.Flatten()
            | "Match"
            >> beam.ParDo(_Match(self._label, self._horizon)).with_outputs(
                "unmatched", main="copies"
            )
        )
        joined = (events, matched.copies) | "EventsAndCopies" >> beam.Flatten()
        return with_outputs(joined, unmatched=matched.unmatched, rejected=labels.rejected)


def _key_event(row: Any, id: str, label: str) -> Iterator[Any]:
    key = group_key([row.get(id)])
    if key is not None and isinstance(parse_number(row.get(label)), str):
        yield key, ("event", row)


def _key_label(element: Any, id: str, label: str) -> Iterator[Any]:
    row = dict(fields_of(element))
    key, number = group_key([row.get(id)]), parse_number(row.get(label))
    if key is None or isinstance(number, str):
        Metrics.counter(NAMESPACE, "rejected_rows").inc()
        reason = f"{id} is null" if key is None else f"{label} {number}"
        yield TaggedOutput("rejected", Rejected(element, reason))
    else:
        yield key, ("label", row)


class _Match(beam.DoFn):
    """Holds an id's first "event" and first "label", each as (microseconds, row)."""

    HELD = ReadModifyWriteStateSpec("held", PickleCoder())
    EXPIRY = TimerSpec("expiry", TimeDomain.WATERMARK)
    _HELD = beam.DoFn.StateParam(HELD)
    _EXPIRY = beam.DoFn.TimerParam(EXPIRY)

    def __init__(self, label: str, horizon: int) -> None:
        self._label, self._horizon = label, horizon

    def process(
        self,
        element: _Keyed,
        timestamp: Any = beam.DoFn.TimestampParam,
        state: Any = _HELD,
        expiry: Any = _EXPIRY,
    ) -> Iterator[Any]:
        kind, row = element[1]
        held = state.read() or {}
        if kind in held:
            if kind == "label":
                yield _unmatched(row, "its id already has a label")
            return
        held[kind] = timestamp.micros, row
        state.write(held)
        if len(held) == 1:
            expiry.set(Timestamp(micros=timestamp.micros + self._horizon))
            return
        (event_time, event), (label_time, label) = held["event"], held["label"]
        if abs(label_time - event_time) > self._horizon:
            yield _unmatched(label, "the label's time is further from its event's than the horizon")
            return
        copy = {**event, self._label: parse_number(label[self._label]), "label_only": True}
        yield beam.window.TimestampedValue(copy, Timestamp(micros=event_time))

    @on_timer(EXPIRY)
    def expire(self, state: Any = _HELD) -> Iterator[Any]:
        held = state.read() or {}
        state.clear()
        if list(held) == ["label"]:
            yield _unmatched(held["label"][1], "no event with its id came within the horizon")


def _unmatched(row: Any, reason: str) -> TaggedOutput:
    Metrics.counter(NAMESPACE, "unmatched_labels").inc()
    return TaggedOutput("unmatched", Rejected(row, reason))
