"""What residuals are measured from: a level's value, a line, or the model's own prediction.

All come from D1 alone.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from icp_transforms.core.fit.isotonic import Blocks, pool_to_size
from icp_transforms.core.fitted.ranks import exact
from icp_transforms.options.fit import FitOptions


class Knots(NamedTuple):
    """The corners of a line, in rising order of prediction. Both are empty if there is no line."""

    predictions: np.ndarray
    centers: np.ndarray


class Design(NamedTuple):
    """A group's levels, and its centre. With neither knots nor shifts, that is a level's value."""

    levels: Blocks
    knots: Knots = Knots(np.empty(0), np.empty(0))
    shifts: np.ndarray = np.empty(0)  # by level


class _Defaults(NamedTuple):
    """Those that suit a value of the `center` option."""

    fit_fraction: float  # D1's share of the rows
    # How many of a level's D2 rows should be expected outside its interval. More give steadier
    # bounds, but fewer levels.
    misses_per_level: int
    needs_errors: bool  # in its `Blocks`


CENTERS = {
    "step": _Defaults(fit_fraction=0.5, misses_per_level=3, needs_errors=False),
    # A line follows the trend within a level, so levels can be larger and D1 smaller.
    "smooth": _Defaults(fit_fraction=0.35, misses_per_level=10, needs_errors=False),
    "model": _Defaults(fit_fraction=0.5, misses_per_level=10, needs_errors=True),
    "auto": _Defaults(fit_fraction=0.5, misses_per_level=10, needs_errors=True),
}


def design(center: str, levels: Blocks, isotonic: Blocks) -> Design:
    """The centre of that name, for `levels` that were pooled from D1's `isotonic` fit."""
    if center == "smooth":
        return Design(levels, knots=knots_through(line_pools(isotonic)))
    if center == "model":
        return Design(levels, shifts=levels.error_sums / levels.counts)
    return Design(levels)


def line_pools(isotonic: Blocks) -> Blocks:
    """The blocks whose mean points a smooth centre passes through."""
    return pool_to_size(isotonic, math.ceil(balanced_size(isotonic.counts.sum())))


def knots_through(pools: Blocks) -> Knots:
    """The line through the pools' mean points, carried on to D1's ends."""
    # Rounding could put a mean outside its pool, and so out of order.
    predictions = np.clip(pools.prediction_sums / pools.counts, pools.lowest, pools.highest)
    centers = pools.means
    if pools.size < 2:
        return Knots(predictions, centers)

    with np.errstate(over="ignore"):
        slopes = np.diff(centers) / np.diff(predictions)
    slopes[np.isinf(slopes)] = 0  # between knots that all but touch, as in `Lines`
    lowest = pools.lowest[0]
    highest = pools.highest[-1]
    center_at_lowest = centers[0] + slopes[0] * (lowest - predictions[0])
    center_at_highest = centers[-1] + slopes[-1] * (highest - predictions[-1])
    predictions = np.concatenate([[lowest], predictions, [highest]])
    centers = np.concatenate([[center_at_lowest], centers, [center_at_highest]])
    # An outer pool that holds one prediction has its mean on the end itself.
    distinct_predictions, kept = np.unique(predictions, return_index=True)
    return Knots(distinct_predictions, centers[kept])


def fit_fraction(options: FitOptions) -> float:
    """The share of the calibration rows that goes to D1."""
    return options.fit_fraction or CENTERS[options.center].fit_fraction


class LevelLimits(NamedTuple):
    """How finely one group's D1 may be cut."""

    least_size: int  # in D1 rows: the user's number, or else what leaves enough rows in D2
    size: int  # the same, or more where that balances bias and noise better
    most_levels: float  # that the budget of bytes allows

    @classmethod
    def of(
        cls, options: FitOptions, d1_rows: int, d2_rows_per_d1_row: float, most_levels: float
    ) -> "LevelLimits":
        if isinstance(options.min_level_size, int):
            return cls(options.min_level_size, options.min_level_size, most_levels)
        d2_rows_needed = _rows_for_misses(CENTERS[options.center].misses_per_level, options.alpha)
        least_size = math.ceil(d2_rows_needed / d2_rows_per_d1_row)
        return cls(least_size, max(least_size, math.ceil(balanced_size(d1_rows))), most_levels)

    def pool(self, isotonic: Blocks) -> Blocks:
        """The levels of D1's isotonic fit."""
        levels = pool_to_size(isotonic, self.size)
        if levels.size <= self.most_levels:
            return levels
        affordable_size = math.ceil(int(isotonic.counts.sum()) / self.most_levels)
        return pool_to_size(isotonic, max(self.size, affordable_size))


@lru_cache  # Exact fractions are slow, and every group of a fit asks the same.
def _rows_for_misses(misses: int, alpha: float) -> float:
    return float(misses / exact(alpha))


def balanced_size(d1_rows: float) -> float:
    """Bins of about `n^(2/3)` rows balance a step function's bias against its noise."""
    return d1_rows ** (2 / 3) / 2
