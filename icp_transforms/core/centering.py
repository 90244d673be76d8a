"""The choices that differ between `center="step"` and `center="smooth"`. All look at D1 alone."""

import math

import numpy as np

from icp_transforms.core.isotonic import Blocks
from icp_transforms.core.options import FitOptions
from icp_transforms.core.ranks import exact


def fit_fraction(options: FitOptions) -> float:
    """The share of the calibration rows that goes to D1."""
    return options.fit_fraction or 0.5


def min_level_size(options: FitOptions, fit_rows: int, d2_rows_per_fit_row: float) -> int:
    """How many D1 rows a level must hold."""
    if isinstance(options.min_level_size, int):
        return options.min_level_size
    enough_for_alpha = float(3 / exact(options.alpha)) / d2_rows_per_fit_row
    return math.ceil(max(enough_for_alpha, fit_rows ** (2 / 3) / 2))


def center_line(isotonic: Blocks, levels: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """Knots of the line through each level's mean prediction and value, carried on to D1's ends."""
    predictions = np.clip(levels.prediction_sums / levels.counts, levels.lowest, levels.highest)
    centers = levels.means
    if levels.size < 2:
        return predictions, centers
    slopes = np.diff(centers) / np.diff(predictions)
    low, high = isotonic.lowest[0], isotonic.highest[-1]
    first = centers[0] + slopes[0] * (low - predictions[0])
    last = centers[-1] + slopes[-1] * (high - predictions[-1])
    knots, kept = np.unique(np.concatenate([[low], predictions, [high]]), return_index=True)
    return knots, np.concatenate([[first], centers, [last]])[kept]
