"""What the monitor keeps about stretches of time: sums that merge by adding, in a few arrays."""

import struct
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import orjson
import pyarrow as pa

from icp_transforms.core.monitor.counts.arrays import factorize
from icp_transforms.core.monitor.counts.sums import SUMS_A_BIN, Entries, Sum, add_entries
from icp_transforms.core.monitor.counts.unseen import (
    Unseen,
    add_unseen,
    unseen_as_lists,
    unseen_from_lists,
)
from icp_transforms.errors import IcpError

_VERSION = 1  # of the bytes
_HEADER = struct.Struct("<BQQ")  # the version, and the lengths of the body and of its JSON
_CODEC = pa.Codec("zstd", 1)
_FEWEST_TO_MERGE = 1000  # records; a merge has a fixed cost, and what waits takes memory


@dataclass(frozen=True)
class Counts:
    """Many *records*, each of the rows that one fit served to one group in one slice or window.

    Counts are *merged* when their records are distinct, and sorted by start, group and fit.

    Attributes:
        groups: Each record's group, "" for none.
        starts: When its slice or window starts, in microseconds.
        fits: Its key in `references`: the calibrator's id, a slash, and the fitted group.
        levels: A `Sum` of each kind for every level that has rows.
        bins: The `BinSums` of every bin that has rows.
        references: Each fit's `Reference`, as bytes. They may be left off in transit.
        unseen: The watched categories that its rows had and the baseline did not.
    """

    groups: np.ndarray
    starts: np.ndarray
    fits: np.ndarray
    levels: Entries
    bins: Entries
    references: Mapping[str, bytes]
    unseen: Unseen = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.starts)

    def __reduce__(self) -> tuple[object, ...]:
        return Counts.from_bytes, (self.to_bytes(),)

    @property
    def events(self) -> np.ndarray:
        """How many each record has."""
        return self._total(Sum.EVENTS)

    @property
    def labelled(self) -> np.ndarray:
        """How many labels each record has."""
        return self._total(Sum.LABELLED)

    def firsts(self) -> np.ndarray:
        """In merged counts, the first record of each distinct start and group: one a report."""
        is_first = np.ones(len(self), bool)
        is_first[1:] = (self.starts[1:] != self.starts[:-1]) | (self.groups[1:] != self.groups[:-1])
        return np.flatnonzero(is_first)

    def buckets(self, count: int) -> np.ndarray:
        """A number below `count` for each record, the same for a group on every machine."""
        codes, names = factorize(self.groups)
        by_group = [zlib.crc32(name.encode()) % count for name in names]
        return np.array(by_group, np.int64)[codes]

    def take(self, records: np.ndarray) -> "Counts":
        """The records of a mask, or at some positions, which may repeat."""
        positions = np.flatnonzero(records) if records.dtype == bool else records
        if np.array_equal(positions, np.arange(len(self))):
            return self
        fits = self.fits[positions]
        return Counts(
            groups=self.groups[positions],
            starts=self.starts[positions],
            fits=fits,
            levels=self.levels.take(positions),
            bins=self.bins.take(positions),
            references=references_of(fits, self.references),
            unseen=self._unseen_at(positions),
        )

    def moved(self, starts: np.ndarray) -> "Counts":
        """The same sums under other starts, as when a slice is put into a window."""
        return replace(self, starts=starts)

    def with_references(self, known: Mapping[str, bytes]) -> "Counts":
        """With those of `known` that the records use, beside its own."""
        return replace(self, references={**self.references, **references_of(self.fits, known)})

    def to_bytes(self, references: bool = True) -> bytes:
        """A header, then compressed: JSON of the names and sizes, the arrays, the references."""
        stored = dict(sorted(self.references.items())) if references else {}
        shapes = [self.levels.values.shape, self.bins.values.shape]
        reference_sizes = {fit: len(data) for fit, data in stored.items()}
        index_fields = [self.groups.tolist(), self.fits.tolist(), shapes, reference_sizes]
        index = orjson.dumps([*index_fields, *unseen_as_lists(self.unseen)])

        pieces = [index, self.starts.astype("<i8").tobytes()]
        for entries in (self.levels, self.bins):
            pieces.append(entries.records.astype("<u4").tobytes())
            pieces.append(entries.slots.astype("<u4").tobytes())
            pieces.append(np.asarray(entries.values, "<f8").tobytes())
        pieces.extend(stored.values())
        body = b"".join(pieces)
        return _HEADER.pack(_VERSION, len(body), len(index)) + _CODEC.compress(body, asbytes=True)

    @staticmethod
    def from_bytes(data: bytes) -> "Counts":
        version, body_length, index_length = _HEADER.unpack_from(data)
        if version != _VERSION:
            raise IcpError(f"stored counts of version {version} need a newer icp-transforms")
        compressed = memoryview(data)[_HEADER.size :]
        body = pa.BufferReader(_CODEC.decompress(compressed, body_length))

        index = orjson.loads(body.read(index_length))
        groups, fits, (level_shape, bin_shape), sizes, *unseen = index
        starts = _read_array(body, "<i8", len(groups))
        levels = _read_entries(body, level_shape)
        bins = _read_entries(body, bin_shape)
        references = {fit: body.read(size) for fit, size in sizes.items()}
        return Counts(
            groups=np.array(groups, object),
            starts=starts,
            fits=np.array(fits, object),
            levels=_with_every_sum(levels),
            bins=bins,
            references=references,
            unseen=unseen_from_lists(unseen),
        )

    def _unseen_at(self, positions: np.ndarray) -> Unseen:
        if not self.unseen:
            return {}
        pairs = enumerate(positions.tolist())
        return {new: self.unseen[old] for new, old in pairs if old in self.unseen}

    def _total(self, kind: Sum) -> np.ndarray:
        totals = np.bincount(self.levels.records, self.levels.values[kind], minlength=len(self))
        return totals.astype(np.int64)


