"""`center="auto"`: chooses a group's centre and level size by cross-validation inside its D1.

Each candidate is fitted on all of D1. Each row is then judged as if it had been left out of its
level's mean and of its level's quantile. Both have closed forms, so no candidate is fitted twice.
The edges between levels stay as they are. D2 has no part in this, so the guarantee stands.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from icp_transforms.core.fit import centering, isotonic
from icp_transforms.core.fit.centering import Design, Knots, LevelLimits
from icp_transforms.core.fit.isotonic import Blocks
from icp_transforms.options.fit import FitOptions

MOST_JUDGED_ROWS = 250_000  # A random sample of about this many stands for a larger D1.
_FEWEST_JUDGED_ROWS = 20  # in a level. With fewer in all of D1, the model's own word is kept.
_CENTERS = ("model", "smooth", "step")  # in the order in which they win a tie
# The rest were tuned on the paper's sets and on simulated ones: see benchmarks/auto_center.py.
_SIZE_FACTORS = (1, 3)  # times the usual level size
_RARE_SHARE = 0.2  # A class with a smaller share of the rows gets levels that follow it.
_RARE_SIZE_FACTOR = 0.3  # times the least level size, which gives that of a step fit
# Leaving a row out does not undo its part in the edges, which flatters a centre with many means.
# So a loss is raised by this many rows' worth for each mean.
_OPTIMISM = 1.0
# Losses are also multiplied by these. A line blurs the outermost predictions, and steps all.
_HANDICAPS = {"model": 1.0, "smooth": 1.01, "step": 1.02}
# A series that grows soon leaves the calibration range, where only the model's centre follows it.
_HANDICAPS_WITH_SERIES = {"model": 1.0, "smooth": 1.1, "step": 1.1}


class JudgedRows(NamedTuple):
    """D1 rows in order of prediction, in the levels' units."""

    predictions: np.ndarray
    labels: np.ndarray
    scales: np.ndarray  # what their scores are still to be divided by

    @property
    def are_binary(self) -> bool:
        return bool(np.all((self.labels == 0) | (self.labels == 1)))

    @classmethod
    def concatenate(cls, parts: Sequence["JudgedRows"]) -> "JudgedRows":
        if len(parts) == 1:
            return parts[0]
        return cls._make(np.concatenate(columns) for columns in zip(*parts, strict=True))


class _Line(NamedTuple):
    """A smooth centre."""

    knots: Knots
    errors: np.ndarray  # of each judged row, had it been left out
    pools: Blocks


class _Candidate(NamedTuple):
    loss: float
    center: str
    levels: Blocks
    knots: Knots


def choose(
    fitted: Blocks, rows: JudgedRows, options: FitOptions, limits: LevelLimits, *, has_series: bool
) -> Design:
    """The design with the lowest interval score, or for 0/1 labels the lowest Brier score.

    `fitted` is the isotonic fit of D1, and `rows` are its rows or a sample of them.
    """
    if len(rows.labels) < _FEWEST_JUDGED_ROWS:
        return centering.design("model", limits.pool(fitted), fitted)
    handicaps = _HANDICAPS_WITH_SERIES if has_series else _HANDICAPS
    with np.errstate(over="ignore", invalid="ignore"):  # Such a candidate loses.
        candidates = _candidates(fitted, rows, options, limits)
        best = min(candidates, key=lambda each: each.loss * handicaps[each.center])
    levels = best.levels
    if isinstance(options.min_level_size, int):  # It may be too small to have been judged.
        levels = limits.pool(fitted)
    if best.center == "smooth":
        return Design(levels, knots=best.knots)
    design = centering.design(best.center, levels, fitted)
    if best.center == "model" and rows.are_binary:
        return design._replace(shifts=design.shifts * _share_beyond_chance(levels))
    return design


def _share_beyond_chance(levels: Blocks) -> float:
    """For 0/1 labels, how much of the levels' shifts is real (James and Stein, 1961).

    A rare class's last level has a few dozen rows, whose luck would spoil calibrated scores.
    """
    predicted = np.clip(levels.prediction_sums / levels.counts, 0, 1)
    variances = np.maximum(predicted * (1 - predicted), levels.means * (1 - levels.means))
    gaps = levels.label_sums - levels.prediction_sums
    varies = variances > 0
    if gaps[~varies].any():  # No chance explains that.
        return 1.0
    with np.errstate(over="ignore"):
        chi_squared = np.sum(gaps[varies] ** 2 / (levels.counts * variances)[varies])
    return 1 - varies.sum() / max(chi_squared, varies.sum(), 1)


