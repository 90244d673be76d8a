"""A report's measures, as columns with an entry for each window or each level of a batch."""

from itertools import repeat
from typing import Any, TypeAlias

import numpy as np

from icp_transforms.core.monitor.checks.evidence import Evidence
from icp_transforms.core.monitor.counts.arrays import ratio
from icp_transforms.core.monitor.counts.sums import (
    FIRST_LABEL_PART,
    FIRST_PREDICTION_PART,
    PARTS,
    Figure,
    Sum,
)
from icp_transforms.core.monitor.reports.classes import positives_warning

Columns: TypeAlias = dict[str, np.ndarray]  # by the name of a report's field
NULL = np.array(None)  # for `np.where`, which then gives Python objects

_FEWEST_ROWS = 10  # for a mean rank and its error
_LEAST_VARIANCE = 1e-9  # of the ranks; with less they are all alike, but for rounding


def as_dicts(columns: Columns) -> list[dict[str, Any]]:
    """One dict a row, of strict JSON values: what is unknown or infinite is None."""
    lists = []
    for column in columns.values():
        if column.dtype == float:
            column = np.where(np.isfinite(column), column, NULL)
        lists.append(column.tolist())
    rows = zip(*lists, strict=True)
    # `dict(zip(names, row))` for each row, with no loop in Python: there is one for every level.
    return list(map(dict, map(zip, repeat(tuple(columns)), rows)))


def overall_columns(evidence: Evidence) -> Columns:
    """The `Measures` of each window."""
    has_two_sides = evidence.totals[Sum.FINITE] > 0
    columns = _measures(evidence.totals, evidence.expected_coverage, has_two_sides)
    # One level's error must not cancel another's.
    absolute_errors = evidence.by_window(np.abs(evidence.sums[Sum.ERROR]))
    columns["calibration_error"] = ratio(absolute_errors, evidence.totals[Sum.LABELLED])
    return columns


def level_columns(evidence: Evidence) -> Columns:
    """The fields of each `Level`, but for those that the checks fill in."""
    sums = evidence.sums
    tops = evidence.from_references("tops")
    has_two_sides = evidence.totals[Sum.FINITE][evidence.level_window] > 0
    return {
        "level": evidence.level,
        "from": np.roll(tops, 1),  # A first level gets another fit's infinite top, and so null.
        "to": tops,
        "value": evidence.from_references("values"),
        "lower": ratio(sums[Sum.LOWER], sums[Sum.EVENTS]),
        "upper": ratio(sums[Sum.UPPER], sums[Sum.EVENTS]),
        "calibration_share": evidence.from_references("shares"),
        **_measures(sums, evidence.level_expected_coverage, has_two_sides),
    }


def extra_columns(evidence: Evidence) -> Columns:
    """Each window's target, and its nested records, which are None where they do not apply."""
    return {
        "target_coverage": evidence.target_coverage.round(9),  # 0.9, and not 0.9000000000000001
        "adaptation": _adaptation(evidence.totals),
        "probability": _probability(evidence),
        "correlation": _correlation(evidence),
        "promised_coverage": evidence.promised_coverage.round(9),
        "calibration_rows": evidence.calibration_rows.astype(int),
        **_errors(evidence),
    }


def _errors(evidence: Evidence) -> Columns:
    """The interval score is Gneiting and Raftery's: the width, and `2 / alpha` times any miss."""
    figures = evidence.figures
    penalty = ratio(2 * figures[Figure.OUTSIDE], 1 - evidence.promised_coverage)
    return {
        "mae": figures[Figure.ABSOLUTE_ERROR],
        "rmse": np.sqrt(figures[Figure.SQUARED_ERROR]),
        "raw_mae": figures[Figure.RAW_ABSOLUTE_ERROR],
        "raw_rmse": np.sqrt(figures[Figure.RAW_SQUARED_ERROR]),
        "expected_mae": figures[Figure.EXPECTED_ABSOLUTE_ERROR],
        "expected_rmse": np.sqrt(figures[Figure.EXPECTED_SQUARED_ERROR]),
        "interval_score": ratio(figures[Figure.WIDTH] + penalty, figures[Figure.BOUNDED]),
    }


