"""The calibration residuals that a new row is ranked among."""

import numpy as np

from icp_transforms.core.scores import Anchors

_ROUNDING = (
    1e-14  # relative: a bound is an anchor plus a residual, to a few units in the last place
)
_NO_BAND = np.empty(0)


class Sample:
    """Residuals from the rows' centres, and from their low and high anchors. Each is sorted.

    `band` holds each row's `label - low` and `label - high` in turn. Without a band it is empty.
    """

    def __init__(self, residuals: np.ndarray, band: np.ndarray = _NO_BAND) -> None:
        self.residuals = self.from_low = self.from_high = residuals
        self.banded, self._band = len(band) > 0, band
        if self.banded:
            self.from_low, self.from_high = np.sort(band[::2]), np.sort(band[1::2])

    def __len__(self) -> int:
        return len(self.residuals)

    @property
    def scores(self) -> np.ndarray:
        """Each row's `Anchors.scores`, in no order."""
        if self.banded:
            return np.maximum(-self._band[::2], self._band[1::2])
        return np.abs(self.residuals)

    def served_ranks(self, anchors: Anchors, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The k for which an interval's true coverage is Beta(k, m + 1 - k), read off its bounds.

        It is the number of residuals inside. When both bounds sit on one, as equal-tailed bounds
        do, it is one less: the interval then spans only the gaps between them.
        """
        first, past_low = _ties(self.from_low, anchors, anchors.low, lower)
        before_high, end = _ties(self.from_high, anchors, anchors.high, upper)
        ranks = end - first - ((past_low > first) & (before_high < end))
        return np.where(np.isinf(lower) & np.isinf(upper), len(self) + 1, ranks)


def kth_smallest(scores: np.ndarray, rank: int) -> float:
    return np.partition(scores, rank - 1).item(rank - 1)


def _ties(
    residuals: np.ndarray, anchors: Anchors, anchor: np.ndarray, bound: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where the run of residuals that lie on a bound starts and stops."""
    slack = _ROUNDING * (np.abs(anchor) + np.where(np.isinf(bound), 0, np.abs(bound)))
    below, above = (anchors.in_units(bound - anchor + each) for each in (-slack, slack))
    return residuals.searchsorted(below, "left"), residuals.searchsorted(above, "right")
