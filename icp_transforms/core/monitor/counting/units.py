"""Puts every level's errors on one scale, for the effects that a baseline compares."""

from collections.abc import Sequence

import numpy as np

from icp_transforms.core.fitted.levels import Levels
from icp_transforms.core.monitor.counting.residuals import LevelResiduals

# Of the mean over all of a fit's levels, so that a level of near-perfect predictions does not make
# every small error huge.
_SMALLEST_UNIT = 0.02
_LARGEST = 1e300  # A quotient can overflow, and the sums must stay finite.


class Units:
    """A level's unit is its mean absolute calibration residual. It is known by its slot."""

    def __init__(self, fits: Sequence[Levels]) -> None:
        residuals = LevelResiduals(fits)
        absolute = np.abs(residuals.values)
        fit_means = residuals.fit_means(absolute)
        fit_units = np.where(fit_means > 0, fit_means, 1)
        level_units = residuals.level_means(absolute, if_empty=fit_units)
        self._units = level_units.clip(min=_SMALLEST_UNIT * fit_units)

        errors = np.arcsinh(residuals.values / self._units[residuals.slots])
        self._mean_errors = residuals.level_means(errors, if_empty=0)

    def distances(self, slots: np.ndarray, outside: np.ndarray) -> np.ndarray:
        """`log(1 + outside / unit)` for a label that far outside its interval, and 0 inside."""
        in_units = outside / self._units[slots]
        return np.log1p(in_units.clip(0, _LARGEST))

    def errors(self, slots: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """`asinh(residual / unit)`, less its mean over the level's calibration rows."""
        in_units = residuals / self._units[slots]
        return np.arcsinh(in_units.clip(-_LARGEST, _LARGEST)) - self._mean_errors[slots]