def _candidates(
    fitted: Blocks, rows: JudgedRows, options: FitOptions, limits: LevelLimits
) -> Iterator[_Candidate]:
    is_binary = rows.are_binary
    may_choose_size = not isinstance(options.min_level_size, int)
    d1_rows = int(fitted.counts.sum())

    def judged(levels: Blocks, line: _Line) -> Iterator[_Candidate]:
        level_rows = _rows_in_each(levels, rows)
        errors = _left_out_errors(levels, level_rows, line, rows)
        means = (levels, line.pools, levels)  # those that each centre rests on
        if is_binary:
            losses = _brier_scores(errors, rows)
            # What one row is worth differs between levels: it is the variance of their labels.
            worth = [np.sum(each.means * (1 - each.means)) for each in means]
            losses += _OPTIMISM * np.array(worth) * len(rows.labels) / d1_rows
        else:
            losses = _interval_scores(errors, level_rows, rows, options.alpha)
            losses *= 1 + _OPTIMISM * np.array([each.size for each in means]) / d1_rows
        for center, loss in zip(_CENTERS, losses.tolist(), strict=True):
            yield _Candidate(math.inf if math.isnan(loss) else loss, center, levels, line.knots)

    line = _line_through(centering.line_pools(fitted), rows)
    by_class = _levels_by_rare_class(fitted, limits) if is_binary and may_choose_size else None
    if by_class is not None:
        # Coarser levels would lose little in the Brier score, and much in label sets by class.
        # So would steps, in the detail of the few scores that matter.
        for each_line in (line, _line_through(by_class, rows)):
            yield from (each for each in judged(by_class, each_line) if each.center != "step")
        return
    size = max(limits.size, _FEWEST_JUDGED_ROWS * d1_rows // len(rows.labels))
    for factor in _SIZE_FACTORS:
        levels = limits._replace(size=factor * size).pool(fitted)
        yield from judged(levels, line)
        if levels.size == 1 or is_binary or not may_choose_size:
            break


def _levels_by_rare_class(fitted: Blocks, limits: LevelLimits) -> Blocks | None:
    """If one label is rare, levels that grow finer where it is."""
    rows = int(fitted.counts.sum())
    ones = float(fitted.label_sums.sum())
    members = min(ones, rows - ones)
    if not 0 < members < _RARE_SHARE * rows:
        return None
    levels = isotonic.pool_to_members(
        fitted,
        size=limits.size,
        least_size=math.ceil(_RARE_SIZE_FACTOR * limits.least_size),
        members=math.ceil(centering.balanced_size(members)),
        label=1 if ones < rows / 2 else 0,
    )
    return levels if levels.size <= limits.most_levels else None


def _rows_in_each(blocks: Blocks, rows: JudgedRows) -> np.ndarray:
    """How many of the judged rows each block has."""
    stops = rows.predictions.searchsorted(blocks.highest, "right")
    stops[1:] -= stops[:-1].copy()
    return stops


def _inflation(blocks: Blocks) -> np.ndarray:
    """By block of n rows: a row is `n / (n - 1)` times as far from the mean of the others."""
    return blocks.counts / np.maximum(blocks.counts - 1, 1)


def _line_through(pools: Blocks, rows: JudgedRows) -> _Line:
    """A row is taken to pull the line as far as it pulls its pool's mean."""
    knots = centering.knots_through(pools)
    # Without an outermost row, the line would turn flat at that row's neighbour.
    within = np.clip(rows.predictions, rows.predictions[1], rows.predictions[-2])
    errors = rows.labels - np.interp(within, knots.predictions, knots.centers)
    errors *= _inflation(pools).repeat(_rows_in_each(pools, rows))
    return _Line(knots, errors, pools)


def _left_out_errors(
    levels: Blocks, level_rows: np.ndarray, line: _Line, rows: JudgedRows
) -> np.ndarray:
    """Each row's label less the centre that the other rows give it. Shape: (centres, rows)."""
    inflation = _inflation(levels).repeat(level_rows)
    shifts = (levels.error_sums / levels.counts).repeat(level_rows)
    from_model = rows.labels - rows.predictions - rows.scales * shifts
    from_step = rows.labels - levels.means.repeat(level_rows)
    return np.array([from_model * inflation, line.errors, from_step * inflation])


def _brier_scores(errors: np.ndarray, rows: JudgedRows) -> np.ndarray:
    """By centre. A probability is held between 0 and 1, as in scoring."""
    held = np.clip(errors, rows.labels - 1, rows.labels)
    return np.sum(held * held, axis=1)


def _interval_scores(
    errors: np.ndarray, level_rows: np.ndarray, rows: JudgedRows, alpha: float
) -> np.ndarray:
    """By centre, half the sum of the interval scores, each row getting the others' k-th score.

    That is its level's k-th for a row above it, and the next for any other.
    """
    scores = np.abs(errors) / rows.scales
    stops = level_rows.cumsum()
    ordered = scores.copy()
    for start, stop in pairwise([0, *stops.tolist()]):
        ordered[:, start:stop].sort()
    # A level too small for a finite bound is judged by its largest score.
    misses = np.maximum(np.floor(level_rows * alpha).astype(np.intp), 1)
    kth = ordered.take(stops - misses - 1, axis=1, mode="clip").repeat(level_rows, axis=1)
    following = ordered.take(stops - misses, axis=1, mode="clip").repeat(level_rows, axis=1)
    missed_by = scores - kth
    losses = np.where(missed_by > 0, kth + missed_by / alpha, following)
    return np.sum(losses * rows.scales, axis=1)
