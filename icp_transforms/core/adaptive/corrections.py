"""Corrections to each level's width, from its misses. They alone give the guarantee.

With `n` labels in a level, `N` in its group, and `excess = misses - n * rate` on each side:

    theta = max(theta + 0.2 * excess / max(n, 10) / (1 + lag / 2), -3)
    pace = 1 / (1 + lag)
    surge = max(0.97 ** pace * surge + 0.6 * pace * noise_share * sum(excess) / max(N, 24), -0.1)

A side is stretched by `exp(theta + surge)`. The steps of `theta` telescope, as in the quantile
tracker of Angelopoulos, Candès and Tibshirani. That bounds the mean miss rate, in which a step
weighs `min(n / 10, 1) / (1 + lag / 2)`; docs/methods.md has the proof. `surge` is bounded, and
widens all of a group's levels for some weeks after a run of misses.

Late labels go on reporting misses for `lag` steps after the interval was widened enough. Dividing
by the lag bounds the sum of those steps however late they are, so the width does not wind up.
"""

from typing import NamedTuple

import numpy as np

from icp_transforms.core.adaptive.adjustment import Tally
from icp_transforms.core.adaptive.grouped_levels import GroupedLevels

# These are the numbers of the formulas above. They were chosen with the streams of
# docs/adaptive-evidence.md in view, and the guarantee's constant in docs/methods.md follows them.
_THETA_STEP = 0.2
_FULL_THETA_STEP_LABELS = 10  # A level with fewer labels takes a smaller step.
_LEAST_THETA = -3.0
_LAG_OF_HALF_STEP = 2
_SURGE_STEP = 0.6
_FULL_SURGE_STEP_LABELS = 24  # A group with fewer labels takes a smaller step.
_LEAST_SURGE = -0.1
_SURGE_KEPT = 0.97  # from one step to the next


class Corrections(NamedTuple):
    """Logarithms of stretches."""

    theta: np.ndarray  # (below and above, levels)
    surge: np.ndarray  # by group

    @classmethod
    def start(cls, grouped: GroupedLevels) -> "Corrections":
        """No correction yet."""
        return cls(theta=np.zeros((2, grouped.level_count)), surge=np.zeros(grouped.group_count))

    def stretch(self, grouped: GroupedLevels) -> np.ndarray:
        """The factors, of shape (below and above, levels)."""
        return np.exp(self.theta + grouped.repeat(self.surge))

    def after(
        self,
        grouped: GroupedLevels,
        rates: tuple[float, float],
        tally: Tally,
        *,
        lag: np.ndarray,
        noise_share: np.ndarray,
    ) -> "Corrections":
        """One step, on all the labels that came in one period.

        Args:
            grouped: The groups' levels.
            rates: The miss rates aimed at, below and above.
            tally: The labels' sums.
            lag: By group, how many steps behind those labels were on average.
            noise_share: By group, how much of their error was no jump, as in `jumps`.
        """
        misses = np.stack([tally.misses_below, tally.misses_above])
        excess = misses - np.outer(rates, tally.labels)
        theta_step = _THETA_STEP * excess / np.maximum(tally.labels, _FULL_THETA_STEP_LABELS)
        theta = self.theta + theta_step / grouped.repeat(1 + lag / _LAG_OF_HALF_STEP)

        group_labels = grouped.total(tally.labels)
        group_excess = grouped.total(excess.sum(axis=0))
        surge_step = _SURGE_STEP / np.maximum(group_labels, _FULL_SURGE_STEP_LABELS) * group_excess
        # It fades as slowly as it grows, so lasting misses raise it as far with any lag.
        pace = 1 / (1 + lag)
        surge = _SURGE_KEPT**pace * self.surge + pace * noise_share * surge_step
        surge = np.where(group_labels > 0, np.maximum(surge, _LEAST_SURGE), self.surge)
        return Corrections(np.maximum(theta, _LEAST_THETA), surge)
