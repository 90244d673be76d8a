"""Ranks rows among the calibration rows of their own level or group, all groups at once."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from icp_transforms.core.fitted.lookup import search_segments

# A finer grid spares more rows a search, and takes four bytes a step.
_STEPS_AN_ENTRY = 32
_MOST_STEPS = 1 << 21  # of all the arrays together
_HUGE = 1e300  # Ends are clipped to it, so that their distance and its inverse are finite.
_TINY = 1e-300
_LARGEST_FLOAT = np.finfo(float).max
_FEW_VALUES = 256  # For so few, the grid's own steps cost more than a plain search of one array.


class SortedArrays:
    """Many sorted arrays, in which each row of a batch looks up a value in its own.

    The arrays lie end to end, each followed by infinity. Over each lies a grid of equal steps, with
    a count of the entries below every step. Entries and values reach their steps by one map that
    never decreases, so a value needs a search only among the entries of its own step, if any.

    Args:
        values: The arrays, end to end, in any number of pieces.
        lengths: Each array's length, which may be 0.
    """

    def __init__(self, values: Sequence[np.ndarray], lengths: np.ndarray) -> None:
        self.lengths = lengths
        self._entries = np.insert(np.concatenate(values), np.cumsum(lengths), np.inf)
        self._starts = np.cumsum(lengths + 1) - lengths - 1
        infinities = self._starts + lengths

        # Of an array's steps, the last holds only its infinity, and the one before is for the
        # values above all its entries. The entries span all the others.
        self._step_count = (
            int(min(_STEPS_AN_ENTRY * lengths.mean(), _MOST_STEPS / len(lengths))) + 4
        )
        self._lowest = self._entries[self._starts].clip(-_HUGE, _HUGE)
        highest = self._entries[infinities - 1].clip(-_HUGE, _HUGE)
        self._steps_a_unit = (self._step_count - 3) / (highest - self._lowest).clip(min=_TINY)

        array_numbers = np.arange(len(lengths))
        entry_steps = self._steps(array_numbers.repeat(lengths + 1), self._entries)
        entry_steps[infinities] = (array_numbers + 1) * self._step_count - 1
        self._entries_before = np.cumsum(np.bincount(entry_steps + 1), dtype=np.int32)  # by step

    @classmethod
    def of(cls, arrays: Sequence[np.ndarray]) -> Self:
        return cls(arrays, np.array([len(array) for array in arrays]))

    @cached_property
    def means(self) -> np.ndarray:
        """Each array's mean, or 0 if it is empty."""
        without_infinities = self._entries.copy()
        without_infinities[self._starts + self.lengths] = 0
        return np.add.reduceat(without_infinities, self._starts) / self.lengths.clip(min=1)

    def below(self, arrays: np.ndarray, values: np.ndarray) -> np.ndarray:
        """How many entries of each row's array are less than its value."""
        return self.at_most(arrays, np.nextafter(values, -np.inf))

    def at_most(self, arrays: np.ndarray | int, values: np.ndarray) -> np.ndarray:
        """How many entries of each row's array are at most its value.

        Args:
            arrays: The position of each row's array, or one for all rows.
            values: Each row's value.
        """
        starts = self._starts[arrays]
        if isinstance(arrays, int) and len(values) <= _FEW_VALUES:
            array = self._entries[starts : starts + self.lengths[arrays]]
            return array.searchsorted(values, "right")

        steps = self._steps(arrays, values)
        positions = self._entries_before.take(steps)
        step_ends = self._entries_before[1:].take(steps)
        undecided = (positions < step_ends).nonzero()[0]
        if len(undecided):
            # A segment must end above its value. So it takes in the next step's first entry, and
            # a residual that has overflowed is brought below the closing infinity.
            finite = np.minimum(values[undecided], _LARGEST_FLOAT)
            positions[undecided] = search_segments(
                self._entries, positions[undecided], step_ends[undecided] + 1, finite
            )
        return positions - starts

    def mid_ranks(self, arrays: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each value's rank in its array, from -1/2 to 1/2. Ties count half. If empty, 0."""
        at_most = self.at_most(arrays, values)
        lengths = self.lengths[arrays]
        ranks = at_most - lengths / 2
        last_not_above = self._entries[self._starts[arrays] + at_most - 1]
        tied = (last_not_above == values).nonzero()[0]
        if len(tied):
            ties = at_most[tied] - self.below(arrays[tied], values[tied])
            ranks[tied] -= ties / 2
        return ranks / np.maximum(lengths, 1)

    @np.errstate(over="ignore")
    def _steps(self, arrays: np.ndarray | int, values: np.ndarray) -> np.ndarray:
        """Each value's step, numbered through the grids of all the arrays."""
        places = (values - self._lowest[arrays]) * self._steps_a_unit[arrays]
        places.clip(0, self._step_count - 2, out=places)
        return places.astype(np.intp) + arrays * self._step_count
