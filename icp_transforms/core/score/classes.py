"""Label sets that cover each of two classes, however rare one is (Vovk, 2012).

A row is ranked among the D2 rows of one class alone. Its score for the class 0 is its level, and
for the class 1 the reverse. So a set holds 1 unless nearly all the ones lie in higher levels.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from icp_transforms.core.fitted.levels import Levels
from icp_transforms.core.fitted.ranks import conformal_rank
from icp_transforms.core.score.guarantees import CLASS_GUARANTEES, Guarantee
from icp_transforms.core.score.level_table import LevelTable


def with_class_bounds(
    table: LevelTable, groups: Mapping[str | None, Levels], alphas: Sequence[float]
) -> LevelTable:
    """The table with each set's least and greatest label, and codes of `CLASS_GUARANTEES`."""
    by_alpha = [
        np.concatenate([_bounds(levels, alpha) for levels in groups.values()]) for alpha in alphas
    ]
    guarantee = np.full(len(table.level), CLASS_GUARANTEES.index(Guarantee.CLASS), np.int8)
    if len(groups) > 1:
        guarantee[: table.starts[1]] = CLASS_GUARANTEES.index(Guarantee.POOLED_CLASS)
    return table._replace(class_bounds=np.array(by_alpha), guarantee=guarantee)


def _bounds(levels: Levels, alpha: float) -> np.ndarray:
    """Shape (levels, 2). A set that would be empty gets the likelier label."""
    ones = levels.sums
    holds_zero = _conforms(levels.counts - ones, alpha)
    holds_one = _conforms(ones[::-1], alpha)[::-1]
    is_empty = ~holds_zero & ~holds_one
    share_of_ones = ones / np.maximum(levels.counts, 1)
    holds_one |= is_empty & (share_of_ones > 0.5)
    holds_zero |= ~holds_one
    return np.column_stack([~holds_zero, holds_one]).astype(np.float64)


def _conforms(rows: np.ndarray, alpha: float) -> np.ndarray:
    """Whether each score is at most the k-th smallest, given the rows of each, in rising order."""
    rank = conformal_rank(alpha, int(rows.sum()))
    rows_with_smaller_scores = rows.cumsum() - rows
    return rows_with_smaller_scores < rank
