"""For 0/1 labels, the coverage of each class. With a rare class, that of all rows hides it."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from icp_transforms.core.fitted.levels import Levels
from icp_transforms.core.fitted.ranks import conformal_rank
from icp_transforms.core.fitted.samples import kth_smallest

# A class is not covered if it falls short by this much, and by this many standard errors.
_SHORTFALL = 0.05
_STANDARD_ERRORS = 2
_NAMES = ("negatives", "positives")


class ClassCoverage(NamedTuple):
    """Each array has an entry for the label 0, and one for 1."""

    rows: np.ndarray
    shares: np.ndarray  # of those rows, whose interval holds their label

    def sentences(self, alpha: float) -> list[str]:
        """The figures, and a warning for a class that is not covered."""
        zeros, ones = (f"{share:.1%}" if share >= 0 else "none" for share in self.shares)
        sentences = [f"On held-out rows, intervals cover {zeros} of the 0s and {ones} of the 1s."]
        for name, rows, share in zip(_NAMES, self.rows, self.shares, strict=True):
            chance = _STANDARD_ERRORS * math.sqrt(alpha * (1 - alpha) / max(rows, 1))
            if 1 - alpha - share > max(_SHORTFALL, chance):
                sentences.append(
                    f"Warning: the {name} are not covered. The {100 * (1 - alpha):g}% holds over "
                    "all rows together. For each class, use icp score --label-set --by-class"
                )
        return sentences


def coverage_in_d2(groups: Iterable[Levels], alpha: float, *, is_scaled: bool) -> ClassCoverage:
    """That of the default intervals, on the rows that sized them. It does not suit a band.

    A level's residuals are sorted, so its 1s are the last of them.
    """
    rows = np.zeros(2)
    covered = np.zeros(2)
    for levels in groups:
        for level in np.flatnonzero(levels.sizes).tolist():
            scores = np.abs(levels.residuals_of(level))
            rank = conformal_rank(alpha, len(scores))
            radius = kth_smallest(scores, rank) if rank <= len(scores) else math.inf
            if not is_scaled:  # An interval that holds neither label is widened to the nearer.
                radius = max(radius, 0.5)
            rows_per_score = levels.counts[level] / len(scores)  # above 1 if it keeps a sample
            zeros = len(scores) - round(levels.sums[level] / rows_per_score)
            for label, own_scores in enumerate((scores[:zeros], scores[zeros:])):
                rows[label] += rows_per_score * len(own_scores)
                covered[label] += rows_per_score * np.count_nonzero(own_scores <= radius)
    with np.errstate(invalid="ignore"):  # A class may have no row in D2.
        return ClassCoverage(rows, covered / rows)
