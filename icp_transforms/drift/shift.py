"""Two-sample tests of predictions that were counted in ordered cells."""

import math

import numpy as np

from icp_transforms.drift.misses import SMALLEST_P

_FEWEST_EXPECTED = 10  # rows on each side of a cut; with fewer, its term is far from normal


def shift_p_value(window: np.ndarray, calibration: np.ndarray) -> float | None:
    """The Anderson-Darling test on the cuts between cells, or None if the counts are too small.

    The null law is worked out for the cells at hand, so tied predictions need no special case.
    """
    n, m = float(window.sum()), float(calibration.sum())
    pooled = window + calibration
    below = np.cumsum(pooled) / (n + m)
    cuts = (pooled > 0) & (min(n, m) * np.minimum(below, 1 - below) >= _FEWEST_EXPECTED)
    if not cuts.any():
        return None
    below = below[cuts]
    gaps = (np.cumsum(window) / n - np.cumsum(calibration) / m)[cuts]
    shares = np.diff(below, prepend=0, append=1)
    weights = (shares[:-1] + shares[1:]) / 2 / (below * (1 - below))
    statistic = n * m / (n + m) * float(weights @ gaps**2)
    bridge = np.minimum.outer(below, below) - np.outer(below, below)
    scales = np.linalg.eigvalsh(bridge * np.sqrt(np.outer(weights, weights)))
    return max(_chi_square_mixture_tail(scales, statistic), SMALLEST_P)


def shift_score(window: np.ndarray, calibration: np.ndarray) -> float | None:
    """Wilcoxon's rank sum in standard errors: above zero when the predictions rose."""
    n, m = float(window.sum()), float(calibration.sum())
    shares = (window + calibration) / (n + m)
    ranks = np.cumsum(shares) - shares / 2 - 0.5
    variance = n * m / (n + m - 1) * float(shares @ ranks**2) if n else 0.0
    return float(window @ ranks) / math.sqrt(variance) if variance > 0 else None


def _chi_square_mixture_tail(scales: np.ndarray, x: float) -> float:
    """P(sum of scales * chi-square(1) >= x), by the saddlepoint approximation."""
    if x <= 1e-9 * scales.sum():
        return 1.0
    # Newton's steps fall monotonically to the saddlepoint from this start, which lies above it.
    t = (1 / scales.max() - 1 / x) / 2
    for _ in range(100):
        tilted = scales / (1 - 2 * t * scales)
        excess, curvature = tilted.sum() - x, 2 * (tilted**2).sum()
        if excess < 1e-11 * x:
            break
        t -= excess / curvature
    w = math.copysign(math.sqrt(max(2 * t * x + np.log1p(-2 * t * scales).sum(), 0)), t)
    if abs(w) < 1e-3:  # the formula is 0/0 at the mean; this is its limit
        z = 8 * (scales**3).sum() / (6 * curvature**1.5)
    else:
        z = w + math.log(t * math.sqrt(curvature) / w) / w
    return math.erfc(z / math.sqrt(2)) / 2
