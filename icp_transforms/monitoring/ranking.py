"""Ranks rows among the calibration rows of their own level or group, all groups at once."""

from collections.abc import Callable, Sequence

import numpy as np

from icp_transforms.core.lookup import search_segments
from icp_transforms.core.samples import Sample
from icp_transforms.core.scores import Anchors
from icp_transforms.values.keys import rows_by_code

_MOST_CELLS = 1 << 21
_SAME_OFFSET = 1e-15  # relative: what rounding leaves of the bound and its anchor


class SortedArrays:
    """Many sorted arrays end to end, each with a uniform grid that spares most rows a search.

    As in `EdgeIndex`, entries and values reach their cells by one map that never decreases.
    """

    def __init__(self, values: Sequence[np.ndarray], lengths: np.ndarray) -> None:
        self.lengths = lengths
        self._flat = np.insert(np.concatenate(values), np.cumsum(lengths), np.inf)
        self._starts = np.cumsum(lengths + 1) - lengths - 1
        self._width = int(min(32 * lengths.mean(), _MOST_CELLS / len(lengths))) + 4
        ends = self._flat[[self._starts, self._starts + lengths - 1]].clip(-1e300, 1e300)
        self._origins, self._scales = ends[0], (self._width - 3) / (ends[1] - ends[0]).clip(1e-300)
        cells = self._cells(np.arange(len(lengths)).repeat(lengths + 1), self._flat)
        # The infinity that ends an array is counted in a cell that no value reaches.
        cells[self._starts + lengths] = (np.arange(len(lengths)) + 1) * self._width - 1
        self._below = np.cumsum(np.bincount(cells + 1), dtype=np.int32)

    def at_most(self, arrays: np.ndarray | int, values: np.ndarray) -> np.ndarray:
        """How many entries of each row's array are at most its value."""
        cells = self._cells(arrays, values)
        found, ends = self._below.take(cells), self._below[1:].take(cells)
        rows = np.flatnonzero(found < ends)
        finite = values[rows].clip(max=np.finfo(float).max)  # A residual can overflow.
        found[rows] = search_segments(self._flat, found[rows], ends[rows] + 1, finite)
        return found - self._starts[arrays]

    @np.errstate(over="ignore")
    def _cells(self, arrays: np.ndarray | int, values: np.ndarray) -> np.ndarray:
        places = (values - self._origins[arrays]) * self._scales[arrays]
        return places.clip(0, self._width - 2, out=places).astype(np.intp) + arrays * self._width

    def mid_ranks(self, arrays: np.ndarray, values: np.ndarray) -> np.ndarray:
        """From -1/2 to 1/2, with ties counted as half; 0 in an empty array."""
        found, lengths = self.at_most(arrays, values), self.lengths[arrays]
        tied = np.flatnonzero(self._flat[self._starts[arrays] + found - 1] == values)
        ranks = found - lengths / 2
        below = self.at_most(arrays[tied], np.nextafter(values[tied], -np.inf))
        ranks[tied] -= (found[tied] - below) / 2
        return ranks / np.maximum(lengths, 1)


class ServedRanks:
    """`Sample.served_ranks` for rows of many samples.

    A sample nearly always serves one pair of offsets to all its rows, so the last is remembered.
    """

    def __init__(self, size: int, sample_at: Callable[[int], Sample]) -> None:
        self._sample_at = sample_at
        self._lower, self._upper, self._ranks = np.full((3, size), np.nan)

    def find(
        self, samples: np.ndarray, anchors: Anchors, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        low, high = anchors.in_units(lower - anchors.low), anchors.in_units(upper - anchors.high)
        ranks, known_low, known_high = (x[samples] for x in (self._ranks, self._lower, self._upper))
        differs = (low != known_low) | (high != known_high)
        if not differs.any():
            return ranks
        slack = _SAME_OFFSET * anchors.in_units(np.abs(anchors.low) + np.abs(anchors.high)) / 2
        close = [
            np.isclose(offset, known, _SAME_OFFSET, slack)
            for offset, known in ((low, known_low), (high, known_high))
        ]
        new = np.flatnonzero(~(close[0] & close[1]))
        for sample, members in rows_by_code(samples[new]):
            rows = new[members]
            ranks[rows] = self._sample_at(sample).served_ranks(
                anchors.take(rows), lower[rows], upper[rows]
            )
            # A band that shrank past its middle is served as a point, which hides its offsets.
            pinched = (lower[rows] == upper[rows]) & (anchors.low[rows] < anchors.high[rows])
            for row in rows[~pinched][:1]:
                self._lower[sample], self._upper[sample] = low[row], high[row]
                self._ranks[sample] = ranks[row]
            ranks[rows[pinched]] = np.fmin(ranks[rows[pinched]], self._ranks[sample])
        return ranks
