"""The fit's second half: what the D2 rows say about levels that D1 has fixed."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from icp_transforms.core.fit.label_kinds import LabelKinds
from icp_transforms.core.fit.pairs import Pairs, copies_below
from icp_transforms.core.fit.planning import RESIDUALS_PER_ROW, Plan, fair_share
from icp_transforms.core.fit.point_errors import ErrorSums, sum_errors
from icp_transforms.core.fitted.levels import Levels, Steps
from icp_transforms.core.fitted.scores import PREDICTION
from icp_transforms.errors import IcpError

VALUES_PER_LEVEL = 8  # about what a level stores beside its residuals
# Two samples are of all levels together: the raw one, and the one that empty levels borrow.
_MARGINAL_SAMPLES = 2
_MOST_MARGINAL_RESIDUALS = 100_000  # in each; more would hardly move a quantile
_BUDGET_PER_MARGINAL_SAMPLE = 6  # Under a tight budget each gets one part in this many,
_LEAST_SHARE_FOR_LEVELS = 1 / 4  # and the levels' residuals at least this much of it.


class Sampling(NamedTuple):
    """The chance that a row keeps its residual. It never depends on the row's label."""

    per_level: np.ndarray  # for a D2 row in its level's sample, by level
    marginal: float  # for a D2 row in the sample of all levels together
    raw: float  # for any row in the sample of `label - prediction`


class RangeSummary(NamedTuple):
    """One range's part of `Levels`, whose fields of the same names it shares."""

    levels: np.ndarray  # those with D2 rows in the range; the next three have an entry for each
    counts: np.ndarray
    sums: np.ndarray
    sizes: np.ndarray
    residuals: np.ndarray  # in order of prediction, as are the other samples
    marginal_residuals: np.ndarray
    raw_residuals: np.ndarray
    band_residuals: np.ndarray
    band_marginal_residuals: np.ndarray
    band_raw_residuals: np.ndarray
    cell_counts: np.ndarray
    outer_predictions: list[float]  # the lowest and the highest; none if there is no row
    label_kinds: LabelKinds  # in D1 and D2
    error_sums: np.ndarray  # (levels, sums)
    scaled_error_sums: np.ndarray  # the same in units of the scale; empty if there is none


class _Copies(NamedTuple):
    """For each distinct pair, how many of its copies are in D2, and in each stored sample."""

    in_d2: np.ndarray
    in_level: np.ndarray
    in_marginal: np.ndarray
    in_raw: np.ndarray


