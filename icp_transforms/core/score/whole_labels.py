"""Bounds, quantiles and thresholds for labels that are whole numbers, such as counts.

A centre that varies within a level smears each whole number's rows over a range of residuals. So a
bound or a threshold can cut through rows that all have one label.
"""

import math
from typing import NamedTuple

import numpy as np

from icp_transforms.core.fitted.calibrator_file import Content
from icp_transforms.core.score.distribution import UPWARD
from icp_transforms.options.intervals import BoundOptions


class WholeLabels(NamedTuple):
    """The labels that are possible, and whether the user wants bounds that are among them."""

    lowest: float  # whole or infinite, as is the next
    highest: float
    rounds: bool

    @classmethod
    def of(cls, content: Content, options: BoundOptions) -> "WholeLabels | None":
        """None unless all the calibration labels were whole."""
        if not content.whole:
            return None
        lowest, highest = options.clip or (-math.inf, math.inf)
        if content.binary:
            highest = min(highest, 1)
        if content.binary or content.groups[None].whole_label_range[0] >= 0:
            lowest = max(lowest, 0)
        return cls(float(np.ceil(lowest)), float(np.floor(highest)), rounds=options.whole)

    def bounds(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An interval that holds no possible label gains the nearest. Widening keeps its promise.

        Rounding inward then changes no label's being inside. It overwrites both arrays.
        """
        least_inside = np.ceil(np.maximum(lower, self.lowest))
        empty = np.flatnonzero(least_inside > np.minimum(upper, self.highest))
        if len(empty) and self.lowest <= self.highest:  # A `clip` may leave no label at all.
            middles = lower[empty] / 2 + upper[empty] / 2
            nearest = _without_minus_zero(np.rint(middles).clip(self.lowest, self.highest))
            lower[empty] = np.minimum(lower[empty], nearest)
            upper[empty] = np.maximum(upper[empty], nearest)
        if self.rounds:
            return _without_minus_zero(np.ceil(lower)), _without_minus_zero(np.floor(upper))
        return lower, upper

    def any_between(self, lower: float, upper: float) -> bool:
        """For one row, whether `bounds` would leave its interval as wide as it is."""
        lower = max(lower, self.lowest)
        upper = min(upper, self.highest)
        return upper - lower >= 1 or (lower <= upper and math.ceil(lower) <= upper)

    def quantiles(self, values: np.ndarray, outward: int) -> np.ndarray:
        """Each takes in the nearest whole number, which is the one that its residual stands for."""
        nearest = _without_minus_zero(np.rint(values))
        if self.rounds:
            return nearest
        if outward == UPWARD:
            return np.maximum(values, nearest)
        return np.minimum(values, nearest)


def between_labels(thresholds: np.ndarray) -> np.ndarray:
    """Thresholds that the same whole labels exceed, as far as can be from any of them."""
    return np.floor(thresholds) + 0.5


def _without_minus_zero(values: np.ndarray) -> np.ndarray:
    return values + 0.0
