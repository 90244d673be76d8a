"""How good a set of intervals is, on labelled rows that no fit has seen."""

import math
from typing import NamedTuple

import numpy as np

from icp_transforms.core.score.intervals import Intervals
from icp_transforms.values.keys import encode_groups, rows_by_code

METRICS = (
    "coverage",
    "mean_width",
    "median_width",
    "infinite_share",
    "interval_score",
    "calibration_error",
    "worst_level_coverage",
)
_FEWEST_ROWS_IN_A_LEVEL = 20  # The coverage of fewer says more of chance than of the method.


class Answers(NamedTuple):
    """What a method says of some rows, with one entry a row."""

    calibrated: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, intervals: Intervals) -> "Answers":
        return cls(intervals.calibrated, intervals.lower, intervals.upper)

    def take(self, rows: np.ndarray | slice) -> "Answers":
        return Answers(self.calibrated[rows], self.lower[rows], self.upper[rows])

    def cover(self, labels: np.ndarray) -> np.ndarray:
        """Whether each row's interval holds its label."""
        return (self.lower <= labels) & (labels <= self.upper)


def measure(
    answers: Answers, labels: np.ndarray, levels: np.ndarray, alpha: float
) -> dict[str, float]:
    """The `METRICS`, given each row's label and level. One that no row defines is NaN.

    Infinite intervals count as covering, and stay out of the widths and the interval score.
    """
    is_covered = answers.cover(labels)
    widths = answers.upper - answers.lower
    is_finite = np.isfinite(widths)
    level_rows = np.bincount(levels)
    is_large = level_rows >= _FEWEST_ROWS_IN_A_LEVEL
    level_coverage = np.bincount(levels, is_covered)[is_large] / level_rows[is_large]
    return {
        "coverage": float(is_covered.mean()),
        "mean_width": _mean(widths[is_finite]),
        "median_width": float(np.median(widths[is_finite])) if is_finite.any() else math.nan,
        "infinite_share": float(1 - is_finite.mean()),
        "interval_score": interval_score(answers, labels, alpha),
        "calibration_error": calibration_error(answers.calibrated, labels, levels),
        "worst_level_coverage": float(level_coverage.min()) if is_large.any() else math.nan,
    }


def distinct_levels(levels: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """A number for each row's level, which no level of another group shares."""
    if groups is None:
        return levels
    codes, _ = encode_groups([groups])
    return np.unique(codes * (int(levels.max()) + 1) + levels, return_inverse=True)[1]


def interval_score(
    answers: Answers, labels: np.ndarray, alpha: float, units: np.ndarray | float = 1.0
) -> float:
    """The mean of `width + 2 / alpha * distance missed by` (Gneiting and Raftery, 2007).

    It is over the finite intervals, each in its row's `units`.
    """
    widths = answers.upper - answers.lower
    missed_by = np.maximum(np.maximum(answers.lower - labels, labels - answers.upper), 0)
    scores = (widths + 2 / alpha * missed_by) / units
    return _mean(scores[np.isfinite(widths)])


def coverage_by_class(answers: Answers, labels: np.ndarray) -> dict[str, float]:
    """For 0/1 labels."""
    is_covered = answers.cover(labels)
    return {f"coverage_of_{label}": _mean(is_covered[labels == label]) for label in (0, 1)}


def calibration_error(calibrated: np.ndarray, labels: np.ndarray, levels: np.ndarray) -> float:
    """`sum over levels of |sum of (label - calibrated)| / rows`."""
    error_by_level = np.bincount(levels, labels - calibrated)
    return float(np.abs(error_by_level).sum() / len(labels))


def point_errors(calibrated: np.ndarray, labels: np.ndarray, binary: bool) -> dict[str, float]:
    """The mean of `|label - calibrated|`, and of its square: for 0/1 labels, the Brier score."""
    errors = labels - calibrated
    squared = "brier_score" if binary else "mean_squared_error"
    return {"mean_absolute_error": _mean(np.abs(errors)), squared: _mean(errors**2)}


def reliability(
    raw: np.ndarray, calibrated: np.ndarray, labels: np.ndarray
) -> list[dict[str, float]]:
    """The mean prediction beside the share of ones, in each tenth of the raw predictions."""
    deciles = np.quantile(raw, np.arange(1, 10) / 10)
    return [
        {
            "rows": len(rows),
            "raw": _mean(raw[rows]),
            "calibrated": _mean(calibrated[rows]),
            "share_of_ones": _mean(labels[rows]),
        }
        for _, rows in rows_by_code(np.searchsorted(deciles, raw))
    ]


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else math.nan
