"""The choices that differ between `center="step"` and `center="smooth"`. All look at D1 alone."""

import math

import numpy as np

from icp_transforms.core.isotonic import Blocks, pool_to_size
from icp_transforms.core.ranks import exact
from icp_transforms.options.fit import FitOptions

# The line follows the trend within a level, so smooth levels can be larger and D1 smaller.
_FIT_FRACTION = {"step": 0.5, "smooth": 0.35}
_MISSES_PER_LEVEL = {"step": 3, "smooth": 10}


def fit_fraction(options: FitOptions) -> float:
    """The share of the calibration rows that goes to D1."""
    return options.fit_fraction or _FIT_FRACTION[options.center]


def min_level_size(options: FitOptions, fit_rows: int, d2_rows_per_fit_row: float) -> int:
    """How many D1 rows a level must hold."""
    if isinstance(options.min_level_size, int):
        return options.min_level_size
    d2_rows = float(_MISSES_PER_LEVEL[options.center] / exact(options.alpha))
    enough_for_alpha = d2_rows / d2_rows_per_fit_row
    return math.ceil(max(enough_for_alpha, fit_rows ** (2 / 3) / 2))


def center_line(isotonic: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """Knots of the line through the mean points of pooled blocks, carried on to D1's ends."""
    pools = pool_to_size(isotonic, math.ceil(isotonic.counts.sum() ** (2 / 3) / 2))
    predictions = np.clip(pools.prediction_sums / pools.counts, pools.lowest, pools.highest)
    centers = pools.means
    if pools.size < 2:
        return predictions, centers
    slopes = np.diff(centers) / np.diff(predictions)
    low, high = isotonic.lowest[0], isotonic.highest[-1]
    first = centers[0] + slopes[0] * (low - predictions[0])
    last = centers[-1] + slopes[-1] * (high - predictions[-1])
    knots, kept = np.unique(np.concatenate([[low], predictions, [high]]), return_index=True)
    return knots, np.concatenate([[first], centers, [last]])[kept]
