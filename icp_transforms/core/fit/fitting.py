"""The fit's steps, as pure functions that memory runs in a loop and Beam runs apart.

A group's rows are cut into ranges of predictions, and each row falls by its hash into D1 or D2.

1. For each range, `fit_range` fits its D1 rows.
2. For each group, `fit_steps` pools those fits into levels.
3. For each range, `summarise_range` measures its D2 rows against the levels.
4. For each group, `assemble` joins those summaries.

With series, `core.fit.series` first puts the rows in units.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from icp_transforms.core.fit import centering, choosing, isotonic, planning
from icp_transforms.core.fit.centering import LevelLimits
from icp_transforms.core.fit.choosing import JudgedRows
from icp_transforms.core.fit.isotonic import Blocks
from icp_transforms.core.fit.keyed_pairs import POOLED, KeyedPairs
from icp_transforms.core.fit.pairs import Pairs, copies_below, distinct, gather, with_draws
from icp_transforms.core.fit.planning import Plan
from icp_transforms.core.fit.summaries import (
    VALUES_PER_LEVEL,
    RangeSummary,
    Sampling,
    assemble,
    check_scores,
    plan_sampling,
    summarise,
)
from icp_transforms.core.fitted.levels import Levels, Steps
from icp_transforms.core.fitted.scores import Score
from icp_transforms.options.fit import FitOptions

# Labels with almost no noise make a block of every row. Past this many, neighbours are joined.
_MOST_BLOCKS = 1_000_000
_ROWS_PER_BATCH = 1_000_000  # split into ranges at a time, which bounds the working arrays
# A level whose residuals are sampled is given room for this many over alpha.
_MISSES_PER_SAMPLED_LEVEL = 4
_ROWS_THAT_SHOW_D2 = 200_000  # enough to tell how the rows fall into a few thousand levels


class RangeFit(NamedTuple):
    """What the D1 rows of one range say."""

    blocks: Blocks
    judged: JudgedRows | None  # for `center="auto"`
    d2_predictions: np.ndarray | None = None  # with series, one in every `_d2_stride`


def fit_range(rows: Pairs, plan: Plan, options: FitOptions) -> RangeFit:
    """The isotonic fit of the D1 rows among one range's distinct, sorted `rows`."""
    share_in_d1 = centering.fit_fraction(options)
    (copies_in_d1,) = copies_below(rows, options.seed, [share_in_d1])
    judged = _judged_rows(rows, copies_in_d1, plan, options, share_in_d1)
    blocks = _blocks(rows, copies_in_d1, options, plan.score)
    d2_predictions = None
    if plan.score.series:
        d2_predictions = rows.predictions[copies_in_d1 == 0][:: _d2_stride(plan)].copy()
    return RangeFit(_pool_inner_blocks(blocks, plan), judged, d2_predictions)


def _pool_inner_blocks(blocks: Blocks, plan: Plan) -> Blocks:
    if blocks.size <= 2:
        return blocks
    # The end predictions may have more rows in the next range, so they cannot be pooled yet.
    first = blocks.sliced(0, 1)
    last = blocks.sliced(-1, blocks.size)
    inner = isotonic.pool_violators(blocks.sliced(1, -1))
    most_blocks = _MOST_BLOCKS // (len(plan.splitters) + 1)
    if inner.size > most_blocks:
        inner = isotonic.pool_to_size(inner, math.ceil(inner.counts.sum() / most_blocks))
    return isotonic.concatenate([first, inner, last])


def _d2_stride(plan: Plan) -> int:
    return math.ceil(plan.rows / _ROWS_THAT_SHOW_D2)


def fit_steps(
    ranges: Sequence[RangeFit], plan: Plan, options: FitOptions
) -> tuple[Steps, Sampling]:
    """Pools the ranges' blocks, given in order, into levels."""
    share_in_d1 = centering.fit_fraction(options)
    d2_rows_per_d1_row = (1 - share_in_d1) / share_in_d1
    steps = _pool_into_steps(ranges, plan, options, d2_rows_per_d1_row)
    expected_d2_rows = steps.fit_counts * d2_rows_per_d1_row
    if plan.score.series:
        # D1's rows set their series' places, so they lie nearer to them than D2's do.
        shown = [each.d2_predictions for each in ranges if each.d2_predictions is not None]
        by_level = np.bincount(steps.level_of(np.concatenate(shown)), minlength=len(steps.values))
        expected_d2_rows = by_level.astype(np.float64) * _d2_stride(plan)
    return steps, plan_sampling(expected_d2_rows, plan)


