"""What each row's interval promised, by whichever method it was served."""

from functools import cached_property

import numpy as np

from icp_transforms.core.adaptive.columns import ALPHA
from icp_transforms.core.fitted.scores import Anchors
from icp_transforms.core.monitor.counting.batches import ScoredRows
from icp_transforms.core.monitor.counting.grid import select
from icp_transforms.core.monitor.counting.promises import PromiseReader, Promises
from icp_transforms.core.monitor.counting.ranking import SortedArrays
from icp_transforms.core.score.calibrator import FittedCalibrator, levels_of, score_of, scorer_of
from icp_transforms.core.score.scoring import Scorer
from icp_transforms.options.intervals import IntervalOptions

_ROUNDING = 1e-12  # relative


class RowPromises:
    """For the rows of one calibrator.

    Args:
        calibrator: That which served them.
        options: The monitor's.
        alpha: The monitor's, or else the calibrator's.
        residuals: Each level's, by slot.
    """

    def __init__(
        self,
        calibrator: FittedCalibrator,
        options: IntervalOptions,
        alpha: float,
        residuals: SortedArrays,
    ) -> None:
        self._calibrator = calibrator
        self._fits = list(levels_of(calibrator).values())
        self._alpha = alpha
        self._residuals = residuals
        self._exact_scorer = scorer_of(calibrator, options.model_copy(update={"whole": False}))
        # Where bounds are the same throughout a level, rounding them passes no residual.
        self._calibrator_rounds = self._exact_scorer.content.whole and self._exact_scorer.per_row

    def read(
        self, rows: ScoredRows, slots: np.ndarray, anchors: Anchors, is_marginal: np.ndarray
    ) -> Promises:
        """The rank of a row that `is_marginal` is among its whole fit's residuals."""
        if self._calibrator_rounds:
            rows = self._before_rounding(rows, slots)
        promises = Promises.none(len(slots))
        fixed = select(~(is_marginal | rows.is_adaptive))
        own = rows.take(fixed)
        of_fixed = self._level_promises.read(
            slots[fixed], anchors.take(fixed), own.lower, own.upper
        )
        if self._exact_scorer.method.per_level:
            cut = self._cut_short(
                self._exact_scorer, of_fixed, own, slots[fixed], anchors.take(fixed)
            )
            self._level_promises.hold_to_usual(of_fixed, slots[fixed], cut)
        promises.put(fixed, of_fixed)
        if rows.adaptation:
            # The rank that has the row's target as its mean, so a level may wander as far as ever.
            targets = 1 - rows.adaptation[ALPHA]
            ranks = targets * (self._residuals.lengths[slots] + 1)
            np.copyto(promises.ranks, ranks, where=rows.is_adaptive)
            np.copyto(promises.coverage, targets, where=rows.is_adaptive)
        if is_marginal.any():
            marginal = self._marginal_promises_of(slots[is_marginal], rows.take(is_marginal))
            promises.put(is_marginal, marginal)
        return promises

    def _cut_short(
        self,
        scorer: Scorer,
        promises: Promises,
        rows: ScoredRows,
        slots: np.ndarray,
        anchors: Anchors,
    ) -> np.ndarray:
        """The positions of intervals that promise too little, yet have one of the scorer's bounds.

        Their other bound was moved in: by `clip`, which passes no label, or else by a fault.
        """
        short = np.flatnonzero(promises.coverage < 1 - self._alpha)
        if not len(short):
            return short
        own = anchors.take(short)
        scale = 1.0 if own.scale is None else own.scale
        lower = own.low + scale * scorer.table.lower_offsets[slots[short], 0]
        upper = own.high + scale * scorer.table.upper_offsets[slots[short], 0]
        return short[_is_bound(rows.lower[short], lower) | _is_bound(rows.upper[short], upper)]

    def _marginal_promises_of(self, slots: np.ndarray, rows: ScoredRows) -> Promises:
        """The marginal method builds on the raw prediction, with one sample for a whole fit."""
        anchors = score_of(self._calibrator).anchors(rows.predictions, rows.hints)
        fits = self._fits_of(slots)
        promises = self._marginal_promises.usual(fits)
        own = select(~rows.is_by_class)
        read = self._marginal_promises.read
        promises.put(own, read(fits[own], anchors.take(own), rows.lower[own], rows.upper[own]))
        cut = self._cut_short(self._marginal_scorer, promises, rows, slots, anchors)
        self._marginal_promises.hold_to_usual(promises, fits, cut)
        return promises

    def _before_rounding(self, rows: ScoredRows, slots: np.ndarray) -> ScoredRows:
        """Whole bounds hide their promise. Those of the monitor's own options can be undone."""
        lower = rows.lower
        upper = rows.upper
        is_whole = (lower == np.ceil(lower)) & (upper == np.floor(upper))
        candidates = np.flatnonzero(is_whole & ~rows.is_adaptive)
        if not len(candidates):
            return rows
        whole = rows.take(candidates)
        exact = self._exact_scorer.score(
            whole.predictions, self._fits_of(slots[candidates]), whole.hints
        )
        is_own = (np.ceil(exact.lower) == whole.lower) & (np.floor(exact.upper) == whole.upper)
        rows = rows._replace(lower=lower.copy(), upper=upper.copy())
        rows.lower[candidates[is_own]] = exact.lower[is_own]
        rows.upper[candidates[is_own]] = exact.upper[is_own]
        return rows

    def _fits_of(self, slots: np.ndarray) -> np.ndarray:
        return self._exact_scorer.table.starts.searchsorted(slots, "right") - 1

    @cached_property
    def _level_promises(self) -> PromiseReader:
        if not score_of(self._calibrator).banded:
            return PromiseReader(self._residuals, self._residuals, self._alpha)
        samples = [fit.sample_of(level) for fit in self._fits for level in range(len(fit.values))]
        return PromiseReader.of(samples, self._alpha)

    @cached_property
    def _marginal_promises(self) -> PromiseReader:
        return PromiseReader.of([fit.raw_sample for fit in self._fits], self._alpha)

    @cached_property
    def _marginal_scorer(self) -> Scorer:
        options = self._exact_scorer.options.model_copy(update={"method": "marginal"})
        return scorer_of(self._calibrator, options)


def _is_bound(served: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    return np.isfinite(bounds) & np.isclose(served, bounds, rtol=_ROUNDING, atol=0)
