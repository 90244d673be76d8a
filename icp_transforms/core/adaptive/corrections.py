"""Corrections to each level's width, from its misses. They alone give the guarantee.

With `n` labels in a level, `N` in its group, and `excess = misses - n * rate` on each side:

    theta = max(theta + 0.2 * excess / max(n, 10), -3)
    surge = max(0.97 * surge + 0.6 * sum(excess) / max(N, 24) / sqrt(1 + lag), -0.1)

A side is stretched by `exp(theta + surge)`. The steps of `theta` telescope, as in the quantile
tracker of Angelopoulos, Candès and Tibshirani; docs/adaptive.md has the proof. `surge` is bounded,
and widens all of a group's levels for some weeks after a run of misses.
"""

from typing import NamedTuple

import numpy as np

from icp_transforms.core.adaptive.adjustment import Tally
from icp_transforms.core.adaptive.layout import Layout

_STEP, _FULL_STEP_LABELS, _LEAST_THETA = 0.2, 10, -3.0
_SURGE_STEP, _FULL_SURGE_LABELS, _LEAST_SURGE, _SURGE_KEPT = 0.6, 24, -0.1, 0.97


class Corrections(NamedTuple):
    """Logarithms of stretches."""

    theta: np.ndarray  # below and above, by level
    surge: np.ndarray  # by group

    @classmethod
    def start(cls, layout: Layout) -> "Corrections":
        """No correction yet."""
        return cls(np.zeros((2, layout.levels)), np.zeros(layout.groups))

    def stretch(self, layout: Layout) -> np.ndarray:
        """Each level's factor below and above."""
        return np.exp(self.theta + layout.repeat(self.surge))

    def after(
        self, layout: Layout, rates: tuple[float, float], tally: Tally, lag: np.ndarray
    ) -> "Corrections":
        """One step, on all the labels that came in one period.

        Args:
            layout: The groups' levels.
            rates: The miss rates aimed at, below and above.
            tally: The labels' sums.
            lag: By group, how many periods late those labels were on average.
        """
        excess = np.stack([tally.misses_below, tally.misses_above]) - np.outer(rates, tally.labels)
        theta = self.theta + _STEP * excess / np.maximum(tally.labels, _FULL_STEP_LABELS)
        labels = layout.total(tally.labels)
        # Late feedback overshoots, so it is given less weight.
        step = _SURGE_STEP / np.maximum(labels, _FULL_SURGE_LABELS) / np.sqrt(1 + lag)
        surge = _SURGE_KEPT * self.surge + step * layout.total(excess.sum(axis=0))
        surge = np.where(labels > 0, np.maximum(surge, _LEAST_SURGE), self.surge)
        return Corrections(np.maximum(theta, _LEAST_THETA), surge)
