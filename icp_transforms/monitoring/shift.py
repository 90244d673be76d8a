"""Two-sample tests of predictions that were counted in ordered cells."""

import math

import numpy as np

from icp_transforms.monitoring.misses import SMALLEST_P

_FEWEST_EXPECTED = 10  # rows on each side of a cut; with fewer, its term is far from normal


def shift_p_value(window: np.ndarray, calibration: np.ndarray) -> float | None:
    """A test of the Anderson-Darling kind on the cuts between cells; None if counts are too small.

    That statistic is a weighted sum of independent components: location, spread, skew and so on.
    Its weights fall so fast that it misses a change of shape, so their square roots are used.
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
    bridge = np.minimum.outer(below, below) - np.outer(below, below)
    variances, axes = np.linalg.eigh(bridge * np.sqrt(np.outer(weights, weights)))
    scales = np.sqrt(variances.clip(1e-18))
    components = (np.sqrt(weights) * gaps) @ axes
    statistic = n * m / (n + m) * float((components**2 / scales).sum())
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
