"""The fit's first pass: count each group, cut it into ranges, and share out the size budget.

A plan depends on the multiset of rows alone. Memory and Beam follow the same plan and add the same
floats in the same order, so their calibrators are equal to the last bit.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from icp_transforms.core.fit.pairs import Pairs, distinct, pair_hashes, without_negative_zero
from icp_transforms.core.fitted.lookup import EdgeIndex
from icp_transforms.core.fitted.scores import PLAIN, Score
from icp_transforms.errors import IcpError
from icp_transforms.options.fit import FitOptions
from icp_transforms.values.keys import rows_by_code

ROWS_PER_RANGE = 250_000  # One worker sorts a range in memory; smaller ones cost more messages.
_SKETCH_SIZE = 1 << 15  # predictions; more would make the ranges more even
_LONGEST_SHORTLIST = 4 * _SKETCH_SIZE  # hashes that are sorted without a cut first
_FEWEST_SKETCHED_PER_RANGE = 4
_FEWEST_ROWS_PER_CELL = 4
_MOST_CELLS = 64
_LARGEST_MAGNITUDE = 1e290  # leaves room to add up 10^18 values

# A piece with this many times its share of a batch, and this many rows, is searched for repeats.
_CROWDED_SHARES = 3
_FEWEST_CROWDED_ROWS = 1000

_BYTES_PER_VALUE = 8
_GROUP_OVERHEAD = 2 * _MOST_CELLS + 16  # values: a group's cells, and its key and offsets
_VALUES_PER_BAND_RESIDUAL = 3  # from the centre, and from each end of the band
# With series, the levels get one part in this many. By default the rest holds a million series.
_PARTS_WITH_SERIES = 4
RESIDUALS_PER_ROW = 2  # at most: a row's residual in D2, and its raw one
_FEWEST_MISSES_PER_GROUP = 8  # A budget is at least this over alpha, so intervals stay finite.


class PredictionSketch(NamedTuple):
    """A row count, and the predictions of the distinct pairs with the smallest hashes.

    That is a random sample, and the same one however the rows were split up and merged.
    """

    rows: int
    hashes: np.ndarray  # rising
    predictions: np.ndarray


class Plan(NamedTuple):
    """How one group is fitted."""

    rows: int
    splitters: np.ndarray  # predictions between ranges; repeated where one fills several ranges
    cell_edges: np.ndarray  # distinct quantiles of the predictions, for the monitor
    typical_prediction: float  # the median
    budget: int = 0  # residuals that the group may store
    score: Score = PLAIN


def sketch_predictions(rows: Pairs, seed: int) -> PredictionSketch:
    """The sketch of a batch, which has passed `check_magnitude`."""
    return _sketch(rows.size, pair_hashes(rows, seed), rows.predictions)


def check_magnitude(rows: Pairs) -> None:
    """A fit calls it before it adds up any row."""
    magnitude = max(abs(column).max() for column in rows.columns())
    if magnitude > _LARGEST_MAGNITUDE:
        raise IcpError(
            f"A calibration value is beyond ±{_LARGEST_MAGNITUDE:g}, where sums overflow. "
            "Is it a placeholder for a missing value?"
        )


def merge_sketches(sketches: Sequence[PredictionSketch]) -> PredictionSketch:
    return _sketch(
        rows=sum(sketch.rows for sketch in sketches),
        hashes=np.concatenate([sketch.hashes for sketch in sketches]),
        predictions=np.concatenate([sketch.predictions for sketch in sketches]),
    )


def make_plan(sketch: PredictionSketch, rows_per_range: int = ROWS_PER_RANGE) -> Plan:
    """A plan whose `budget` and `score` are still to be filled in."""
    sample = np.sort(without_negative_zero(sketch.predictions))
    most_ranges = max(len(sample) // _FEWEST_SKETCHED_PER_RANGE, 1)
    range_count = min(math.ceil(sketch.rows / rows_per_range), most_ranges)

    cell_count = min(_MOST_CELLS, max(sketch.rows // _FEWEST_ROWS_PER_CELL, 1))
    cell_cuts = _quantile_cuts(sample, cell_count)
    # A cut that repeats the one before it, or the lowest prediction, would make an empty cell.
    cuts_before = np.concatenate([sample[:1], cell_cuts])[:-1]
    return Plan(
        rows=sketch.rows,
        splitters=_quantile_cuts(sample, range_count),
        cell_edges=cell_cuts[cell_cuts > cuts_before],
        typical_prediction=float(sample[len(sample) // 2]),
    )


def group_budget(group_rows: Sequence[int], options: FitOptions, score: Score) -> int:
    """The most residuals that any group may store; small groups leave their share to the rest."""
    room = options.max_bytes
    if score.series:
        room //= _PARTS_WITH_SERIES
    total = room // _BYTES_PER_VALUE - _GROUP_OVERHEAD * len(group_rows)
    if score.banded:
        total //= _VALUES_PER_BAND_RESIDUAL
    share = fair_share(RESIDUALS_PER_ROW * np.array(group_rows), total)
    # The size limit gives way before the intervals turn infinite.
    least = _FEWEST_MISSES_PER_GROUP / options.alpha
    return int(max(min(share, total), least))


def fair_share(demands: np.ndarray, total: float) -> float:
    """The cap for which `minimum(demands, cap)` adds up to `total`; infinite if all fit.

    >>> fair_share(np.array([2, 50, 100]), 42)
    20.0
    """
    if total == math.inf:
        return total
    ordered = np.sort(demands)
    # For each demand: if all smaller ones are met, this and the larger ones share what is left.
    smaller_demands = ordered.cumsum() - ordered
    sharers = np.arange(len(ordered), 0, -1)
    caps = (total - smaller_demands) / sharers
    unmet = (caps < ordered).nonzero()[0]
    return float(caps[unmet[0]]) if len(unmet) else math.inf


def split_into_ranges(rows: Pairs, plan: Plan, seed: int) -> Iterator[tuple[int, Pairs]]:
    """A batch's rows, as each range's index with its piece. Equal rows meet in one range."""
    if len(plan.splitters) == 0:
        yield 0, rows
        return
    range_count = len(plan.splitters) + 1
    crowded_size = max(_CROWDED_SHARES * rows.size // range_count, _FEWEST_CROWDED_ROWS)
    for index, positions in rows_by_code(_range_of_each(rows, plan.splitters, seed)):
        piece = rows.take(positions)
        if piece.size > crowded_size:
            # It holds copies of a few rows: send their counts instead.
            piece = distinct(piece)
        yield index, piece


def _range_of_each(rows: Pairs, splitters: np.ndarray, seed: int) -> np.ndarray:
    """Each row's range. Rows on a splitter spread by their hash over the ranges that it touches."""
    ranges = EdgeIndex(splitters).find(rows.predictions)
    splitter_below = np.append(np.nan, splitters)[ranges]
    on_splitter = np.flatnonzero(splitter_below == rows.predictions)
    first_touched = np.searchsorted(splitters, rows.predictions[on_splitter])
    touched = ranges[on_splitter] - first_touched + 1
    steps_down = pair_hashes(rows.take(on_splitter), seed) % touched.astype(np.uint64)
    ranges[on_splitter] -= steps_down.astype(np.intp)
    return ranges


def _quantile_cuts(sample: np.ndarray, parts: int) -> np.ndarray:
    """The `parts - 1` values that cut a sorted sample into equal parts."""
    return sample[np.arange(1, parts) * len(sample) // parts]


def _sketch(rows: int, hashes: np.ndarray, predictions: np.ndarray) -> PredictionSketch:
    """Keeps the smallest distinct hashes, each with its prediction."""
    if len(hashes) > _LONGEST_SHORTLIST:
        # Hashes are uniform, so a cut for twice the sketch's size nearly always leaves enough of
        # them, and saves sorting the rest.
        cut = np.uint64(2**64 // len(hashes) * 2 * _SKETCH_SIZE)
        shortlist = np.flatnonzero(hashes < cut)
        if len(shortlist) <= _LONGEST_SHORTLIST:
            sketch = _sketch(rows, hashes[shortlist], predictions[shortlist])
            if len(sketch.hashes) == _SKETCH_SIZE:
                return sketch
    order = hashes.argsort()
    ordered = hashes[order]
    is_first = np.ones(len(order), bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    kept = order[is_first][:_SKETCH_SIZE]
    return PredictionSketch(rows, hashes[kept], predictions[kept])
