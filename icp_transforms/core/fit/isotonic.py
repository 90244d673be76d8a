"""Isotonic regression on blocks of rows, in a form that ranges of predictions can do apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Means this close, relative to their size, differ by rounding alone: it is 16 float64 epsilons.
_EQUAL_MEANS = 2.0**-48
_NO_ERRORS = np.empty(0)


class Blocks(NamedTuple):
    """Runs of D1 rows, in order of prediction. Each array has one entry a block."""

    lowest: np.ndarray  # prediction
    highest: np.ndarray
    counts: np.ndarray  # of rows
    label_sums: np.ndarray
    prediction_sums: np.ndarray
    error_sums: np.ndarray = _NO_ERRORS  # of `(label - prediction) / scale`, if a centre needs them

    @property
    def means(self) -> np.ndarray:
        """Each block's mean label."""
        return self.label_sums / self.counts

    @property
    def size(self) -> int:
        """The number of blocks."""
        return len(self.counts)

    def merged(self, starts: np.ndarray) -> "Blocks":
        """The blocks from each position in `starts` up to the next, as one."""
        if len(starts) == self.size:
            return self
        stops = np.concatenate([starts[1:], [self.size]])
        error_sums = self.error_sums
        if len(error_sums):
            error_sums = np.add.reduceat(error_sums, starts)
        return Blocks(
            lowest=self.lowest[starts],
            highest=self.highest[stops - 1],
            counts=np.add.reduceat(self.counts, starts),
            label_sums=np.add.reduceat(self.label_sums, starts),
            prediction_sums=np.add.reduceat(self.prediction_sums, starts),
            error_sums=error_sums,
        )

    def sliced(self, start: int, stop: int) -> "Blocks":
        return Blocks._make([column[start:stop] for column in self])


def concatenate(parts: Sequence[Blocks]) -> Blocks:
    if len(parts) == 1:
        return parts[0]
    return Blocks._make(np.concatenate(columns) for columns in zip(*parts, strict=True))


def blocks_of_rows(
    predictions: np.ndarray,
    labels: np.ndarray,
    copies: np.ndarray,
    errors: np.ndarray | None = None,
) -> Blocks:
    """A block for each distinct prediction. The rows are sorted, and each occurs `copies` times."""
    one_a_row = Blocks(
        lowest=predictions,
        highest=predictions,
        counts=copies,
        label_sums=labels * copies,
        prediction_sums=predictions * copies,
        error_sums=_NO_ERRORS if errors is None else errors * copies,
    )
    return merge_ties(one_a_row)


def merge_ties(blocks: Blocks) -> Blocks:
    """Rows with one prediction must share one fitted value."""
    return _merge_unless(blocks, is_apart=blocks.lowest[1:] != blocks.highest[:-1])


def pool_violators(blocks: Blocks) -> Blocks:
    """The least-squares rising fit (Ayer and others, 1955): blocks whose means strictly rise."""
    if blocks.size < 2:
        return blocks
    # Imported here because it takes longer than a whole scoring run on a small file.
    from scipy.optimize import isotonic_regression

    boundaries = isotonic_regression(blocks.means, weights=blocks.counts).blocks
    pooled = blocks.merged(starts=boundaries[:-1])
    means = pooled.means
    rises = means[1:] - means[:-1]
    return _merge_unless(pooled, is_apart=rises > _EQUAL_MEANS * np.abs(means[1:]))


def pool_to_size(blocks: Blocks, size: int) -> Blocks:
    """Joins neighbours from the left until each holds `size` rows; a short tail joins the last."""
    if blocks.size < 2 or size <= blocks.counts.min():
        return blocks
    rows_before = np.concatenate([[0], blocks.counts.cumsum()])
    total = int(rows_before[-1])
    size = min(size, total)
    starts = [0]
    while True:
        next_start = int(rows_before.searchsorted(rows_before[starts[-1]] + size))
        rows_left = total - rows_before[next_start]
        if rows_left < size:
            return blocks.merged(np.array(starts))
        starts.append(next_start)


def pool_to_members(
    blocks: Blocks, *, label: int, members: int, least_size: int, size: int
) -> Blocks:
    """For 0/1 labels: as `pool_to_size`, but fewer rows will do if `members` of them have `label`.

    No block has under `least_size` rows. It starts from the end where that label is commonest, so
    the blocks there stay the finest.
    """
    counts = blocks.counts
    member_counts = counts - blocks.label_sums
    if label == 1:
        counts = counts[::-1]
        member_counts = blocks.label_sums[::-1]
    rows_before = np.concatenate([[0], counts.cumsum()])
    members_before = np.concatenate([[0], member_counts.cumsum()])
    sizes = np.array([least_size, size])
    cuts = [0]
    while True:
        earliest, latest = rows_before.searchsorted(rows_before[cuts[-1]] + sizes)
        with_members = members_before.searchsorted(members_before[cuts[-1]] + members)
        cut = min(int(np.clip(with_members, earliest, latest)), blocks.size)
        if rows_before[-1] - rows_before[cut] < size:
            break
        cuts.append(cut)
    starts = np.array(cuts)
    if label == 1:
        starts[1:] = blocks.size - starts[:0:-1]
    return blocks.merged(starts)


def edges_between(blocks: Blocks) -> np.ndarray:
    """The midpoint of each gap between two blocks' predictions.

    An edge belongs to the level above it, so it must exceed the rows below. Where rounding leaves
    no such midpoint, the edge is the lowest prediction above.
    """
    below = blocks.highest[:-1]
    above = blocks.lowest[1:]
    middle = below / 2 + above / 2  # Their sum could overflow.
    separates = (below < middle) & (middle <= above)
    return np.where(separates, middle, above)


def _merge_unless(blocks: Blocks, is_apart: np.ndarray) -> Blocks:
    """Merges each block with the next, unless `is_apart`, which has an entry for each such pair."""
    if is_apart.all():
        return blocks
    is_start = np.concatenate([[True], is_apart])
    return blocks.merged(is_start.nonzero()[0])
