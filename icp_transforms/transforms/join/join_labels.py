"""`JoinLabels`: matches a stream of labels to a stream of scored events."""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import apache_beam as beam
import pyarrow as pa

from icp_transforms.errors import IcpError
from icp_transforms.options.buckets import JoinPace
from icp_transforms.options.columns import IdColumn, LabelColumn
from icp_transforms.options.reading import DateOrder
from icp_transforms.transforms.common.batcher import count_rejected
from icp_transforms.transforms.common.elements import Unpaired, fields_of
from icp_transforms.transforms.common.outputs import with_outputs
from icp_transforms.transforms.join.labelled_copies import LabelledCopies, in_global_window
from icp_transforms.transforms.state.step_ids import name_steps_by_label
from icp_transforms.values.durations import parse_duration
from icp_transforms.values.rows import Rejected

_REJECT_STRAYS = "RejectStrayEvents"


class JoinLabels(beam.PTransform):
    """Passes each event on at once, and follows it with a labelled copy when its label comes.

    The copy has the event's timestamp and `label_only=True`, so `MonitorCoverage` counts it in the
    event's window; give that an `allowed_lateness` of at least `horizon`. Both inputs are rows or
    Arrow tables in the global window, stamped with event time. A label belongs to the latest event
    of its id at or before it, or else to the first one after. Of an event's labels, the one at its
    very time counts, or else the earliest.

    The result's `.labelled` holds the copies alone, `.unmatched` the labels that were not used and
    `.rejected` the unusable ones, each with the reason. An element that is no row is rejected too.

    Args:
        labels: A PCollection of rows or tables with an id and a label.
        horizon: How far apart in event time a label and its event may be. State is kept that long.
        id: The field that joins them, or several.
        label: The field that holds the label.
        positive: As in `MonitorCoverage`, which needs it too. A copy has 1 or 0 for a word.
        timestamp: The field with each row's time, which tables usually need. A row without one has
            its element's time.
        issued: For forecasts, the field that says when each was made. `timestamp` is then the time
            that it is for, and a label goes to all the forecasts with its id and that very time.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        time_format: How times are written, where they could be read in two ways.
        time_zone: Such as "Europe/London", for local days and for times that have no zone.
        window: How often the windows that follow end, such as "1h". A stream then joins a backlog
            a window at a time, and not a minute at a time, which is far quicker.
        buckets: The most workers that share a stream's join; 16 unless given. Saved state fits
            only the number that it was saved with.

    Examples:
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     events = pipeline | "Events" >> beam.Create([{"id": "a", "prediction": 4.2}])
        ...     labels = pipeline | "Labels" >> beam.Create([{"id": "a", "label": 4.9}])
        ...     joined = events | JoinLabels(labels, horizon="6h")
        ...     _ = joined.labelled | beam.Map(print)
        {'id': 'a', 'prediction': 4.2, 'label': 4.9, 'label_only': True}
    """

    def __init__(
        self,
        labels: beam.PCollection,
        *,
        horizon: str | float | timedelta,
        id: str | Sequence[str] = "id",
        label: str = "label",
        positive: str | float | None = None,
        timestamp: str | None = None,
        issued: str | None = None,
        date_order: str | None = None,
        time_format: str | None = None,
        time_zone: str | None = None,
        window: str | float | timedelta | None = None,
        buckets: int | None = None,
    ) -> None:
        super().__init__()
        self._copies = LabelledCopies(
            labels,
            horizon=parse_duration(horizon),
            key=IdColumn.pick(locals()),
            label=LabelColumn.pick(locals()),
            timestamp=timestamp,
            times=DateOrder.pick(locals()),
            keep_of_labels=None,
            pace=JoinPace.pick(locals()),
        )

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        may_hold_anything = rows.element_type is not pa.Table
        events = rows
        if may_hold_anything:
            events = rows | "AsDicts" >> beam.FlatMap(_dict_or_table)
        copies = events | "Copies" >> self._copies

        labelled = copies
        if not rows.windowing.is_default():
            labelled = copies | "Rewindow" >> beam.WindowInto(rows.windowing)
        joined = (events, labelled) | "EventsAndCopies" >> beam.Flatten()

        rejected = copies.rejected
        if may_hold_anything:
            # Savepoints of 0.2.0 lack these steps, so they must not renumber the others.
            name_steps_by_label(rows.pipeline, lambda label: _REJECT_STRAYS in label)
            rejected = (rows, rejected) | _REJECT_STRAYS >> _AddStrays()
        return with_outputs(
            joined, labelled=labelled, unmatched=copies.unmatched, rejected=rejected
        )


class _AddStrays(beam.PTransform):
    """Takes the events and the rejected labels. Adds to the latter the events that are no rows."""

    def expand(self, inputs: Any) -> beam.PCollection:
        events, rejected_labels = inputs
        strays = in_global_window(events | "Find" >> beam.FlatMap(_if_stray), "Strays")
        strays.element_type = rejected_labels.element_type
        return (strays, rejected_labels) | beam.Flatten()


def _read_event(element: object) -> pa.Table | dict[str, Any] | Rejected:
    table = Unpaired.of(element).table
    if table is not None:
        return table
    try:
        return dict(fields_of(element))
    except IcpError as error:
        return Rejected(element, str(error))


def _dict_or_table(element: Any) -> Iterator[Any]:
    event = _read_event(element)
    if not isinstance(event, Rejected):
        yield event


def _if_stray(element: Any) -> Iterator[Any]:
    if type(element) is dict:
        return
    event = _read_event(element)
    if isinstance(event, Rejected):
        yield count_rejected(event)
