"""Intervals and p-values of one level, as offsets from its centre. Residuals come sorted."""

import math
from fractions import Fraction

import numpy as np

from icp_transforms.core.ranks import conformal_rank, exact, rows_needed

_EPSILON = float(np.finfo(np.float64).eps)


def offsets(
    residuals: np.ndarray, alpha: float, side: str, transductive: bool
) -> tuple[float, float]:
    """The lowest and highest residual that the interval admits."""
    rows = len(residuals)
    rank = conformal_rank(_tail(alpha, side), rows)
    if rank > rows:
        return -math.inf, math.inf
    if side != "symmetric":
        # Moving the centre keeps the order of signed scores, so TICP and SICP agree here.
        low, high = float(residuals[rows - rank]), float(residuals[rank - 1])
        return -math.inf if side == "upper" else low, math.inf if side == "lower" else high
    if not transductive:
        radius = _kth(np.abs(residuals), rank)
        return -radius, radius
    if rows == 1:
        return -math.inf, math.inf
    lows, highs = _ticp_spans(residuals)
    return -_kth(-lows, rank), _kth(highs, rank)


def rows_for_finite_bounds(alpha: float, side: str, transductive: bool) -> int:
    return max(rows_needed(_tail(alpha, side)), 2 if transductive and side == "symmetric" else 1)


def p_values(residuals: np.ndarray, observed: np.ndarray, transductive: bool) -> np.ndarray:
    """The share of scores, the row's own included, that are at least the row's own."""
    rows = len(residuals)
    if not transductive:
        smaller = np.searchsorted(np.sort(np.abs(residuals)), np.abs(observed))
    elif rows < 2:
        smaller = np.zeros(len(observed), np.intp)
    else:
        lows, highs = _ticp_spans(residuals)
        smaller = np.searchsorted(np.sort(highs), observed)
        smaller += np.searchsorted(np.sort(-lows), -observed)
    return (rows - smaller + 1) / (rows + 1)


def closed_bound(center: np.ndarray, offset: np.ndarray, outward: int) -> np.ndarray:
    """`center + offset`, moved out to admit every label whose rounded residual is `offset`."""
    finite = np.isfinite(offset)
    shift = np.where(finite, offset, 0)
    total = center + shift
    shift_part = total - center
    lost = (center - (total - shift_part)) + (shift - shift_part)  # Knuth's two-sum
    slack = (np.nextafter(shift, outward * np.inf) - shift) / 2
    bound = total + (lost + slack)
    # Rounding to nearest may have stepped one float too far.
    too_far = outward * (bound - center) > outward * shift
    inward = np.nextafter(bound, -outward * np.inf)
    return np.where(finite, np.where(too_far & (bound != total), inward, bound), offset)


def _ticp_spans(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The candidates that score no higher than a row lie between it and its mirror image."""
    rows, mean = len(residuals), residuals.mean()
    stretch = (rows + 1) / (rows - 1)
    mirrored = mean - stretch * (residuals - mean)
    # A label can tie with a mirror image exactly, and must not be rounded out.
    slack = 8 * _EPSILON * stretch * (np.abs(residuals) + np.abs(residuals).mean())
    return np.minimum(residuals, mirrored - slack), np.maximum(residuals, mirrored + slack)


def _tail(alpha: float, side: str) -> Fraction:
    return exact(alpha) / 2 if side == "equal_tailed" else exact(alpha)


def _kth(scores: np.ndarray, rank: int) -> float:
    return float(np.partition(scores, rank - 1)[rank - 1])
