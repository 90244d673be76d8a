"""Adds up rows by record and slot."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from icp_transforms.core.monitor.counts.sums import FIRST_FIGURE, SUMS_A_BIN, Entries, Figure

Selection: TypeAlias = np.ndarray | slice  # some rows: a mask, or `EVERY_ROW`
EVERY_ROW = slice(None)

# Few numbers, in all or for the rows, are all kept. That costs a column of zeros for each unused
# one, and saves a sort.
_FEW_NUMBERS = 256
_ROWS_A_NUMBER = 8


class RowRecords(NamedTuple):
    """Which record each row is added to."""

    numbers: np.ndarray  # by row, from 0
    record_count: int  # Some records may have no row.


class Grid:
    """Several kinds of sum over rows, for each pair of a record and a slot.

    Args:
        records: Each row's record.
        slots: Each row's level or bin.
        kinds: How many kinds of sum there are.
    """

    def __init__(self, records: RowRecords, slots: np.ndarray, kinds: int) -> None:
        self._width = int(slots.max()) + 1
        # A pair is numbered `record * width + slot`.
        pair_count = records.record_count * self._width
        row_pairs = slots if records.record_count == 1 else records.numbers * self._width + slots
        if _are_few(pair_count, len(slots)):
            self._pairs = np.arange(pair_count)
            self._row_positions = row_pairs
        else:
            self._pairs, self._row_positions = renumber(row_pairs)
        self.sums = np.zeros((kinds, len(self._pairs)))

    def add_up(self, kind: int, rows: Selection, values: np.ndarray | None = None) -> None:
        """Sets one kind of sum: to the count of the `rows`, or to the total of their `values`."""
        self.sums[kind] = np.bincount(self._row_positions[rows], values, minlength=len(self._pairs))

    def entries(self, first_slot: int = 0) -> Entries:
        """The pairs that have any sum, with the slots counted from `first_slot`."""
        is_used = self.sums.any(axis=0)
        records, slots = np.divmod(self._pairs[is_used], self._width)
        return Entries(records, slots + first_slot, self.sums.compress(is_used, axis=1))


def bin_sums(
    records: RowRecords,
    bins: np.ndarray,
    *,
    first_slot: int,
    rows: Selection,
    values: np.ndarray | None = None,
) -> Entries:
    """The `BinSums` of some rows.

    Args:
        records: The record of every row, selected or not.
        bins: Likewise its bin, from 0.
        first_slot: The slot of bin 0.
        rows: Those that count.
        values: A number for each of those. Without it, the totals and squares are zero.
    """
    grid = Grid(records, bins, SUMS_A_BIN)
    grid.add_up(0, rows)
    if values is not None:
        grid.add_up(1, rows, values)
        grid.add_up(2, rows, values * values)
    return grid.entries(first_slot)


@np.errstate(over="ignore")
def figure_sums(
    records: RowRecords, rows: Selection, figures: Mapping[Figure, np.ndarray]
) -> Entries:
    """The bin of each figure, given its value for each of the selected `rows`."""
    row_records = records.numbers[rows]
    row_counts = np.bincount(row_records)
    used = row_counts.nonzero()[0]
    sums = np.zeros((SUMS_A_BIN, len(used), len(figures)))
    sums[0] = row_counts[used, None]
    # Rows that come in order of time lie together by record, and add up several times faster.
    is_in_order = len(used) > 0 and (row_records[:-1] <= row_records[1:]).all()
    firsts = np.cumsum(row_counts[used]) - row_counts[used]
    for position, values in enumerate(figures.values()):
        if is_in_order:
            sums[1, :, position] = np.add.reduceat(values, firsts, dtype=float)
        else:
            sums[1, :, position] = np.bincount(row_records, values)[used]
    slots = np.array([FIRST_FIGURE + figure for figure in figures] * len(used), np.int64)
    return Entries(used.repeat(len(figures)), slots, sums.reshape(SUMS_A_BIN, -1))


def join_entries(parts: Sequence[Entries]) -> Entries:
    """Entries of the same records and of different slots, as one."""
    records = np.concatenate([part.records for part in parts])
    slots = np.concatenate([part.slots for part in parts])
    values = np.concatenate([part.values for part in parts], axis=1)
    order = records.argsort(kind="stable")
    return Entries(records[order], slots[order], values.take(order, axis=1))


def select(mask: np.ndarray) -> Selection:
    """An index for the rows of a mask, which copies nothing when they are all of them."""
    return EVERY_ROW if np.count_nonzero(mask) == len(mask) else mask


def renumber(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted distinct integers that include all these, and each one's position among them.

    It is `np.unique` with the inverse, but keeps unused numbers where that saves a sort.
    """
    least = int(numbers.min())
    greatest = int(numbers.max())
    if _are_few(greatest - least, len(numbers)):
        return np.arange(least, greatest + 1), numbers - least
    return np.unique(numbers, return_inverse=True)


def _are_few(numbers: int, rows: int) -> bool:
    return numbers <= max(rows // _ROWS_A_NUMBER, _FEW_NUMBERS)
