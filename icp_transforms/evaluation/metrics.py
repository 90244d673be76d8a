"""How good a set of intervals is, on labelled rows that no fit has seen."""

import math

import numpy as np

from icp_transforms.evaluation.sccp import Answers
from icp_transforms.values.keys import rows_by_code

METRICS = (
    "coverage",
    "mean_width",
    "median_width",
    "infinite_share",
    "interval_score",
    "calibration_error",
    "worst_level_coverage",
)
_FEWEST_ROWS_IN_A_LEVEL = 20


def measure(
    answers: Answers, labels: np.ndarray, levels: np.ndarray, alpha: float
) -> dict[str, float]:
    """Infinite intervals count as covering, and stay out of the widths and the interval score.

    The interval score is `width + 2 / alpha * distance missed by` (Gneiting and Raftery, 2007).
    """
    covered = (answers.lower <= labels) & (labels <= answers.upper)
    widths = answers.upper - answers.lower
    finite = np.isfinite(widths)
    missed_by = np.maximum(np.maximum(answers.lower - labels, labels - answers.upper), 0)
    counts = np.bincount(levels)
    large = counts >= _FEWEST_ROWS_IN_A_LEVEL
    level_coverage = np.bincount(levels, covered)[large] / counts[large]
    return {
        "coverage": float(covered.mean()),
        "mean_width": _mean(widths[finite]),
        "median_width": float(np.median(widths[finite])) if finite.any() else math.nan,
        "infinite_share": float(1 - finite.mean()),
        "interval_score": _mean((widths + 2 / alpha * missed_by)[finite]),
        "calibration_error": calibration_error(answers.calibrated, labels, levels),
        "worst_level_coverage": float(level_coverage.min()) if large.any() else math.nan,
    }


def calibration_error(calibrated: np.ndarray, labels: np.ndarray, levels: np.ndarray) -> float:
    """`sum over levels of |sum of (label - calibrated)| / rows`."""
    return float(np.abs(np.bincount(levels, labels - calibrated)).sum() / len(labels))


def point_errors(calibrated: np.ndarray, labels: np.ndarray, binary: bool) -> dict[str, float]:
    """The mean of `|label - calibrated|`, and of its square: for 0/1 labels, the Brier score."""
    errors = labels - calibrated
    squared = "brier_score" if binary else "mean_squared_error"
    return {"mean_absolute_error": _mean(np.abs(errors)), squared: _mean(errors**2)}


def reliability(
    raw: np.ndarray, calibrated: np.ndarray, labels: np.ndarray
) -> list[dict[str, float]]:
    """The mean prediction beside the share of ones, in each tenth of the raw predictions."""
    tenths = np.searchsorted(np.quantile(raw, np.arange(1, 10) / 10), raw)
    columns = {"raw": raw, "calibrated": calibrated, "share_of_ones": labels}
    return [
        {"rows": len(rows)} | {name: _mean(column[rows]) for name, column in columns.items()}
        for _, rows in rows_by_code(tenths)
    ]


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else math.nan
