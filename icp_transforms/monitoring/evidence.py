"""A window's counts, laid beside the calibration sample for the tests."""

import math

import numpy as np

from icp_transforms.monitoring.counts import Sum, Tally
from icp_transforms.monitoring.misses import MissLaw
from icp_transforms.monitoring.shift import shift_p_value, shift_score

_FEWEST_FOR_BIAS = 10  # labels; the rank sum of fewer is not near normal


class Evidence:
    """The levels of every calibrator that served a window, end to end, the busiest one first.

    Misses are tested in strata that each have one miss rate: every level, then one more for each
    calibrator's marginal method, which promises nothing per level.
    """

    def __init__(self, tally: Tally) -> None:
        self.ids = sorted(tally, key=lambda name: (-tally[name].sums[Sum.EVENTS].sum(), name))
        self.parts = [tally[name] for name in self.ids]
        self.sums = sums = np.hstack([part.sums for part in self.parts])
        self.sizes = np.concatenate([part.reference.sizes for part in self.parts]).astype(float)
        marginal = np.stack([part.sums.sum(axis=1) for part in self.parts], axis=1)

        labelled = sums[Sum.LABELLED] - sums[Sum.MARGINAL_LABELLED]
        labelled = np.append(labelled, marginal[Sum.MARGINAL_LABELLED])
        misses = sums[Sum.MISSES] - sums[Sum.MARGINAL_MISSES]
        misses = np.append(misses, marginal[Sum.MARGINAL_MISSES])
        sizes = np.append(self.sizes, [part.reference.marginal_size for part in self.parts])
        ranks = np.append(sums[Sum.SERVED_RANK], marginal[Sum.MARGINAL_RANK])
        ranks = ranks / np.maximum(labelled, 1)

        # Rank m + 1 is the whole line, which cannot miss. Rank 0 promises nothing.
        self.certain = (labelled > 0) & (ranks >= sizes + 1)
        self.tested = np.flatnonzero((ranks > 0) & ~self.certain)
        self.trials, self.misses = labelled[self.tested], misses[self.tested]
        self.law = MissLaw(self.trials, (sizes + 1 - ranks)[self.tested], ranks[self.tested])

    def coverage_score(self) -> float | None:
        """Coverage minus its expectation, in standard errors."""
        if not len(self.tested):
            return None
        return float((self.law.mean - self.misses).sum() / math.sqrt(self.law.variance.sum()))

    def bias_score(self) -> float | None:
        """Van Elteren's stratified rank sum in standard errors: above zero when labels rose.

        Ties only shrink its variance, so leaving them out of it errs to quiet.
        """
        n, m = self.sums[Sum.LABELLED], self.sizes
        if n[m > 0].sum() < _FEWEST_FOR_BIAS:
            return None
        weights = m / (n + m + 1)
        return float(weights @ self.sums[Sum.RESIDUAL_RANK] / math.sqrt(weights @ n / 12))

    def prediction_score(self) -> float | None:
        return shift_score(self.parts[0].cells, self.parts[0].reference.cell_counts)

    def shift_p_values(self) -> dict[int, float]:
        """By position in `parts`, for each one with enough events; corrected for how many."""
        found = [shift_p_value(part.cells, part.reference.cell_counts) for part in self.parts]
        known = {index: p for index, p in enumerate(found) if p is not None}
        return {index: min(1.0, p * len(known)) for index, p in known.items()}