def summarise_range(
    rows: Pairs, steps: Steps, sampling: Sampling, plan: Plan, options: FitOptions
) -> RangeSummary:
    """What the D2 rows among one range's distinct, sorted `rows` say about the levels."""
    share_in_d1 = centering.fit_fraction(options)
    return summarise(rows, steps, sampling, plan, seed=options.seed, share_in_d1=share_in_d1)


def fit_group(rows: Pairs, plan: Plan, options: FitOptions) -> Levels:
    """All four steps, in memory."""
    ranges = _sorted_ranges(rows, plan, options.seed)
    range_fits = [fit_range(each, plan, options) for each in ranges]
    steps, sampling = fit_steps(range_fits, plan, options)
    summaries = [summarise_range(each, steps, sampling, plan, options) for each in ranges]
    return assemble(steps, summaries, plan)


def _sorted_ranges(rows: Pairs, plan: Plan, seed: int) -> list[Pairs]:
    """Each range's distinct rows."""
    if len(plan.splitters) == 0 and rows.size <= _ROWS_PER_BATCH:
        return [distinct(rows)]
    pieces_by_range = defaultdict(list)
    for start in range(0, rows.size, _ROWS_PER_BATCH):
        batch = rows.take(slice(start, start + _ROWS_PER_BATCH))
        for index, piece in planning.split_into_ranges(batch, plan, seed):
            pieces_by_range[index].append(piece)
    # Popping frees each range's pieces as soon as they are gathered.
    return [gather(pieces_by_range.pop(index)) for index in sorted(pieces_by_range)]


def fit_groups(
    keyed: KeyedPairs, options: FitOptions, score: Score, budget: int
) -> dict[str, Levels]:
    """Each group's fit, for groups whose rows are all at hand. `budget` is each one's own."""
    planning.check_magnitude(keyed.rows)
    keyed = keyed._replace(rows=with_draws(keyed.rows, options.seed))
    fitted = {}
    for key, rows in keyed.by_key():
        fitted[key] = fit_group(rows, _plan(rows, options, budget, score), options)
    return fitted


def fit_in_memory(keyed: KeyedPairs, options: FitOptions, score: Score) -> dict[str, Levels]:
    """The pooled fit and each group's, within one budget of bytes."""
    planning.check_magnitude(keyed.rows)
    budget = planning.group_budget(list(keyed.sizes().values()), options, score)
    pooled_plan = _plan(keyed.rows, options, budget, score)
    fitted = {POOLED: fit_group(keyed.rows, pooled_plan, options)}
    if keyed.keys:
        fitted |= fit_groups(keyed, options, score, budget)
    return fitted


def fit_given_split(both: Pairs, d1_size: int, options: FitOptions, score: Score) -> Levels:
    """The same fit, for a split that the caller made: D1 is the first `d1_size` rows of `both`."""
    planning.check_magnitude(both)
    d1 = both.take(slice(d1_size))
    d2 = both.take(slice(d1_size, None))
    budget = planning.group_budget([both.size], options, score)
    plan = _plan(both, options, budget, score)

    distinct_d1 = distinct(d1)
    d1_fit = RangeFit(
        blocks=_blocks(distinct_d1, distinct_d1.weights, options, score),
        judged=_judged_rows(distinct_d1, distinct_d1.weights, plan, options, share_in_d1=1.0),
    )
    steps = _pool_into_steps([d1_fit], plan, options, d2_rows_per_d1_row=max(d2.size, 1) / d1.size)

    d2_rows_by_level = np.bincount(steps.level_of(d2.predictions), minlength=len(steps.values))
    sampling = plan_sampling(d2_rows_by_level, plan)
    summaries = [
        summarise(distinct_d1, steps, sampling, plan, seed=options.seed, share_in_d1=1.0),
        summarise(distinct(d2), steps, sampling, plan, seed=options.seed, share_in_d1=0.0),
    ]
    return assemble(steps, summaries, plan)


