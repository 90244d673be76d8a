"""Transductive isotonic conformal prediction: the paper's Algorithm 2, in closed form."""

import numpy as np

from icp_transforms.core.fitted.samples import Sample, kth_smallest
from icp_transforms.core.fitted.scores import Anchors
from icp_transforms.core.score.methods.sicp import Sicp

# A generous bound on the relative rounding error of the few steps that give a mirror image.
_ROUNDING = 8 * float(np.finfo(np.float64).eps)


class Ticp(Sicp):
    """Scores a label by its distance from the level's mean, with that label in the mean.

    Write `d` for a calibration residual less the mean of all m, and `t` for a candidate less that
    mean. Adding the candidate moves the mean by `t / (m + 1)`, so it scores no higher than the row
    when

        |t - t / (m + 1)|  <=  |d - t / (m + 1)|

    Multiplying by `m + 1` and factoring the difference of squares gives
    `(t - d)((m - 1) t + (m + 1) d) <= 0`. So `t` lies between `d` and `-c d`, where
    `c = (m + 1) / (m - 1)`. Each such span contains 0, and a candidate is accepted if at most
    `k - 1` spans leave it out. Therefore

        upper = mean + the k-th smallest of max( d, -c d)
        lower = mean - the k-th smallest of max(-d,  c d)

    The interval is the whole line if `k > m` or `m = 1`. No mean enters a band's score, so with a
    band the bounds are SICP's.
    """

    fewest_rows = 2

    def shift(self, sample: Sample) -> float:
        return float(sample.residuals.mean())

    def symmetric_offsets(self, sample: Sample, rank: int) -> tuple[float, float]:
        if sample.banded:
            return super().symmetric_offsets(sample, rank)
        lows, highs = _spans(sample.residuals)
        return -kth_smallest(-lows, rank), kth_smallest(highs, rank)

    def smaller_scores(self, sample: Sample, anchors: Anchors, labels: np.ndarray) -> np.ndarray:
        if sample.banded:
            return super().smaller_scores(sample, anchors, labels)
        lows, highs = _spans(sample.residuals)
        residuals = anchors.residuals(labels)
        # A calibration row scores below a new one just when the new residual is outside its span.
        spans_below = np.sort(highs).searchsorted(residuals)
        spans_above = np.sort(-lows).searchsorted(-residuals)
        return spans_below + spans_above


def _spans(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each calibration row, the lowest and highest new residual that scores no higher."""
    rows = len(residuals)
    if rows == 1:
        return np.array([-np.inf]), np.array([np.inf])
    mean = residuals.mean()
    c = (rows + 1) / (rows - 1)
    mirrored = mean - c * (residuals - mean)
    # A label can tie with a mirror image exactly, and must not be rounded out.
    slack = _ROUNDING * c * (np.abs(residuals) + np.abs(residuals).mean())
    return np.minimum(residuals, mirrored - slack), np.maximum(residuals, mirrored + slack)


METHOD = Ticp()