def _measures(
    sums: np.ndarray, expected_coverage: np.ndarray, has_two_sides: np.ndarray
) -> Columns:
    """The fields of `Measures`, from `Sum`s with shape (kinds, windows or levels)."""
    bias = ratio(sums[Sum.ERROR], sums[Sum.LABELLED])
    # In a window that has intervals with two bounds, one with an open end is not one-sided.
    infinite = np.where(has_two_sides, sums[Sum.EVENTS] - sums[Sum.FINITE], sums[Sum.INFINITE])
    left_to_the_checks = np.full(len(expected_coverage), np.nan)
    return {
        "events": sums[Sum.EVENTS].astype(int),
        "labelled": sums[Sum.LABELLED].astype(int),
        "coverage": 1 - ratio(sums[Sum.MISSES], sums[Sum.LABELLED]),
        "expected_coverage": expected_coverage,
        "expected_low": left_to_the_checks,
        "expected_high": left_to_the_checks,
        "mean_width": ratio(sums[Sum.WIDTH], sums[Sum.FINITE]),
        "infinite_share": ratio(infinite, sums[Sum.EVENTS]),
        "bias": bias,
        "calibration_error": np.abs(bias),
    }


def _adaptation(totals: np.ndarray) -> np.ndarray:
    adaptive_events = totals[Sum.ADAPTIVE]
    columns = {
        "share": ratio(adaptive_events, totals[Sum.EVENTS]),
        "shift": ratio(totals[Sum.SHIFT], adaptive_events),
        "width_ratio": ratio(totals[Sum.STRETCH], adaptive_events),
    }
    return _nested(columns, is_present=adaptive_events > 0)


def _probability(evidence: Evidence) -> np.ndarray:
    totals = evidence.totals
    labelled = totals[Sum.LABELLED]
    figures = evidence.figures
    missed_zeros = ratio(totals[Sum.MISSES], labelled) - figures[Figure.MISSED_ONES]
    columns = {
        "observed": ratio(totals[Sum.OUTCOME], labelled),
        "predicted": ratio(totals[Sum.PROBABILITY], labelled),
        "brier": ratio(totals[Sum.SQUARED_ERROR], labelled),
        "expected_ones": figures[Figure.EXPECTED_ONES],
        "expected_brier": figures[Figure.EXPECTED_SQUARED_ERROR],
        "coverage_of_ones": 1 - ratio(figures[Figure.MISSED_ONES], figures[Figure.ONES]),
        "coverage_of_zeros": (1 - ratio(missed_zeros, 1 - figures[Figure.ONES])).clip(0, 1),
    }
    is_binary = evidence.from_references("binary")[evidence.main] > 0
    columns["warning"] = np.full(evidence.size, None)
    for window in np.flatnonzero(is_binary & (figures[Figure.ONES] > 0)).tolist():
        columns["warning"][window] = positives_warning(
            ones=round(labelled[window] * figures[Figure.ONES, window]),
            coverage=columns["coverage_of_ones"][window],
            target=evidence.promised_coverage[window],
        )
    return _nested(columns, is_present=is_binary)


def _correlation(evidence: Evidence) -> np.ndarray:
    if evidence.has_baseline:  # Its test does not need events to be independent.
        return np.full(evidence.size, None)
    always = np.ones(evidence.size, bool)
    columns = {
        "labels": _nested(_rank_columns(evidence, FIRST_LABEL_PART), is_present=always),
        "predictions": _nested(_rank_columns(evidence, FIRST_PREDICTION_PART), is_present=always),
    }
    return _nested(columns, is_present=always)


def _nested(columns: Columns, is_present: np.ndarray) -> np.ndarray:
    """A column of objects: a dict for each window of the mask, and None for the others."""
    nested = np.full(len(is_present), None)
    nested[is_present] = as_dicts({name: column[is_present] for name, column in columns.items()})
    return nested


def _rank_columns(evidence: Evidence, first_slot: int) -> Columns:
    """The fields of `Ranks`, from the sums of ranks in each of a window's `PARTS` of time.

    With N rows in B parts, `H = (N - 1) * (squares between parts) / (all squares)` is Kruskal and
    Wallis's statistic. Over all orders of the rows its mean is B - 1, and its variance is near
    `2 (B - 1)(N - B) / (N + 1)`. `clustering` is H in standard deviations from that mean.
    """
    parts = evidence.bins(first_slot, PARTS)
    rows = parts.counts.sum(axis=1)
    used_parts = np.count_nonzero(parts.counts, axis=1)
    total = parts.totals.sum(axis=1)
    mean = np.where(rows >= _FEWEST_ROWS, ratio(total, rows), np.nan)

    all_squares = parts.squares.sum(axis=1) - mean * total
    all_squares[all_squares <= _LEAST_VARIANCE * rows] = np.nan
    squares_between = (parts.totals**2 / parts.counts.clip(min=1)).sum(axis=1) - mean * total
    h = (rows - 1) * squares_between / all_squares
    h_variance = 2 * (used_parts - 1).clip(min=0) * (rows - used_parts) / (rows + 1)
    return {
        "mean": mean,
        "error": np.sqrt(all_squares / (rows * (rows - 1)).clip(min=1)),
        "clustering": ratio(h - (used_parts - 1), np.sqrt(h_variance)),
    }
