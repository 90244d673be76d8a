"""Events travel to their shard's state in parcels, and leave it as the elements that they were."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from icp_transforms.core.adaptive import columns
from icp_transforms.core.adaptive.model import AdaptiveModel, Terms
from icp_transforms.errors import IcpError
from icp_transforms.options.adapt import AdaptArguments
from icp_transforms.options.intervals import IntervalOptions
from icp_transforms.transforms.adapt.rows import (
    CALIBRATOR,
    EventReader,
    Placed,
    added_columns,
    count_scored,
    with_columns,
)
from icp_transforms.transforms.common.batcher import Batcher, ElementBatch, count_rejected
from icp_transforms.transforms.common.calibrator_source import (
    CalibratorSource,
    SideInput,
    calibrator_for,
)
from icp_transforms.transforms.common.elements import Unpaired, fields_of, in_kind_of, paired
from icp_transforms.transforms.common.outputs import stamped, tagged
from icp_transforms.transforms.join.columns import unmatched
from icp_transforms.values.columns import overwrite_reason
from icp_transforms.values.keys import positions_by_value
from icp_transforms.values.rows import RowCheck, rows_at
from icp_transforms.values.table_bytes import in_pieces, table_from_bytes, table_to_bytes

JOINABLE = "joinable"  # the tag of the narrow tables that wait in the join for their labels
LABELLED = "labelled"  # the tag of the copies of events that have got their labels


class Parcel(NamedTuple):
    """Some rows of one shard. A savepoint may hold one, so add fields only at the end.

    Attributes:
        terms: What it takes to adapt the rows.
        rows: A `ROW` record for each.
        content: The same rows as they came: a table's bytes, or the elements.
        stamps: The elements' timestamps in microseconds. A table has one.
        are_copies: Whether they are copies of events that have got their labels.
        key: As in `Unpaired`, for a table.
    """

    terms: Terms
    rows: np.ndarray
    content: bytes | list[Any]
    stamps: np.ndarray
    are_copies: bool
    key: tuple[object, ...] = ()

    def take(self, positions: np.ndarray) -> "Parcel":
        """Some of the rows, at rising positions."""
        if len(positions) == len(self.rows):
            return self
        rows = self.rows.take(positions)
        if isinstance(self.content, bytes):
            table = table_from_bytes(self.content).take(positions)
            return self._replace(rows=rows, content=table_to_bytes(table))
        elements = rows_at(self.content, positions.tolist())
        return self._replace(rows=rows, content=elements, stamps=self.stamps[positions])


def added_names(prefix: str) -> list[str]:
    """The columns that an adaptive row gains."""
    return [prefix + name for name in (*IntervalOptions().columns(), *columns.ADDED)]


class PackEvents(beam.DoFn):
    """Gives (shard, parcel), "rejected" and, if it `joins`, "joinable" tables."""

    def __init__(self, arguments: AdaptArguments, source: CalibratorSource, *, joins: bool) -> None:
        self._reader = EventReader(arguments)
        self._source = source
        self._joins = joins
        self._added_names = added_names(arguments.prefix)

    def start_bundle(self) -> None:
        self._batcher = Batcher(self._pack_in_pieces)

    def process(
        self, element: Any, side_input: SideInput, stamp: Timestamp = beam.DoFn.TimestampParam
    ) -> Iterable[Any]:
        return self._batcher.add(element, stamp, side_inputs=(side_input,))

    def finish_bundle(self) -> Iterator[Any]:
        return self._batcher.flush()

    def _pack_in_pieces(self, batch: ElementBatch) -> Iterator[object]:
        if not isinstance(batch.rows, pa.Table):
            yield from self._pack(batch)
            return
        for piece in in_pieces(batch.rows):
            yield from self._pack(replace(batch, rows=piece, originals=piece))

    def _pack(self, batch: ElementBatch) -> Iterator[object]:
        model = self._model(batch)
        check = self._checked_for_added_names(batch)
        times = None if self._reader.arguments.timestamp else batch.event_times()
        placed = self._reader.place(model, check, times)
        parcels = _by_shard(model.terms, placed, batch.originals, batch.stamps, are_copies=False)
        for shard, parcel in parcels:
            yield stamped((shard, parcel._replace(key=batch.key)), batch.earliest)
        yield from batch.set_aside(map(count_rejected, batch.rejected_by(check)))
        if self._joins:
            yield tagged(JOINABLE, self._reader.joinable(model, placed), batch.earliest)

    def _checked_for_added_names(self, batch: ElementBatch) -> RowCheck:
        """One odd row must not stop a stream, so it is rejected where a table is refused."""
        check = RowCheck(batch.rows)
        if isinstance(batch.rows, pa.Table):
            return check
        for position, fields in enumerate(batch.rows):
            reason = overwrite_reason(list(fields), self._added_names)
            if reason:
                check.reasons[position] = reason
        return check

    def _model(self, batch: ElementBatch) -> AdaptiveModel:
        (side_input,) = batch.side_inputs
        calibrator = calibrator_for(batch.rows, self._source, side_input)
        if calibrator is None:
            raise IcpError("The calibrator's PCollection is empty, so there is nothing to adapt.")
        return self._reader.model(calibrator)


class PackLabelled(beam.DoFn):
    """Gives (shard, parcel) for the events that the join has labelled, and "unmatched"."""

    def __init__(self, arguments: AdaptArguments, source: CalibratorSource) -> None:
        self._reader = EventReader(arguments)
        self._source = source

    def process(
        self, joined: pa.Table, side_input: SideInput, stamp: Timestamp = beam.DoFn.TimestampParam
    ) -> Iterator[Any]:
        calibrator_ids = joined[CALIBRATOR].cast(pa.string())
        for calibrator_id in calibrator_ids.unique().to_pylist():
            copies = joined.filter(pc.equal(calibrator_ids, calibrator_id))
            shown = self._reader.as_labelled(copies)
            calibrator = self._source.by_id(calibrator_id, side_input)
            if calibrator is None:
                reason = f"its event's calibrator, {calibrator_id}, is not to be found"
                yield from unmatched(shown.to_pylist(), reason)
                continue
            model = self._reader.model(calibrator)
            placed = self._reader.place_labelled(model, copies)
            stamps = np.array([stamp.micros])
            yield from _by_shard(model.terms, placed, shown, stamps, are_copies=True)


def _by_shard(
    terms: Terms,
    placed: Placed,
    originals: pa.Table | list[Any],
    stamps: np.ndarray,
    *,
    are_copies: bool,
) -> Iterator[tuple[int, Parcel]]:
    """`originals` and `stamps` have the rejected rows too, which `placed.rows` lacks."""
    usable_positions = np.flatnonzero(placed.check.usable())
    for shard, among_usable in positions_by_value(placed.rows["shard"]):
        rows = placed.rows.take(among_usable)
        positions = usable_positions[among_usable]
        if isinstance(originals, pa.Table):
            table = originals if len(rows) == len(originals) else originals.take(positions)
            yield shard, Parcel(terms, rows, table_to_bytes(table), stamps, are_copies)
        else:
            elements = rows_at(originals, positions.tolist())
            yield shard, Parcel(terms, rows, elements, stamps[positions], are_copies)


def unpack(parcel: Parcel, served: np.ndarray, arguments: AdaptArguments) -> Iterator[object]:
    """The parcel's elements with the intervals in `served`. Copies are tagged "labelled"."""
    added = added_columns(parcel.terms, parcel.rows, served, arguments.prefix)
    stamps = parcel.stamps
    if not isinstance(parcel.content, bytes):
        elements = list(map(_with_fields, parcel.content, added.to_pylist()))
    elif parcel.are_copies and arguments.timestamp is None:
        # The next step will read each one's time off its element.
        elements = with_columns(table_from_bytes(parcel.content), added).to_pylist()
        stamps = parcel.rows["time"]
    else:
        elements = [paired(parcel.key, with_columns(table_from_bytes(parcel.content), added))]

    if not parcel.are_copies:
        count_scored(parcel.rows)
    for element, stamp in zip(elements, stamps.tolist(), strict=True):
        output = TimestampedValue(element, Timestamp(micros=stamp))
        yield TaggedOutput(LABELLED, output) if parcel.are_copies else output


def _with_fields(element: object, added: dict[str, Any]) -> object:
    key, row = Unpaired.of(element)
    if key:
        return paired(key, _with_fields(row, added))
    return in_kind_of(row, {**fields_of(row), **added})
