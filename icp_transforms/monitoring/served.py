"""Count served intervals and their labels against one calibrator."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icp_transforms.core.calibrator import Calibrator, levels_of, score_of, scorer_of
from icp_transforms.core.samples import Sample
from icp_transforms.core.scores import Anchors
from icp_transforms.monitoring.counts import Entries, Sum
from icp_transforms.monitoring.ranking import ServedRanks, SortedArrays
from icp_transforms.monitoring.reference import Reference
from icp_transforms.options.intervals import IntervalOptions

Index = np.ndarray | slice


@dataclass(frozen=True)
class Served:
    """Rows as parallel arrays. A missing label is NaN."""

    times: np.ndarray
    predictions: np.ndarray
    labels: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scored: np.ndarray
    marginal: np.ndarray
    label_only: np.ndarray

    def take(self, rows: Index) -> "Served":
        return Served(*(column[rows] for column in vars(self).values()))


class Grid:
    """Sums over rows, for each pair of a record and a slot below `width`."""

    def __init__(self, records: np.ndarray, slots: np.ndarray, width: int, kinds: int) -> None:
        self._width = width
        self._keys, self._index = renumber(records * width + slots)
        self.sums = np.zeros((kinds, len(self._keys)))

    def add(self, kind: int, rows: Index, weights: np.ndarray | None = None) -> None:
        """Counts the `rows`, or adds up their weights."""
        self.sums[kind] += np.bincount(self._index[rows], weights, len(self._keys))

    def entries(self, first_slot: int = 0) -> Entries:
        kept = self.sums.any(axis=0)
        records, slots = np.divmod(self._keys[kept], self._width)
        return Entries(records, slots + first_slot, self.sums[:, kept])


class LevelCounter:
    """Knows a calibrator's fits by their position, as its scorer does: 0 is the pooled one."""

    def __init__(self, calibrator: Calibrator, options: IntervalOptions) -> None:
        self._calibrator = calibrator
        self.scorer = scorer_of(calibrator, options)
        per_level = self.scorer.method.per_level
        self._placer = self.scorer if per_level else scorer_of(calibrator, IntervalOptions())
        self._fits, self._table = list(levels_of(calibrator).values()), self._placer.table
        self.names = np.array([f"{calibrator.id}/{k or ''}" for k in levels_of(calibrator)], object)
        edges = [fit.cell_edges for fit in self._fits]
        self._cells = SortedArrays(edges, np.array([len(each) for each in edges]))
        self._ranks = ServedRanks(len(self._table.level), self._sample_at)
        self._marginal_ranks = ServedRanks(len(self._fits), lambda fit: self._fits[fit].raw_sample)

    @cached_property
    def references(self) -> dict[str, bytes]:
        known = (Reference.of(fit, self._calibrator.alpha, False) for fit in self._fits)
        return {name: each.to_bytes() for name, each in zip(self.names, known, strict=True)}

    @cached_property
    def _residuals(self) -> SortedArrays:
        sizes = np.concatenate([fit.sizes for fit in self._fits])
        return SortedArrays([fit.residuals for fit in self._fits], sizes)

    def count(self, rows: Served, fits: np.ndarray | None, records: np.ndarray) -> list[Entries]:
        """The sums by level and by cell, given each row's fit and record."""
        self._score_the_rest(rows, fits)
        slots, anchors = self._placer.place(rows.predictions, fits, {})
        levels = slots if fits is None else self._table.level[slots]
        grid = Grid(records, levels, int(levels.max()) + 1, len(Sum))
        events, labelled = where(~rows.label_only), where(~np.isnan(rows.labels))
        _add_events(grid, events, rows.lower[events], rows.upper[events])
        if len(slots[labelled]):
            self._add_labels(grid, labelled, slots[labelled], anchors.take(labelled), rows)
        cells = self._cells.at_most(fits, rows.predictions)
        bins = Grid(records, cells, int(cells.max()) + 1, 3)
        bins.add(0, events)
        return [grid.entries(), bins.entries()]

    def _score_the_rest(self, rows: Served, fits: np.ndarray | None) -> None:
        if not rows.scored.all():
            rest = where(~rows.scored)
            added = self.scorer.score(rows.predictions[rest], None if fits is None else fits[rest])
            rows.lower[rest], rows.upper[rest] = added.lower, added.upper
            rows.marginal[rest] = not self.scorer.method.per_level

    def _add_labels(
        self, grid: Grid, chosen: Index, slots: np.ndarray, anchors: Anchors, all_rows: Served
    ) -> None:
        rows = all_rows.take(chosen)
        missed = (rows.labels < rows.lower) | (rows.labels > rows.upper)
        ranks = self._residuals.mid_ranks(slots, anchors.residuals(rows.labels))
        grid.add(Sum.LABELLED, chosen)
        grid.add(Sum.MISSES, chosen, missed)
        grid.add(Sum.ERROR, chosen, rows.labels - anchors.center)
        grid.add(Sum.RESIDUAL_RANK, chosen, ranks)

        own, served = where(~rows.marginal), np.zeros(len(slots))
        if rows.marginal.any():
            # In an empty level "marginal" is the fallback, which no row of its own backs.
            marginal = rows.marginal & (self._residuals.lengths[slots] > 0)
            own = ~marginal
            served[marginal] = self._marginal_served_ranks(slots[marginal], rows.take(marginal))
            grid.add(Sum.MARGINAL_LABELLED, chosen, marginal)
            grid.add(Sum.MARGINAL_MISSES, chosen, marginal & missed)
            grid.add(Sum.MARGINAL_RANK, chosen, served)
            served[marginal] = 0
        served[own] = self._ranks.find(
            slots[own], anchors.take(own), rows.lower[own], rows.upper[own]
        )
        grid.add(Sum.SERVED_RANK, chosen, served)

    def _marginal_served_ranks(self, slots: np.ndarray, rows: Served) -> np.ndarray:
        anchors = score_of(self._calibrator).anchors(rows.predictions, {})
        fits = self._table.starts.searchsorted(slots, "right") - 1
        return self._marginal_ranks.find(fits, anchors, rows.lower, rows.upper)

    def _sample_at(self, slot: int) -> Sample:
        fit = self._fits[self._table.starts.searchsorted(slot, "right") - 1]
        return fit.sample_of(self._table.level[slot])


def _add_events(grid: Grid, events: Index, low: np.ndarray, high: np.ndarray) -> None:
    widths = high - low
    grid.add(Sum.EVENTS, events)
    grid.add(Sum.LOWER, events, low)
    grid.add(Sum.UPPER, events, high)
    if (finite := np.isfinite(widths)).all():
        grid.sums[Sum.FINITE] = grid.sums[Sum.EVENTS]
    else:
        grid.add(Sum.FINITE, events, finite)
        grid.add(Sum.INFINITE, events, np.isinf(low) & np.isinf(high))
        widths[~finite] = 0
    grid.add(Sum.WIDTH, events, widths)


def where(mask: np.ndarray) -> Index:
    """An index for the mask that copies nothing when it keeps every row."""
    return slice(None) if mask.all() else mask


def renumber(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Like `np.unique` with the inverse, but it may keep unused values in order to save a sort."""
    first, last = int(values.min()), int(values.max())
    if last - first <= len(values) // 8:
        return np.arange(first, last + 1), values - first
    return np.unique(values, return_inverse=True)