NO_COUNTS = Counts(
    groups=np.zeros(0, object),
    starts=np.zeros(0, np.int64),
    fits=np.zeros(0, object),
    levels=Entries.empty(len(Sum)),
    bins=Entries.empty(SUMS_A_BIN),
    references={},
)


def references_of(fits: np.ndarray, known: Mapping[str, bytes]) -> dict[str, bytes]:
    """Those of the `known` references that some records use."""
    return {fit: known[fit] for fit in set(fits.tolist()) if fit in known}


def merge(parts: Iterable[Counts]) -> Counts:
    """Adds up records, into one for each distinct start, group and fit, sorted in that order."""
    every = [NO_COUNTS, *parts]  # so that there is always something to concatenate
    groups = np.concatenate([part.groups for part in every])
    starts = np.concatenate([part.starts for part in every])
    fits = np.concatenate([part.fits for part in every])

    group_codes, _ = factorize(groups)
    fit_codes, _ = factorize(fits)
    keys = np.stack([fit_codes, group_codes, starts])
    order = np.lexsort(keys)  # by the last key first
    is_distinct = np.diff(keys[:, order], prepend=-1).any(axis=0)  # from the record before
    new_records = np.empty_like(order)
    new_records[order] = np.cumsum(is_distinct) - 1

    part_ends = np.cumsum([len(part) for part in every])
    new_records_by_part = np.split(new_records, part_ends[:-1])
    kept = order[is_distinct]
    return Counts(
        groups=groups[kept],
        starts=starts[kept],
        fits=fits[kept],
        levels=add_entries([part.levels for part in every], new_records_by_part),
        bins=add_entries([part.bins for part in every], new_records_by_part),
        references={fit: data for part in every for fit, data in part.references.items()},
        unseen=add_unseen(
            (int(numbers[record]), names)
            for part, numbers in zip(every, new_records_by_part, strict=True)
            for record, names in part.unseen.items()
        ),
    )


class RunningSum:
    """Merges many parts in bounded memory, without going over the total again for each one.

    Parts wait until they outnumber the total's records, so each record is merged only a few times.
    """

    def __init__(self, parts: Iterable[Counts] = ()) -> None:
        self._total = NO_COUNTS
        self._waiting: list[Counts] = []
        self._waiting_records = 0
        for part in parts:
            self.add(part)

    def add(self, part: Counts) -> None:
        self._waiting.append(part)
        self._waiting_records += len(part)
        if self._waiting_records > len(self._total) + _FEWEST_TO_MERGE:
            self._merge_waiting()

    def total(self) -> Counts:
        """All the parts so far, merged."""
        if self._waiting:
            self._merge_waiting()
        return self._total

    def _merge_waiting(self) -> None:
        self._total = merge([self._total, *self._waiting])
        self._waiting = []
        self._waiting_records = 0


def _read_array(body: pa.BufferReader, dtype: str, count: int) -> np.ndarray:
    return np.frombuffer(body.read(count * np.dtype(dtype).itemsize), dtype)


def _read_entries(body: pa.BufferReader, shape: list[int]) -> Entries:
    kinds, count = shape
    records = _read_array(body, "<u4", count).astype(np.int64)
    slots = _read_array(body, "<u4", count).astype(np.int64)
    values = _read_array(body, "<f8", kinds * count).reshape(kinds, count)
    return Entries(records, slots, values)


def _with_every_sum(levels: Entries) -> Entries:
    """With zeros for the kinds of sum that were added after these were stored."""
    missing = len(Sum) - len(levels.values)
    if not missing:
        return levels
    return levels._replace(values=np.pad(levels.values, ((0, missing), (0, 0))))
