"""Values far outside all the others, such as a -9999 that stands for "missing"."""

import re
from collections import Counter
from itertools import product

import numpy as np

_KEPT = 6  # distinct values at each end
_FAR = 5  # times the range of the others
_FAR_FOR_A_CODE = 0.5
_CODE = re.compile(r"-?(9{2,}(\.9+)?|3276[78]|65535|214748364[78])")
_LEAST_OTHERS = 10


def ends_of(values: np.ndarray) -> Counter[float]:
    """The few lowest and highest finite values, with their counts. Those of parts add up."""
    sample = np.unique(values[:: len(values) // 2000 + 1])
    sample = sample[np.isfinite(sample)]
    if len(sample) > 2 * _KEPT:
        values = values[(values <= sample[_KEPT - 1]) | (values >= sample[-_KEPT])]
    found, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    keep = np.ones(len(found), bool)
    keep[_KEPT:-_KEPT] = False
    return Counter(dict(zip(found[keep].tolist(), counts[keep].tolist(), strict=True)))


def only_ends(counts: Counter[float]) -> Counter[float]:
    values = sorted(counts)
    return Counter({value: counts[value] for value in values[:_KEPT] + values[-_KEPT:]})


def far_outside(ends: Counter[float], rows: int) -> tuple[list[float], float, float] | None:
    """The most values that a wide gap parts from the others, and the others' range.

    >>> far_outside(ends_of(np.array([-9999, *range(100)])), 101)
    ([-9999], 0, 99)
    """
    values = sorted(ends)
    for below, above in sorted(product(range(_KEPT - 1), repeat=2), key=sum, reverse=True)[:-1]:
        if below + above + 2 > len(values):
            continue
        low, high = values[below], values[-1 - above]
        outer = values[:below] + values[len(values) - above :]
        others = rows - sum(ends[value] for value in outer)
        are_far = all(max(low - value, value - high) > _limit(value, low, high) for value in outer)
        if are_far and others >= max(_LEAST_OTHERS, rows / 2):
            return outer, low, high
    return None


def _limit(value: float, low: float, high: float) -> float:
    return (_FAR_FOR_A_CODE if _CODE.fullmatch(f"{value:.12g}") else _FAR) * (high - low)
