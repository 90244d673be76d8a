"""The first step of a join in event time: rows become a few narrow tables, by a hash of the id."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.coders import FastPrimitivesCoder
from apache_beam.utils.timestamp import MAX_TIMESTAMP, Timestamp

from icp_transforms.core.labels.held import IS_LABELLED, KEY, TIME, VALUE, concatenate
from icp_transforms.core.labels.matching import NO_TIME
from icp_transforms.transforms.common.batcher import Batcher, ElementBatch
from icp_transforms.transforms.common.counters import increase
from icp_transforms.transforms.common.outputs import stamped
from icp_transforms.transforms.join.columns import JoinColumns, plausible, split_by_key
from icp_transforms.transforms.join.ticks import Ticks
from icp_transforms.transforms.state.coder import StateCoder
from icp_transforms.values.rows import RowCheck
from icp_transforms.values.table_bytes import in_pieces

ROW = "icp.row"  # holds all the fields of a row that came alone, and not in a table
ROW_CODER = FastPrimitivesCoder()

# The ticks at which a bucket has work, and one encoded table of its events or of its labels.
# Tuples, because Beam's own coders then write them, and a savepoint may hold them.
BucketRows: TypeAlias = tuple[list[int], bytes]
KeyedBucketRows: TypeAlias = tuple[int, BucketRows]

_ROWS_CODER: StateCoder[dict[str, pa.Table]] = StateCoder("label join parcel", 1)
_MOST_GATHERED_ROWS = 2**16  # so that each bucket's table has some thousands


class Arrivals(NamedTuple):
    """The tables that have come to a bucket."""

    events: list[pa.Table]
    labels: list[pa.Table]

    @classmethod
    def decode(cls, encoded_tables: Iterable[bytes]) -> "Arrivals":
        decoded = [_ROWS_CODER.decode(data) for data in encoded_tables]
        events = [each["events"] for each in decoded if "events" in each]
        labels = [each["labels"] for each in decoded if "labels" in each]
        return cls(events, labels)


class _ToBuckets(beam.DoFn):
    """Gathers a bundle's rows, so that a bucket gets one element where it would get many.

    Args:
        columns: Reads this side of the join.
        keep: The columns of a table that ride along. None keeps all.
        ticks: Says when the bucket is to look at the rows.
        buckets: How many there are.
    """

    def __init__(
        self, columns: JoinColumns, keep: Sequence[str] | None, ticks: Ticks, buckets: int
    ) -> None:
        self._columns = columns
        self._keep = keep
        self._ticks = ticks
        self._buckets = buckets

    def start_bundle(self) -> None:
        self._batcher = Batcher(self._gather)
        self._forget_gathered()

    def _forget_gathered(self) -> None:
        self._gathered: list[pa.Table] = []
        self._gathered_rows = 0
        self._earliest: int = MAX_TIMESTAMP.micros

    def process(self, element: Any, stamp: Timestamp = beam.DoFn.TimestampParam) -> Iterable[Any]:
        return self._batcher.add(element, stamp)

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._batcher.flush()
        yield from self._send_gathered()

    def _gather(self, batch: ElementBatch) -> Iterator[object]:
        check = RowCheck(batch.rows)
        keys = self._columns.keys(check)
        own_times = self._columns.times(check)
        times = np.where(own_times == NO_TIME, plausible(batch.stamps), own_times)
        table = pa.table({**self._kept(check), KEY: keys, TIME: times, **self._read(check)})
        if check.reasons:
            table = table.filter(check.usable())
            yield from self._set_aside(batch, check)
        if len(table):
            self._gathered.append(table)
            self._gathered_rows += len(table)
            self._earliest = min(self._earliest, batch.earliest)
        if self._gathered_rows >= _MOST_GATHERED_ROWS:
            yield from self._send_gathered()

    def _send_gathered(self) -> Iterator[object]:
        if not self._gathered:
            return
        whole = concatenate(self._gathered)
        for bucket, table in split_by_key(whole, whole[KEY], self._buckets):
            for piece in in_pieces(table):
                yield stamped((bucket, self._bucket_rows(piece)), self._earliest)
        self._forget_gathered()

    def _kept(self, check: RowCheck) -> Mapping[str, pa.Array | pa.ChunkedArray]:
        """The columns that ride along."""
        rows = check.rows
        if not isinstance(rows, pa.Table):
            encoded = [ROW_CODER.encode(dict(row)) for row in rows]
            return {ROW: pa.array(encoded, pa.binary())}
        names = rows.column_names if self._keep is None else self._keep
        if self._columns.plain_id is None:  # The key then cannot stand in for them.
            names = [*self._columns.ids, *names]
        return {name: _with_wide_index(rows[name]) for name in names if name in rows.column_names}

    def _read(self, check: RowCheck) -> dict[str, np.ndarray]:
        """The columns that only this side of the join has."""
        raise NotImplementedError

    def _bucket_rows(self, table: pa.Table) -> BucketRows:
        raise NotImplementedError

    def _set_aside(self, batch: ElementBatch, check: RowCheck) -> Iterable[object]:
        """The outputs for the rows that failed the check."""
        raise NotImplementedError


class EventsToBuckets(_ToBuckets):
    """An event without an id is left out, as no label can be its own."""

    def _read(self, check: RowCheck) -> dict[str, np.ndarray]:
        return {IS_LABELLED: ~np.isnan(self._columns.own_labels(check))}

    def _bucket_rows(self, table: pa.Table) -> BucketRows:
        newest = table[TIME].to_numpy().max()
        return self._ticks.after([newest]), _ROWS_CODER.encode({"events": table})

    def _set_aside(self, batch: ElementBatch, check: RowCheck) -> Iterable[object]:
        return ()


class LabelsToBuckets(_ToBuckets):
    """Unusable labels go to the output "rejected"."""

    def _read(self, check: RowCheck) -> dict[str, np.ndarray]:
        return {VALUE: self._columns.labels(check)}

    def _bucket_rows(self, table: pa.Table) -> BucketRows:
        return self._ticks.after(table[TIME].to_numpy()), _ROWS_CODER.encode({"labels": table})

    def _set_aside(self, batch: ElementBatch, check: RowCheck) -> Iterable[object]:
        increase("rejected_rows", len(check.reasons))
        return batch.set_aside(batch.rejected_by(check))


def _with_wide_index(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Tables merge while they wait, and their dictionaries could outgrow a narrow index."""
    if pa.types.is_dictionary(column.type):
        return column.cast(pa.dictionary(pa.int32(), column.type.value_type))
    return column
