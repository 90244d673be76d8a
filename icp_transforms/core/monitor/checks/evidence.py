"""The counts of many windows, laid beside the calibration sample for the checks."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from icp_transforms.core.monitor.checks.misses import MissLaw
from icp_transforms.core.monitor.counts.arrays import ranges, ratio
from icp_transforms.core.monitor.counts.counts import Counts
from icp_transforms.core.monitor.counts.reference import read_reference
from icp_transforms.core.monitor.counts.sums import (
    FIRST_CELL,
    FIRST_FIGURE,
    OF_EVENTS,
    BinSums,
    Figure,
    Sum,
)
from icp_transforms.core.monitor.counts.unseen import Names
from icp_transforms.core.monitor.counts.watched import Watch

_BYTES_AT_ONCE = 1_500_000  # of references, which grow with the levels as reports do, and of bins
_BYTES_A_BIN = 24

# The rank k is a whole number, so a level's promise misses `1 - alpha` by a few steps of
# 1 / (m + 1). Further off than these, the rows were scored with another alpha.
_MOST_STEPS_BELOW = 1
_MOST_STEPS_ABOVE = 2


class Strata(NamedTuple):
    """Sets of labelled rows that each have one miss rate, window after window.

    Every level is one. So are all the rows of a record that the marginal method served, since it
    promises nothing per level.
    """

    window: np.ndarray
    level: np.ndarray  # its position in the arrays by level, or -1 if it is marginal
    trials: np.ndarray  # its labels
    misses: np.ndarray
    law: MissLaw  # of the misses, when all is healthy


class Cells(NamedTuple):
    """How many predictions lie in each quantile cell, with shape (records, most cells)."""

    observed: np.ndarray
    calibration: np.ndarray


class Evidence:
    """A batch of windows, as arrays with an entry for each window, each record or each level.

    Here a *window* is one group's, and so makes one report. It has one record for each calibrator
    that served it, the busiest first: that is its *main* record. Each record has an entry for every
    level of its fit, with rows or not.

    Args:
        counts: Merged, with their references.
        watch: The baseline's watched columns, or None if there is no baseline.

    Attributes:
        size: The number of windows.
        groups: By window, its group.
        starts: By window, its start in microseconds.
        main: By window, its main record, which is also where its records begin.
        totals: The `Sum`s, with shape (kinds, windows). Sums that are not finite are left out.
        ids: By record, its calibrator's id.
        references: By record, its fit.
        record_window: By record, its window.
        first_level: By record, where its levels begin; and last, where they all end.
        level: By level, its number within its fit.
        level_record: By level, its record.
        level_window: By level, its window.
        sizes: By level, m: how many calibration residuals it has.
        sums: The `Sum`s, with shape (kinds, levels).
    """

    def __init__(self, counts: Counts, watch: Watch | None = None) -> None:
        self.has_baseline = watch is not None
        self.watch = watch or Watch()

        self.main = counts.firsts()
        self.size = len(self.main)
        self.groups = counts.groups[self.main]
        self.starts = counts.starts[self.main]

        records_a_window = np.diff(self.main, append=len(counts))
        self.record_window = np.arange(self.size).repeat(records_a_window)
        if len(counts) > self.size:
            busiest_first = np.lexsort((-counts.events, self.record_window))
            counts = counts.take(busiest_first)
        self._counts = counts
        self.ids = [fit.partition("/")[0] for fit in counts.fits]
        self.references = [read_reference(counts.references[fit]) for fit in counts.fits]

        level_counts = np.array([len(reference.values) for reference in self.references])
        self.first_level = np.append(0, np.cumsum(level_counts))
        self.level_record, self.level = ranges(np.zeros_like(level_counts), level_counts)
        self.level_window = self.record_window[self.level_record]
        self.sizes = self.from_references("sizes")
        self.sums = np.zeros((len(Sum), len(self.level)))
        entry_levels = self.first_level[counts.levels.records] + counts.levels.slots
        self.sums[:, entry_levels] = counts.levels.values
        self.totals = self.by_window(np.where(np.isfinite(self.sums), self.sums, 0))

    def from_references(self, field: str) -> np.ndarray:
        """A field of every record's `Reference`, end to end: so by level, by cell or by record."""
        return np.hstack([getattr(reference, field) for reference in self.references])

    def by_window(self, by_level: np.ndarray, combine: np.ufunc = np.add) -> np.ndarray:
        """Adds up, or otherwise combines, the values of each window's levels."""
        return combine.reduceat(by_level, self.first_level[self.main], axis=-1)

    def strata_by_window(self, by_stratum: np.ndarray) -> np.ndarray:
        """Adds up the values of each window's strata."""
        return np.bincount(self.strata.window, by_stratum, minlength=self.size)

    def bins(self, first_slot: int, width: int) -> BinSums:
        """The sums of some neighbouring bins, each with shape (windows, width)."""
        by_record = self._counts.bins.dense(len(self.ids), first_slot, width)
        return BinSums._make(np.add.reduceat(by_record, self.main, axis=1))

    def unseen(self, window: int) -> Names:
        """The watched categories that it has and the baseline did not."""
        records = np.flatnonzero(self.record_window == window).tolist()
        return sum((self._counts.unseen.get(record, Counter()) for record in records), Counter())

    @cached_property
    def figures(self) -> np.ndarray:
        """The mean of each `Figure`, with shape (figures, windows).

        It is NaN unless it is of all the window's rows: an earlier release's counts have none.
        """
        sums = self.bins(FIRST_FIGURE, len(Figure))
        is_of_events = np.array([[figure in OF_EVENTS] for figure in Figure])
        rows = np.where(is_of_events, self.totals[Sum.EVENTS], self.totals[Sum.LABELLED])
        return np.where(rows == sums.counts.T, ratio(sums.totals, sums.counts).T, np.nan)

    @cached_property
    def calibration_rows(self) -> np.ndarray:
        """By window, how many residuals stand behind its main calibrator; at least 1."""
        return self._by_record(self.sizes)[self.main].clip(min=1)

    @cached_property
    def cells(self) -> Cells:
        cell_counts = np.array([len(reference.cell_counts) for reference in self.references])
        record_count = len(cell_counts)
        width = cell_counts.max()
        calibration = np.zeros((record_count, width))
        records, cells = ranges(np.zeros_like(cell_counts), cell_counts)
        calibration[records, cells] = self.from_references("cell_counts")
        observed = BinSums._make(self._counts.bins.dense(record_count, FIRST_CELL, width))
        return Cells(observed.counts, calibration)

    @cached_property
    def cannot_miss(self) -> np.ndarray:
        """By level, whether all its labels had the whole line as their interval: rank m + 1."""
        labelled = self.sums[Sum.LABELLED] - self.sums[Sum.MARGINAL_LABELLED]
        return (labelled > 0) & (self.sums[Sum.SERVED_RANK] >= labelled * (self.sizes + 1))

    @cached_property
    def strata(self) -> Strata:
        """Those that can be tested. Rank 0 promises nothing, and rank m + 1 cannot miss."""
        # First come the levels without their marginal rows, and then each record's marginal rows.
        marginal_labels = self.sums[Sum.MARGINAL_LABELLED]
        marginal_misses = self.sums[Sum.MARGINAL_MISSES]
        marginal_ranks = self.sums[Sum.MARGINAL_RANK]
        level_labels = self.sums[Sum.LABELLED] - marginal_labels
        level_misses = self.sums[Sum.MISSES] - marginal_misses
        trials = np.append(level_labels, self._by_record(marginal_labels))
        misses = np.append(level_misses, self._by_record(marginal_misses))
        rank_totals = np.append(self.sums[Sum.SERVED_RANK], self._by_record(marginal_ranks))
        sizes = np.append(self.sizes, self.from_references("marginal_size"))
        windows = np.append(self.level_window, self.record_window)

        ranks = rank_totals / np.maximum(trials, 1)
        tested = np.flatnonzero((ranks > 0) & (ranks < sizes + 1))
        tested = tested[np.argsort(windows[tested], kind="stable")]
        return Strata(
            window=windows[tested],
            level=np.where(tested < len(self.level), tested, -1),
            trials=trials[tested],
            misses=misses[tested],
            law=MissLaw(trials[tested], a=(sizes + 1 - ranks)[tested], b=ranks[tested]),
        )

    @cached_property
    def expected_coverage(self) -> np.ndarray:
        """Each window's mean when healthy. Misses that no test covers are taken as given."""
        strata = self.strata
        spared_misses = self.strata_by_window(strata.law.mean - strata.misses)
        expected_misses = self.totals[Sum.MISSES] + spared_misses
        is_tested = self.strata_by_window(strata.trials) > 0
        expected = 1 - ratio(expected_misses, self.totals[Sum.LABELLED])
        return np.where(is_tested, expected, np.nan)

    @cached_property
    def level_expected_coverage(self) -> np.ndarray:
        """By level, `k / (m + 1)`; NaN where nothing was promised for it."""
        strata = self.strata
        by_stratum = 1 - strata.law.mean / strata.trials
        is_level = strata.level >= 0
        expected = np.where(self.cannot_miss, 1, np.nan)
        expected[strata.level[is_level]] = by_stratum[is_level]
        return expected

    @cached_property
    def target_coverage(self) -> np.ndarray:
        """By window, `1 - alpha`; NaN where the bounds show that rows had another alpha."""
        events = self.totals[Sum.EVENTS]
        adaptive_events = self.totals[Sum.ADAPTIVE]
        alpha = self.from_references("alpha")[self.main]
        # An adaptive row states its own alpha, which takes the place of the monitor's.
        correction = (alpha * adaptive_events - self.totals[Sum.ALPHA]) / events.clip(min=1)
        target = 1 - alpha + correction

        step_totals = self.by_window(self.sums[Sum.LABELLED] / (self.sizes + 1))
        steps_a_unit = ratio(self.totals[Sum.LABELLED], step_totals)
        steps_off = (self.expected_coverage - target) * steps_a_unit
        fits_bounds = (steps_off >= -_MOST_STEPS_BELOW) & (steps_off <= _MOST_STEPS_ABOVE)
        return np.where((adaptive_events > 0) | fits_bounds, target, np.nan)

    @cached_property
    def promised_coverage(self) -> np.ndarray:
        """By window, the target where that is known, and else what the bounds were meant for."""
        target = self.target_coverage
        return np.where(np.isnan(target), self.figures[Figure.PROMISED], target)

    def _by_record(self, by_level: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_level, self.first_level[:-1])


def in_batches(counts: Counts, watch: Watch | None = None) -> Iterator[Evidence]:
    """Merged counts, a few windows at a time. `watch` is None if there is no baseline."""
    largest_reference = max(map(len, counts.references.values()), default=1)
    bytes_a_window = largest_reference + _BYTES_A_BIN * (watch.width if watch else 0)
    windows_at_once = _BYTES_AT_ONCE // bytes_a_window + 1
    cuts = [*counts.firsts()[::windows_at_once], len(counts)]
    for first, end in pairwise(cuts):
        yield Evidence(counts.take(np.arange(first, end)), watch)
