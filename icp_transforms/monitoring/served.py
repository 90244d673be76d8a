"""Count served intervals and their labels against one set of calibrated levels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from icp_transforms.core.levels import Levels
from icp_transforms.core.lookup import EdgeIndex
from icp_transforms.monitoring.counts import Counts, Reference, Sum
from icp_transforms.values.keys import rows_by_code

_ROUNDING = 1e-14  # relative: a bound is a centre plus a residual, to a few units in the last place
_REMEMBERED_RANKS = 10_000


@dataclass(frozen=True)
class Served:
    """Rows as parallel arrays. A missing label is NaN."""

    slices: np.ndarray
    predictions: np.ndarray
    labels: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    marginal: np.ndarray
    label_only: np.ndarray

    def take(self, rows: Any) -> "Served":
        return Served(*(column[rows] for column in vars(self).values()))


def served_ranks(residuals: np.ndarray, center: Any, lower: Any, upper: Any) -> np.ndarray:
    """The k for which an interval's true coverage is Beta(k, m + 1 - k), read off its bounds.

    It is the number of sorted residuals inside. When both bounds sit on one, as equal-tailed bounds
    do, it is one less: the interval then spans only the gaps between them.
    """
    low, high = lower - center, upper - center
    low_slack, high_slack = (
        _ROUNDING * (np.abs(center) + np.where(np.isinf(bound), 0, np.abs(bound)))
        for bound in (lower, upper)
    )
    first = residuals.searchsorted(low - low_slack, "left")
    end = residuals.searchsorted(high + high_slack, "right")
    starts_on_one = residuals.searchsorted(low + low_slack, "right") > first
    ends_on_one = residuals.searchsorted(high - high_slack, "left") < end
    ranks = end - first - (starts_on_one & ends_on_one)
    return np.where(np.isinf(lower) & np.isinf(upper), len(residuals) + 1, ranks)


class LevelCounter:
    def __init__(self, levels: Levels) -> None:
        self._levels = levels
        self._cells = EdgeIndex(levels.cell_edges)
        self._ranks: dict[tuple[int, float, float], int] = {}
        rows = levels.counts + levels.fit_counts
        self._reference = Reference(
            edges=levels.edges,
            values=levels.values,
            sizes=levels.sizes,
            shares=rows / rows.sum(),
            marginal_size=len(levels.raw_residuals),
            cell_edges=levels.cell_edges,
            cell_counts=levels.cell_counts,
        )

    def count(self, rows: Served) -> dict[int, Counts]:
        """The counts of each slice that has rows, by the slice's number."""
        slices, slot = _number(rows.slices)
        level = self._levels.level_of(rows.predictions)
        width, cell_count = len(self._levels.values), len(self._levels.cell_counts)
        sums = np.zeros((len(Sum), len(slices) * width))
        bins = slot * width + level

        events = _where(~rows.label_only)
        self._add_events(sums, bins[events], rows.lower[events], rows.upper[events])
        cell = self._cells.find(rows.predictions[events])
        cells = np.bincount(slot[events] * cell_count + cell, minlength=len(slices) * cell_count)

        labelled = _where(~np.isnan(rows.labels))
        if len(level[labelled]):
            self._add_labels(sums, bins[labelled], level[labelled], rows.take(labelled))

        grid, cells = sums.reshape(len(Sum), -1, width), cells.reshape(-1, cell_count)
        return {
            number: Counts(self._reference, grid[:, index].copy(), cells[index].copy())
            for index, number in enumerate(slices.tolist())
            if grid[Sum.EVENTS, index].any() or grid[Sum.LABELLED, index].any()
        }

    @staticmethod
    def _add_events(sums: np.ndarray, bins: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        size = sums.shape[1]
        widths = high - low
        finite = _where(np.isfinite(widths))
        sums[Sum.EVENTS] = sums[Sum.FINITE] = np.bincount(bins, minlength=size)
        sums[Sum.WIDTH] = np.bincount(bins[finite], widths[finite], size)
        sums[Sum.LOWER] = np.bincount(bins, low, size)
        sums[Sum.UPPER] = np.bincount(bins, high, size)
        if not isinstance(finite, slice):
            sums[Sum.FINITE] = np.bincount(bins[finite], minlength=size)
            sums[Sum.INFINITE] = np.bincount(bins, np.isinf(low) & np.isinf(high), size)

    def _add_labels(
        self, sums: np.ndarray, bins: np.ndarray, level: np.ndarray, rows: Served
    ) -> None:
        size = sums.shape[1]
        center = self._levels.center_of(rows.predictions, level)
        residuals = rows.labels - center
        missed = (rows.labels < rows.lower) | (rows.labels > rows.upper)
        sums[Sum.LABELLED] = np.bincount(bins, minlength=size)
        sums[Sum.MISSES] = np.bincount(bins[missed], minlength=size)
        sums[Sum.ERROR] = np.bincount(bins, residuals, size)

        runs = dict(rows_by_code(level))
        sums[Sum.RESIDUAL_RANK] = np.bincount(bins, self._residual_ranks(runs, residuals), size)

        # In an empty level "marginal" is the fallback, which no calibration row of its own backs.
        marginal = rows.marginal
        if marginal.any():
            marginal = marginal & (self._levels.sizes[level] > 0)
            own = rows.take(marginal)
            ranks = served_ranks(self._levels.raw_residuals, own.predictions, own.lower, own.upper)
            sums[Sum.MARGINAL_LABELLED] = np.bincount(bins[marginal], minlength=size)
            sums[Sum.MARGINAL_MISSES] = np.bincount(bins[marginal & missed], minlength=size)
            sums[Sum.MARGINAL_RANK] = np.bincount(bins[marginal], ranks, size)
        if not marginal.all():
            ranks = self._served_ranks(runs, level, center, rows)
            sums[Sum.SERVED_RANK] = np.bincount(bins, ranks * ~marginal, size)

    def _residual_ranks(self, runs: dict[int, np.ndarray], residuals: np.ndarray) -> np.ndarray:
        """Mid-ranks among each level's calibration residuals, from -1/2 to 1/2."""
        ranks = np.zeros(len(residuals))
        for level, rows in runs.items():
            known = self._levels.residuals_of(level)
            if len(known):
                own = residuals[rows]
                below = known.searchsorted(own)
                tied = (known.take(below, mode="clip") == own).any()
                middle = (below + known.searchsorted(own, "right")) / 2 if tied else below
                ranks[rows] = middle / len(known) - 0.5
        return ranks

    def _served_ranks(
        self, runs: dict[int, np.ndarray], level: np.ndarray, center: np.ndarray, rows: Served
    ) -> np.ndarray:
        # Usually a level serves one interval to all its rows, and any one of them stands for it.
        sample = np.zeros(len(self._levels.values), dtype=np.intp)
        sample[list(runs)] = [members[0] for members in runs.values()]
        columns = (center, rows.lower, rows.upper)
        if all((column[sample][level] == column).all() for column in columns):
            by_level = np.zeros(len(sample))
            for index in runs:
                by_level[index] = self._rank(index, *(column[sample[index]] for column in columns))
            return by_level[level]
        ranks = np.zeros(len(level))
        for index, members in runs.items():
            known = self._levels.residuals_of(index)
            ranks[members] = served_ranks(known, *(column[members] for column in columns))
        return ranks

    def _rank(self, level: int, center: float, lower: float, upper: float) -> int:
        key = (level, lower - center, upper - center)
        if key not in self._ranks:
            if len(self._ranks) >= _REMEMBERED_RANKS:
                self._ranks.clear()
            known = self._levels.residuals_of(level)
            self._ranks[key] = int(served_ranks(known, center, lower, upper))
        return self._ranks[key]


def _where(mask: np.ndarray) -> np.ndarray | slice:
    """An index for the mask that copies nothing when it keeps every row."""
    return slice(None) if mask.all() else mask


def _number(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Like `np.unique` with the inverse, without sorting when the values lie close together."""
    first, last = int(values.min()), int(values.max())
    if last - first <= len(values) // 256:
        return np.arange(first, last + 1), values - first
    return np.unique(values, return_inverse=True)
