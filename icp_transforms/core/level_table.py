"""One row for every level of every group: all that scoring has to look up."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from icp_transforms.core import bounds
from icp_transforms.core.levels import Levels
from icp_transforms.options.intervals import IntervalOptions

GUARANTEES = ("level", "marginal", "pooled", "pooled_marginal")


class LevelTable(NamedTuple):
    """A level's position here is its slot. Offsets are measured from a row's centre."""

    starts: np.ndarray  # each group's first slot, then the number of slots
    top_edges: np.ndarray
    level: np.ndarray
    values: np.ndarray
    sizes: np.ndarray  # residuals behind the interval
    guarantee: np.ndarray  # indices into GUARANTEES
    mean_offset: np.ndarray
    lower_offsets: np.ndarray  # slots by alphas
    upper_offsets: np.ndarray


def reference_residuals(levels: Levels, level: int, method: str) -> tuple[np.ndarray, bool]:
    """The residuals that a row of this level is ranked among, and whether they are its level's."""
    if method == "marginal":
        return levels.raw_residuals, False
    if levels.sizes[level] == 0:
        return levels.marginal_residuals, False
    return levels.residuals_of(level), True


def build_level_table(
    groups: Mapping[str | None, Levels], options: IntervalOptions, alphas: tuple[float, ...]
) -> LevelTable:
    sizes, guarantees, means, spans = [], [], [], []
    for key, levels in groups.items():
        pooled = key is None and len(groups) > 1
        marginal_span = None
        for level in range(len(levels.values)):
            residuals, own = reference_residuals(levels, level, options.method)
            transductive = own and options.method == "ticp"
            if own or marginal_span is None:
                span = [bounds.offsets(residuals, a, options.side, transductive) for a in alphas]
                marginal_span = marginal_span if own else span
            else:
                span = marginal_span
            sizes.append(len(residuals))
            guarantees.append(2 * pooled + (not own))
            means.append(residuals.mean() if transductive else 0.0)
            spans.append(span)
    level_counts = [len(levels.values) for levels in groups.values()]
    offsets = np.array(spans)
    return LevelTable(
        starts=np.append(0, np.cumsum(level_counts)),
        top_edges=np.concatenate([np.append(each.edges, np.inf) for each in groups.values()]),
        level=np.concatenate([np.arange(count, dtype=np.int32) for count in level_counts]),
        values=np.concatenate([levels.values for levels in groups.values()]),
        sizes=np.array(sizes),
        guarantee=np.array(guarantees, np.int8),
        mean_offset=np.array(means),
        lower_offsets=offsets[:, :, 0],
        upper_offsets=offsets[:, :, 1],
    )
