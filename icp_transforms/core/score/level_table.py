"""One row for every level of every group: all that scoring has to look up."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from icp_transforms.core.fitted.levels import Levels
from icp_transforms.core.fitted.lookup import GroupedIndex
from icp_transforms.core.fitted.ranks import conformal_rank
from icp_transforms.core.fitted.samples import Sample
from icp_transforms.core.score.distribution import quantile
from icp_transforms.core.score.guarantees import FIXED_GUARANTEES, Guarantee
from icp_transforms.core.score.methods import Method, marginal
from icp_transforms.core.score.sides import Side


class LevelTable(NamedTuple):
    """A level's position here is its slot. But for two, each array's first axis is the slot.

    Offsets are measured from a row's anchors, in units of its scale.
    """

    starts: np.ndarray  # each group's first slot, then the number of slots
    top_edges: np.ndarray  # the prediction at which the level ends; infinite for a group's last
    level: np.ndarray  # its number within its group
    values: np.ndarray
    sizes: np.ndarray  # residuals behind the interval
    own_sizes: np.ndarray  # the same, but 0 where they are not the level's own
    guarantee: np.ndarray  # indices into FIXED_GUARANTEES
    mean_offset: np.ndarray  # of the calibrated prediction
    lower_offsets: np.ndarray  # (slots, alphas)
    upper_offsets: np.ndarray  # (slots, alphas)
    quantile_offsets: np.ndarray  # (slots, quantiles)
    class_bounds: np.ndarray | None = None  # with `by_class`, the bounds: (alphas, slots, 2)


class Ranking(NamedTuple):
    """The residuals that a row is ranked among, and the method that ranks it."""

    sample: Sample
    method: Method


class _Slot(NamedTuple):
    """What is worked out for one row of the table."""

    size: int
    own_size: int
    guarantee: int
    mean_offset: float
    bound_offsets: list[tuple[float, float]]  # lower and upper, for each alpha
    quantile_offsets: list[float]


def ranking_of(levels: Levels, level: int, method: Method) -> Ranking:
    """A level with no residual of its own borrows those of all levels together."""
    if not method.per_level:
        return Ranking(levels.raw_sample, method)
    if levels.sizes[level] == 0:
        return Ranking(levels.marginal_sample, marginal.METHOD)
    return Ranking(levels.sample_of(level), method)


def build_level_table(
    groups: Mapping[str | None, Levels],
    method: Method,
    side: Side,
    alphas: Sequence[float],
    quantiles: Sequence[float] = (),
) -> LevelTable:
    slots: list[_Slot] = []
    for key, levels in groups.items():
        is_pooled = key is None and len(groups) > 1
        slots.extend(_slots_of_group(levels, method, side, alphas, quantiles, is_pooled=is_pooled))

    index = GroupedIndex([levels.edges for levels in groups.values()])
    first_slot_of_group = np.repeat(index.starts[:-1], np.diff(index.starts))
    bound_offsets = np.array([slot.bound_offsets for slot in slots])
    return LevelTable(
        starts=index.starts,
        top_edges=index.top_edges,
        level=(np.arange(len(slots)) - first_slot_of_group).astype(np.int32),
        values=np.concatenate([levels.values for levels in groups.values()]),
        sizes=np.array([slot.size for slot in slots]),
        own_sizes=np.array([slot.own_size for slot in slots]),
        guarantee=np.array([slot.guarantee for slot in slots], np.int8),
        mean_offset=np.array([slot.mean_offset for slot in slots]),
        lower_offsets=bound_offsets[:, :, 0],
        upper_offsets=bound_offsets[:, :, 1],
        quantile_offsets=np.array([slot.quantile_offsets for slot in slots]),
    )


def _slots_of_group(
    levels: Levels,
    method: Method,
    side: Side,
    alphas: Sequence[float],
    quantiles: Sequence[float],
    *,
    is_pooled: bool,
) -> Iterator[_Slot]:
    own_guarantee = Guarantee.POOLED if is_pooled else Guarantee.LEVEL
    marginal_guarantee = Guarantee.POOLED_MARGINAL if is_pooled else Guarantee.MARGINAL
    marginal_slot = None  # Levels that are ranked among all rows are alike, so they share one.
    for level in range(len(levels.values)):
        sample, ranker = ranking_of(levels, level, method)
        is_own = ranker.per_level
        if marginal_slot and not is_own:
            yield marginal_slot
            continue
        slot = _Slot(
            size=len(sample),
            own_size=len(sample) if is_own else 0,
            guarantee=FIXED_GUARANTEES.index(own_guarantee if is_own else marginal_guarantee),
            mean_offset=ranker.shift(sample),
            bound_offsets=[_bound_offsets(sample, alpha, side, ranker) for alpha in alphas],
            quantile_offsets=[quantile(sample.residuals, each) for each in quantiles],
        )
        if not is_own:
            marginal_slot = slot
        yield slot


def _bound_offsets(sample: Sample, alpha: float, side: Side, method: Method) -> tuple[float, float]:
    rank = conformal_rank(side.tail(alpha), len(sample))
    if rank > len(sample):
        return -math.inf, math.inf
    return side.offsets(sample, rank, method)
