"""The calibration residuals of every level of every fit, and means over them."""

from collections.abc import Sequence

import numpy as np

from icp_transforms.core.fitted.levels import Levels
from icp_transforms.core.monitor.counts.arrays import ratio


class LevelResiduals:
    """A level is known by its *slot*: its position among the levels of all the fits, end to end.

    The two means take a number for each residual, and give one for each slot.

    Attributes:
        values: The residuals, level after level.
        slots: Each one's level.
        sizes: By slot, how many it has.
    """

    def __init__(self, fits: Sequence[Levels]) -> None:
        self.values = np.concatenate([fit.residuals for fit in fits])
        self.sizes = np.concatenate([fit.sizes for fit in fits])
        self.slots = np.arange(len(self.sizes)).repeat(self.sizes)
        self._slot_fits = np.arange(len(fits)).repeat([len(fit.sizes) for fit in fits])

    def level_means(self, numbers: np.ndarray, *, if_empty: np.ndarray | float) -> np.ndarray:
        return np.where(self.sizes > 0, ratio(self._totals(numbers), self.sizes), if_empty)

    def fit_means(self, numbers: np.ndarray) -> np.ndarray:
        """Over all the levels of each slot's fit. NaN if that has no residual."""
        fit_totals = np.bincount(self._slot_fits, self._totals(numbers))
        fit_sizes = np.bincount(self._slot_fits, self.sizes)
        return ratio(fit_totals, fit_sizes)[self._slot_fits]

    def _totals(self, numbers: np.ndarray) -> np.ndarray:
        return np.bincount(self.slots, numbers, minlength=len(self.sizes))
