"""Each row's part in the errors that a report gives: those that came, and those to expect."""

from collections.abc import Sequence

import numpy as np

from icp_transforms.core.fitted.levels import Levels
from icp_transforms.core.fitted.scores import Anchors
from icp_transforms.core.monitor.counting.batches import ScoredRows
from icp_transforms.core.monitor.counting.grid import Selection
from icp_transforms.core.monitor.counting.residuals import LevelResiduals
from icp_transforms.core.monitor.counts.sums import Figure


@np.errstate(over="ignore")
def label_figures(rows: ScoredRows) -> dict[Figure, np.ndarray]:
    """The errors of rows that all have a label."""
    errors = np.abs(rows.labels - rows.calibrated)
    raw_errors = np.abs(rows.labels - rows.predictions)
    widths = rows.upper - rows.lower
    outside = np.maximum(rows.lower - rows.labels, rows.labels - rows.upper)
    np.maximum(outside, 0, out=outside)
    is_bounded = np.isfinite(widths)
    if not is_bounded.all():
        widths[~is_bounded] = 0
        outside[~is_bounded] = 0
    return {
        Figure.ABSOLUTE_ERROR: errors,
        Figure.SQUARED_ERROR: errors * errors,
        Figure.RAW_ABSOLUTE_ERROR: raw_errors,
        Figure.RAW_SQUARED_ERROR: raw_errors * raw_errors,
        Figure.BOUNDED: is_bounded,
        Figure.WIDTH: widths,
        Figure.OUTSIDE: outside,
    }


class UsualErrors:
    """The error that a row is expected to have, if its level behaves as it did at calibration.

    A level is known by its slot. One with no residual of its own takes the mean of its fit's.
    """

    @np.errstate(over="ignore")
    def __init__(self, fits: Sequence[Levels], *, is_binary: bool) -> None:
        self._is_binary = is_binary
        residuals = LevelResiduals(fits)
        absolute = np.abs(residuals.values)
        squared = absolute * absolute
        self._absolute = residuals.level_means(absolute, if_empty=residuals.fit_means(absolute))
        self._squared = residuals.level_means(squared, if_empty=residuals.fit_means(squared))

    @np.errstate(over="ignore")
    def figures(
        self, rows: ScoredRows, slots: np.ndarray, anchors: Anchors, *, of: Selection
    ) -> dict[Figure, np.ndarray]:
        """Those of the selected rows, which need no label."""
        if self._is_binary:
            served = rows.calibrated[of]
            # The marginal method serves the model's own score, which may be far from the chance.
            chances = np.where(rows.is_marginal[of], anchors.center[of].clip(0, 1), served)
            return _binary_figures(served, chances)
        absolute = self._absolute[slots[of]]
        squared = self._squared[slots[of]]
        if anchors.scale is not None:
            absolute *= anchors.scale[of]
            squared *= anchors.scale[of] ** 2
        return {Figure.EXPECTED_ABSOLUTE_ERROR: absolute, Figure.EXPECTED_SQUARED_ERROR: squared}


def _binary_figures(served: np.ndarray, chances: np.ndarray) -> dict[Figure, np.ndarray]:
    """For predictions that were `served` to labels that are 1 with these `chances`."""
    if_one = np.abs(1 - served)
    if_zero = np.abs(served)
    return {
        Figure.EXPECTED_ABSOLUTE_ERROR: chances * if_one + (1 - chances) * if_zero,
        Figure.EXPECTED_SQUARED_ERROR: chances * if_one**2 + (1 - chances) * if_zero**2,
        Figure.EXPECTED_ONES: chances,
    }
