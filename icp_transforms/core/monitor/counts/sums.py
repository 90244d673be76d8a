"""The kinds of sum that the monitor keeps, and the sparse table that holds them."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from icp_transforms.core.monitor.counts.arrays import ranges


class Sum(IntEnum):
    """What is added up over a level's rows. Saved state knows each by number: add at the end."""

    EVENTS = 0
    FINITE = 1  # events whose interval has a finite width
    WIDTH = 2  # of those
    INFINITE = 3  # events whose interval is the whole line
    LOWER = 4
    UPPER = 5
    LABELLED = 6
    MISSES = 7  # labels outside their intervals
    ERROR = 8  # label minus calibrated prediction
    RESIDUAL_RANK = 9  # among the level's calibration residuals, from -1/2 to 1/2
    SERVED_RANK = 10  # the k behind each labelled row's interval: see `Promises`
    MARGINAL_LABELLED = 11  # the part of LABELLED that was served by the marginal method
    MARGINAL_MISSES = 12  # and of MISSES
    MARGINAL_RANK = 13  # their k, which SERVED_RANK leaves out
    DISTANCE = 14  # `Units.distances`; only with a baseline
    SCALED_ERROR = 15  # `Units.errors`; likewise
    ADAPTIVE = 16  # events with an adaptive interval, and the sums of their three columns
    ALPHA = 17
    SHIFT = 18
    STRETCH = 19
    PROBABILITY = 20  # of the labelled rows, if labels are 0 or 1
    OUTCOME = 21
    SQUARED_ERROR = 22


class Figure(IntEnum):
    """A mean that is kept for a whole record, and not by level. Add at the end, as for `Sum`.

    Each is one bin, whose count says how many rows it is a mean of.
    """

    # Of the events, from their levels' calibration rows:
    EXPECTED_ABSOLUTE_ERROR = 0
    EXPECTED_SQUARED_ERROR = 1
    EXPECTED_ONES = 2  # only if labels are 0 or 1
    # Of the labelled rows:
    ABSOLUTE_ERROR = 3  # of the calibrated prediction that was served
    SQUARED_ERROR = 4
    RAW_ABSOLUTE_ERROR = 5  # of the model's own prediction
    RAW_SQUARED_ERROR = 6
    BOUNDED = 7  # 1 if its interval has a finite width. The next two are 0 for the others.
    WIDTH = 8
    OUTSIDE = 9  # how far the label lies outside its interval
    PROMISED = 10  # see `Promises`
    FOREIGN = 11
    ONES = 12  # only if labels are 0 or 1, as are the next two
    MISSED_ONES = 13
    BY_CLASS = 14


OF_EVENTS = (Figure.EXPECTED_ABSOLUTE_ERROR, Figure.EXPECTED_SQUARED_ERROR, Figure.EXPECTED_ONES)


class BinSums(NamedTuple):
    """What is added up over a bin's rows, in the order in which it is stored."""

    counts: np.ndarray
    totals: np.ndarray  # of one number that each row brings, such as a rank
    squares: np.ndarray  # of that number


SUMS_A_BIN = len(BinSums._fields)

# A bin is any set of rows other than a level, and is known by its slot:
# - from 0, the *cells* that the quantiles of the calibration predictions mark out;
# - from 1024, the *parts* of a window's time, for its events and then for its labels;
# - from 2048, one for each `Figure`;
# - from 65,536, the bins of the watched columns.
FIRST_CELL = 0
PARTS = 8  # of a window; a power of two
FIRST_PREDICTION_PART = 1024
FIRST_LABEL_PART = FIRST_PREDICTION_PART + PARTS
FIRST_FIGURE = 2048

_SLOT_BITS = 32  # A record and a slot are packed into one int64, to sort by both at once.


class Entries(NamedTuple):
    """Sparse sums: one entry for each pair of a record and a slot (a level or a bin) with rows.

    Attributes:
        records: Each entry's record, in rising order.
        slots: Each entry's level or bin.
        values: Its sums, with shape (kinds of sum, entries).
    """

    records: np.ndarray
    slots: np.ndarray
    values: np.ndarray

    @classmethod
    def empty(cls, kinds: int) -> "Entries":
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((kinds, 0)))

    def take(self, records: np.ndarray) -> "Entries":
        """The entries of these records, which are numbered anew by their position."""
        firsts = self.records.searchsorted(records)
        ends = self.records.searchsorted(records, "right")
        new_records, chosen = ranges(firsts, ends - firsts)
        return Entries(new_records, self.slots[chosen], self.values.take(chosen, axis=1))

    def dense(self, record_count: int, first_slot: int, width: int) -> np.ndarray:
        """`width` slots from the first, with shape (kinds of sum, records, width)."""
        grid = np.zeros((len(self.values), record_count, width))
        chosen = np.flatnonzero((first_slot <= self.slots) & (self.slots < first_slot + width))
        grid[:, self.records[chosen], self.slots[chosen] - first_slot] = self.values[:, chosen]
        return grid


def add_entries(parts: list[Entries], new_records: list[np.ndarray]) -> Entries:
    """Adds up the entries that come to share a record and a slot.

    Args:
        parts: At least one.
        new_records: For each part, the number that each of its records has in the result.
    """
    records = np.concatenate(
        [numbers[part.records] for part, numbers in zip(parts, new_records, strict=True)]
    )
    slots = np.concatenate([part.slots for part in parts])
    values = np.concatenate([part.values for part in parts], axis=1)

    # Asking for the indices makes NumPy use its stable sort, which merges parts that are in order.
    entry_keys = (records << _SLOT_BITS) | slots
    keys, _, targets = np.unique(entry_keys, return_index=True, return_inverse=True)
    totals = np.zeros((len(values), len(keys)))
    for kind, of_kind in enumerate(values):
        if of_kind.any():  # Most kinds are zero throughout.
            totals[kind] = np.bincount(targets, of_kind)
    slot_mask = (1 << _SLOT_BITS) - 1
    return Entries(keys >> _SLOT_BITS, keys & slot_mask, totals)
