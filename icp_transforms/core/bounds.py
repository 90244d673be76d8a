"""Bounds that rounding cannot move past a label."""

import numpy as np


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
