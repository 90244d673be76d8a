"""Turns what a bucket of the join decided back into the user's rows and tables."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from apache_beam.pvalue import TaggedOutput
from apache_beam.utils.timestamp import MIN_TIMESTAMP
from apache_beam.utils.windowed_value import WindowedValue

from icp_transforms.core.labels.held import CAME_LATE, IS_LABELLED, KEY, TIME, VALUE
from icp_transforms.core.labels.matching import NO_TIME
from icp_transforms.core.monitor.counting.batches import LABEL_ONLY
from icp_transforms.transforms.common.counters import increase
from icp_transforms.transforms.common.outputs import stamped
from icp_transforms.transforms.common.watermark_note import with_watermark
from icp_transforms.transforms.join.bucket_rows import ROW, ROW_CODER
from icp_transforms.transforms.join.columns import JoinColumns, time_column, unmatched
from icp_transforms.values.keys import positions_by_value
from icp_transforms.values.table_bytes import in_pieces
from icp_transforms.values.times import ARROW_TIME

_JOINS_OWN_COLUMNS = (KEY, TIME, VALUE, IS_LABELLED, CAME_LATE, ROW)


@dataclass(frozen=True)
class JoinOutputs:
    """`carry` and `label_time` are as in `LabelledCopies`."""

    columns: JoinColumns
    carry: tuple[str, ...]
    label_time: str | None

    def copies(self, events: pa.Table, labels: pa.Table, watermark: int) -> Iterator[WindowedValue]:
        """A labelled copy of each event, at the event's time. `labels` has theirs, row for row."""
        if not len(events):
            return
        increase("matched_labels", len(events))
        came_alone = _came_alone(events)
        if came_alone.any():
            yield from self._row_copies(events.filter(came_alone), labels.filter(came_alone))
            events = events.filter(~came_alone)
            labels = labels.filter(~came_alone)
        if len(events):
            yield from self._table_copies(events, labels, watermark)

    def unused_labels(self, labels: pa.Table, outcomes: np.ndarray) -> Iterator[TaggedOutput]:
        """Sets these labels aside, each with the reason of its `Outcome`."""
        if not len(labels):
            return
        table = self._users_columns(labels)
        if self.columns.label not in table.column_names:
            table = table.append_column(self.columns.label, labels[VALUE])
        rows = table.to_pylist()
        for position in np.flatnonzero(_came_alone(labels)).tolist():
            rows[position] = ROW_CODER.decode(labels[ROW][position].as_py())
        yield from unmatched(rows, outcomes, by_time=self.columns.by_time)

    def _row_copies(self, events: pa.Table, labels: pa.Table) -> Iterator[WindowedValue]:
        encoded_rows = events[ROW].to_pylist()
        times = events[TIME].to_pylist()
        values = labels[VALUE].to_pylist()
        for encoded, time, value in zip(encoded_rows, times, values, strict=True):
            copy = {**ROW_CODER.decode(encoded), self.columns.label: value, LABEL_ONLY: True}
            yield _at_event_time(copy, time)

    def _table_copies(
        self, events: pa.Table, labels: pa.Table, watermark: int
    ) -> Iterator[WindowedValue]:
        table = with_watermark(self._labelled(events, labels), watermark)
        times = events[TIME].to_numpy()
        if self.columns.timestamp:
            earliest = times.min()
            for piece in in_pieces(table):
                yield _at_event_time(piece, earliest)
            return
        # The next step reads a row's time off its element, so each time needs a table of its own.
        for time, rows in positions_by_value(times):
            for piece in in_pieces(table.take(rows)):
                yield _at_event_time(piece, time)

    def _labelled(self, events: pa.Table, labels: pa.Table) -> pa.Table:
        shown = self._users_columns(events)
        columns = dict(zip(shown.column_names, shown.columns, strict=True))
        columns[self.columns.label] = labels[VALUE]
        columns[LABEL_ONLY] = np.ones(len(events), bool)
        for name in self.carry:
            columns[name] = labels[name]
        if self.label_time:
            columns[self.label_time] = time_column(labels[TIME].to_numpy())
        return pa.table(columns)

    def _users_columns(self, table: pa.Table) -> pa.Table:
        """The columns that rode along, with the id and the time even if they did not."""
        names = [name for name in table.column_names if name not in _JOINS_OWN_COLUMNS]
        columns = {name: table[name] for name in names}
        if self.columns.plain_id:
            columns.setdefault(self.columns.plain_id, table[KEY])
        timestamp = self.columns.timestamp
        if timestamp and timestamp not in columns:
            times = time_column(table[TIME].to_numpy())
            columns[timestamp] = times.cast(ARROW_TIME)
        return pa.table(columns)


def _at_event_time(copy: object, time: int) -> WindowedValue:
    if time == NO_TIME:
        return stamped(copy, MIN_TIMESTAMP.micros)
    return stamped(copy, time)


def _came_alone(table: pa.Table) -> np.ndarray:
    """A mask of the rows that were elements of their own, and not rows of a table."""
    if ROW not in table.column_names:
        return np.zeros(len(table), bool)
    return table[ROW].is_valid().to_numpy()