def _plan(rows: Pairs, options: FitOptions, budget: int, score: Score) -> Plan:
    sketch = planning.sketch_predictions(rows, options.seed)
    return planning.make_plan(sketch)._replace(budget=budget, score=score)


def _rows_in_level_units(rows: Pairs, positions: np.ndarray, score: Score) -> JudgedRows:
    """Those of the rows, as the levels know them. A series' unit has the user's scale in it."""
    hints = {name: column[positions] for name, column in rows.hints.items()}
    labels = score.in_level_units(rows.labels[positions], hints)
    scales = None if score.series else score.given_scale(hints)
    if scales is None:
        scales = np.ones(len(positions))
    return JudgedRows(rows.predictions[positions], labels, scales)


def _blocks(rows: Pairs, copies_in_d1: np.ndarray, options: FitOptions, score: Score) -> Blocks:
    """A block for each prediction in D1."""
    positions = copies_in_d1.nonzero()[0]
    d1 = _rows_in_level_units(rows, positions, score)
    errors = None
    if centering.CENTERS[options.center].needs_errors:
        with np.errstate(over="ignore"):
            errors = (d1.labels - d1.predictions) / d1.scales
        check_scores(errors)
    return isotonic.blocks_of_rows(d1.predictions, d1.labels, copies_in_d1[positions], errors)


def _judged_rows(
    rows: Pairs, copies_in_d1: np.ndarray, plan: Plan, options: FitOptions, share_in_d1: float
) -> JudgedRows | None:
    """The D1 rows that `center="auto"` judges by: all, or those with the lowest draws."""
    if options.center != "auto":
        return None
    copies = copies_in_d1
    judged_share = choosing.MOST_JUDGED_ROWS / plan.rows
    if judged_share < share_in_d1:
        (copies,) = copies_below(rows, options.seed, [judged_share])
    return _rows_in_level_units(rows, np.arange(rows.size).repeat(copies), plan.score)


def _pool_into_steps(
    ranges: Sequence[RangeFit], plan: Plan, options: FitOptions, d2_rows_per_d1_row: float
) -> Steps:
    """The isotonic fit of all of a group's D1 blocks, pooled until each level is large enough."""
    blocks = isotonic.merge_ties(isotonic.concatenate([each.blocks for each in ranges]))
    if blocks.size == 0:
        # A group of a few rows may have none in D1. The model's own word is all there is.
        keeps_model = centering.CENTERS[options.center].needs_errors
        return Steps(
            edges=np.empty(0),
            values=np.array([plan.typical_prediction]),
            fit_counts=np.zeros(1, np.int64),
            knot_predictions=np.empty(0),
            knot_centers=np.empty(0),
            shifts=np.zeros(1 if keeps_model else 0),
        )
    fitted = isotonic.pool_violators(blocks)
    most_levels = _affordable_levels(plan, options.alpha)
    limits = LevelLimits.of(options, int(blocks.counts.sum()), d2_rows_per_d1_row, most_levels)
    if options.center == "auto":
        judged = JudgedRows.concatenate([each.judged for each in ranges if each.judged])
        design = choosing.choose(
            fitted, judged, options, limits, has_series=bool(plan.score.series)
        )
    else:
        design = centering.design(options.center, limits.pool(fitted), fitted)
    return Steps(
        edges=isotonic.edges_between(design.levels),
        values=design.levels.means,
        fit_counts=design.levels.counts,
        knot_predictions=design.knots.predictions,
        knot_centers=design.knots.centers,
        shifts=design.shifts,
    )


def _affordable_levels(plan: Plan, alpha: float) -> float:
    """A tight budget takes levels away rather than leaving each too few residuals."""
    values_per_level: float = 2 * VALUES_PER_LEVEL  # So their own take half the budget at most.
    is_sampled = planning.RESIDUALS_PER_ROW * plan.rows > plan.budget
    if is_sampled:
        values_per_level += _MISSES_PER_SAMPLED_LEVEL / alpha
    return max(plan.budget // values_per_level, 1)