def plan_sampling(expected_rows: np.ndarray, plan: Plan) -> Sampling:
    """Chances that keep a group within its budget, given each level's expected D2 rows."""
    if RESIDUALS_PER_ROW * plan.rows <= plan.budget:
        marginal_size = _MOST_MARGINAL_RESIDUALS
        room_for_levels = math.inf
    else:
        marginal_size = min(plan.budget // _BUDGET_PER_MARGINAL_SAMPLE, _MOST_MARGINAL_RESIDUALS)
        taken = _MARGINAL_SAMPLES * marginal_size + VALUES_PER_LEVEL * len(expected_rows)
        room_for_levels = max(plan.budget - taken, plan.budget * _LEAST_SHARE_FOR_LEVELS)
    most_in_a_level = fair_share(expected_rows, room_for_levels)
    return Sampling(
        per_level=np.minimum(most_in_a_level / np.maximum(expected_rows, 1), 1),
        marginal=min(marginal_size / max(expected_rows.sum(), 1), 1),
        raw=min(marginal_size / plan.rows, 1),
    )


def summarise(
    rows: Pairs, steps: Steps, sampling: Sampling, plan: Plan, *, seed: int, share_in_d1: float
) -> RangeSummary:
    """What the D2 rows among one range's distinct, sorted `rows` say about the levels.

    The raw residuals, the cells and the kinds of label take in its D1 rows too.
    """
    level = steps.level_of(rows.predictions)
    copies = _deal_copies(rows, level, sampling, seed, share_in_d1)
    with np.errstate(over="ignore", invalid="ignore"):  # `assemble` reports it.
        centers = steps.center_of(rows.predictions, level, plan.score, rows.hints)
        anchors = plan.score.anchors(centers, rows.hints)
        errors = rows.labels - centers
        raw_errors = rows.labels - rows.hints.get(PREDICTION, rows.predictions)
        residuals = anchors.in_units(errors)
        raw_residuals = anchors.in_units(raw_errors)

    band_residuals = band_marginal_residuals = band_raw_residuals = np.empty(0)
    if plan.score.banded:
        ends = (anchors.low, anchors.high)
        from_ends = np.column_stack([anchors.in_units(rows.labels - end) for end in ends])
        band_residuals = from_ends.repeat(copies.in_level, axis=0).ravel()
        band_marginal_residuals = from_ends.repeat(copies.in_marginal, axis=0).ravel()
        band_raw_residuals = from_ends.repeat(copies.in_raw, axis=0).ravel()

    counts = np.bincount(level, copies.in_d2).astype(np.int64)
    present = counts.nonzero()[0]
    d2 = copies.in_d2.nonzero()[0]
    d2_copies = None if rows.copies is None else copies.in_d2[d2]
    level_starts = level[d2].searchsorted(present)
    error_sums = sum_errors(errors[d2], raw_errors[d2], rows.labels[d2], d2_copies, level_starts)
    scaled_error_sums = np.empty(0)
    if plan.score.is_scaled:
        with np.errstate(over="ignore"):
            labels = anchors.in_units(rows.labels)[d2]
        scaled_error_sums = sum_errors(
            residuals[d2], raw_residuals[d2], labels, d2_copies, level_starts
        )
    return RangeSummary(
        levels=present,
        counts=counts[present],
        sums=np.bincount(level, copies.in_d2 * rows.labels)[present].astype(np.float64),
        sizes=np.bincount(level, copies.in_level)[present].astype(np.int64),
        residuals=residuals.repeat(copies.in_level),
        marginal_residuals=residuals.repeat(copies.in_marginal),
        raw_residuals=raw_residuals.repeat(copies.in_raw),
        band_residuals=band_residuals,
        band_marginal_residuals=band_marginal_residuals,
        band_raw_residuals=band_raw_residuals,
        cell_counts=_cell_counts(rows, plan.cell_edges),
        outer_predictions=rows.predictions[:1].tolist() + rows.predictions[-1:].tolist(),
        label_kinds=LabelKinds.of(rows),
        error_sums=error_sums,
        scaled_error_sums=scaled_error_sums,
    )


def assemble(steps: Steps, summaries: Sequence[RangeSummary], plan: Plan) -> Levels:
    """A group's finished levels, from its ranges' summaries in order."""
    residuals = _joined([each.residuals for each in summaries])
    raw_residuals = _joined([each.raw_residuals for each in summaries])
    if plan.score.is_scaled:
        check_scores(residuals)
        check_scores(raw_residuals)

    levels = _joined([each.levels for each in summaries])
    # It is so for most small groups, whose one range has D2 rows in every level.
    is_by_level_already = len(summaries) == 1 and len(levels) == len(steps.values)

    def total_by_level(parts: list[np.ndarray]) -> np.ndarray:
        values = _joined(parts)
        if is_by_level_already:
            return values
        return np.bincount(levels, values, minlength=len(steps.values)).astype(values.dtype)

    def flat_by_level(parts: list[np.ndarray]) -> np.ndarray:
        if is_by_level_already:
            return parts[0].ravel()
        totals = np.zeros((len(steps.values), len(ErrorSums._fields)))
        totals[summaries[0].levels] = parts[0]
        for summary, part in zip(summaries[1:], parts[1:], strict=True):
            with np.errstate(over="ignore", invalid="ignore"):
                totals[summary.levels] += part
        return totals.ravel()

    scaled_error_sums = np.empty(0)
    if plan.score.is_scaled:
        scaled_error_sums = flat_by_level([each.scaled_error_sums for each in summaries])

    sizes = total_by_level([each.sizes for each in summaries])
    # Ranges and levels both rise with the prediction, so each level's residuals are together.
    for start, stop in pairwise([0, *sizes.cumsum().tolist()]):
        residuals[start:stop].sort()

    marginal_residuals = band_marginal_residuals = np.empty(0)
    if not sizes.all():  # Only an empty level needs them.
        marginal_residuals = np.sort(_joined([each.marginal_residuals for each in summaries]))
        band_marginal_residuals = _joined([each.band_marginal_residuals for each in summaries])

    outer_predictions = [value for each in summaries for value in each.outer_predictions]
    label_kinds = LabelKinds.merge([each.label_kinds for each in summaries])
    return Levels(
        edges=steps.edges,
        values=steps.values,
        fit_counts=steps.fit_counts,
        knot_predictions=steps.knot_predictions,
        knot_centers=steps.knot_centers,
        shifts=steps.shifts,
        counts=total_by_level([each.counts for each in summaries]),
        sums=total_by_level([each.sums for each in summaries]),
        sizes=sizes,
        residuals=residuals,
        marginal_residuals=marginal_residuals,
        raw_residuals=np.sort(raw_residuals),
        cell_edges=plan.cell_edges,
        cell_counts=reduce(np.add, [each.cell_counts for each in summaries]),
        band_residuals=_joined([each.band_residuals for each in summaries]),
        band_marginal_residuals=band_marginal_residuals,
        band_raw_residuals=_joined([each.band_raw_residuals for each in summaries]),
        prediction_range=np.array([min(outer_predictions), max(outer_predictions)]),
        label_values=np.array([0.0, 1.0] if label_kinds.are_binary else []),
        whole_label_range=np.array(label_kinds.whole_range or [], np.float64),
        few_labels=label_kinds.few_labels(),
        error_sums=flat_by_level([each.error_sums for each in summaries]),
        scaled_error_sums=scaled_error_sums,
    )


def check_scores(residuals: np.ndarray) -> None:
    if not np.isfinite(residuals).all():
        raise IcpError("A scale is so near zero that its row's score overflows. Give it a floor.")


def _deal_copies(
    rows: Pairs, level: np.ndarray, sampling: Sampling, seed: int, share_in_d1: float
) -> _Copies:
    """Each copy draws one number, which decides all that becomes of it.

    Below `share_in_d1` it is in D1. The draws just above that keep their residuals: as large a
    share of D2's draws as `sampling` says.
    """
    share_in_d2 = 1 - share_in_d1
    level_limits = 1 - share_in_d2 * (1 - sampling.per_level)
    marginal_limit = 1 - share_in_d2 * (1 - sampling.marginal)
    in_d1, below_level_limit, below_marginal_limit, in_raw = copies_below(
        rows, seed, [share_in_d1, level_limits[level], marginal_limit, sampling.raw]
    )
    # Rounding can put a limit just under `share_in_d1`.
    return _Copies(
        in_d2=rows.weights - in_d1,
        in_level=np.maximum(below_level_limit - in_d1, 0),
        in_marginal=np.maximum(below_marginal_limit - in_d1, 0),
        in_raw=in_raw,
    )


def _cell_counts(rows: Pairs, cell_edges: np.ndarray) -> np.ndarray:
    """How many of the sorted rows, with their copies, lie in each cell."""
    rows_before = np.concatenate([[0], rows.predictions.searchsorted(cell_edges), [rows.size]])
    if rows.copies is not None:
        rows_before = np.concatenate([[0], rows.copies.cumsum()])[rows_before]
    return rows_before[1:] - rows_before[:-1]


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """`np.concatenate`, but with no copy for the one range that most groups have."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
