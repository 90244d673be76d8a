"""What to tell a user about levels that are too small for finite intervals."""

import numpy as np

from icp_transforms.core.fitted.calibrator_file import Content
from icp_transforms.core.fitted.ranks import rows_needed

# The advice is for levels this many times the least, as the split leaves some with fewer D2 rows.
_SAFETY_FACTOR = 4


def infinite_note(
    sizes: np.ndarray, is_infinite: np.ndarray, needed: int, asked: str
) -> str | None:
    """Says how many levels are too small, if any are, and what would mend it.

    Args:
        sizes: By level, the residuals behind its interval.
        is_infinite: By level, whether its interval is infinite.
        needed: The fewest residuals that give a finite one.
        asked: What the user asked for, such as "alpha 0.1".
    """
    if not is_infinite.any():
        return None
    level_size = _SAFETY_FACTOR * (needed + 1)
    group_size = 2 * level_size  # one such level in D1, and as many rows in D2
    return (
        f"{is_infinite.sum():,} of {len(is_infinite):,} levels give infinite intervals at {asked}: "
        f"a level needs {needed:,} held-out calibration rows, and the smallest has "
        f"{sizes[is_infinite].min():,}. Use a larger alpha, or fit at this one with larger levels: "
        f"`min_level_size={level_size}` and at least {group_size:,} rows in each group."
    )


def infinite_note_of_fit(content: Content) -> str | None:
    """The same for default intervals, from the levels' sizes alone: no scorer need be built."""
    groups = content.groups_in_use
    # An empty level borrows the residuals of all levels together.
    sizes = np.concatenate(
        [np.where(each.sizes > 0, each.sizes, len(each.marginal_residuals)) for each in groups]
    )
    alpha = content.options.alpha
    needed = rows_needed(alpha)
    return infinite_note(sizes, sizes < needed, needed, asked=f"alpha {alpha:g}")
