"""Calibration rows as a multiset, and the hash that deals them out at random."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from icp_transforms.values.hashes import GOLDEN_GAMMA, mix_bits

# A hint that holds the row's draw, for rows whose values have changed since they were dealt.
DRAW = "(draw)"

_CHUNK = 1 << 16  # rows whose hashes stay in the processor's cache together
_COMPACT_AFTER = 2_000_000  # rows; more would sort less often, and hold more memory
_DRAWN = np.dtype([("hash", np.uint64), ("first", np.float64)])


class Pairs(NamedTuple):
    """Predictions and labels. Every array has one entry a pair.

    With hints, a scale or a band's ends by name, rows are equal only if those are too.
    """

    predictions: np.ndarray
    labels: np.ndarray
    copies: np.ndarray | None = None  # how often each pair occurs; None is once each
    hints: Mapping[str, np.ndarray] = {}  # never changed
    drawn: np.ndarray | None = None  # see `with_draws`

    @property
    def size(self) -> int:
        """The number of pairs, however many copies each has."""
        return len(self.labels)

    @property
    def weights(self) -> np.ndarray:
        """`copies`, as an array even where it is None."""
        return np.ones(self.size, np.int64) if self.copies is None else self.copies

    def columns(self) -> list[np.ndarray]:
        """The values that tell one row from another."""
        return [self.predictions, self.labels, *self.hints.values()]

    def take(self, positions: np.ndarray | slice) -> "Pairs":
        copies = None if self.copies is None else self.copies[positions]
        hints = {name: column[positions] for name, column in self.hints.items()}
        drawn = None if self.drawn is None else self.drawn[positions]
        return Pairs(self.predictions[positions], self.labels[positions], copies, hints, drawn)


def concatenate(pieces: Sequence[Pairs]) -> Pairs:
    if len(pieces) == 1:
        return pieces[0]
    predictions = np.concatenate([piece.predictions for piece in pieces])
    labels = np.concatenate([piece.labels for piece in pieces])
    copies = None
    if any(piece.copies is not None for piece in pieces):
        copies = np.concatenate([piece.weights for piece in pieces])
    hints = {}
    for name in pieces[0].hints:
        hints[name] = np.concatenate([piece.hints[name] for piece in pieces])
    return Pairs(predictions, labels, copies, hints)


def without_negative_zero(values: np.ndarray) -> np.ndarray:
    """A copy with 0.0 for -0.0, which sorts as 0.0 but hashes otherwise."""
    return values + 0.0


def distinct(rows: Pairs) -> Pairs:
    """Sorted distinct pairs with their copies: the same arrays for any order of the input."""
    rows = rows.take(rows.predictions.argsort())
    rows = Pairs(
        predictions=without_negative_zero(rows.predictions),
        labels=without_negative_zero(rows.labels),
        copies=rows.copies,
        hints={name: without_negative_zero(column) for name, column in rows.hints.items()},
        drawn=rows.drawn,
    )
    ties_with_next = rows.predictions[1:] == rows.predictions[:-1]
    if not ties_with_next.any():
        return rows

    rows = rows.take(_order_within_ties(rows, ties_with_next))
    equals_next = ties_with_next
    for column in (rows.labels, *rows.hints.values()):
        equals_next &= column[1:] == column[:-1]
    starts = np.flatnonzero(np.append(True, ~equals_next))
    if len(starts) == rows.size:
        return rows
    return rows.take(starts)._replace(copies=np.add.reduceat(rows.weights, starts))


def _order_within_ties(rows: Pairs, ties_with_next: np.ndarray) -> np.ndarray:
    """For rows sorted by prediction, the order that sorts those that tie by label, then hints."""
    tied = np.flatnonzero(np.append(ties_with_next, False) | np.append(False, ties_with_next))
    if rows.hints:
        by_label = np.lexsort([column[tied] for column in (*rows.hints.values(), rows.labels)])
    else:
        by_label = np.argsort(rows.labels[tied])
    label_rank = np.empty(len(tied), np.int64)
    label_rank[by_label] = np.arange(len(tied))
    prediction_rank = np.cumsum(np.append(False, ~ties_with_next))[tied]
    # One integer sort on both ranks is far quicker than lexsort.
    both_ranks = prediction_rank * len(tied) + label_rank
    order = np.arange(rows.size)
    order[tied] = tied[np.argsort(both_ranks)]
    return order


def gather(pieces: Iterable[Pairs]) -> Pairs:
    """`distinct` of all pieces, holding little more than the distinct pairs at any time."""
    held: list[Pairs] = []
    rows_since_compacting = 0
    for piece in pieces:
        held.append(piece)
        rows_since_compacting += piece.size
        if rows_since_compacting > _COMPACT_AFTER:
            held = [distinct(concatenate(held))]
            rows_since_compacting = 0
    return distinct(concatenate(held))


def with_draws(rows: Pairs, seed: int) -> Pairs:
    """Works out each row's hash and first draw ahead, which many small groups can then share."""
    drawn = np.empty(rows.size, _DRAWN)
    drawn["hash"] = pair_hashes(rows, seed)
    drawn["first"] = _uniform(drawn["hash"] + GOLDEN_GAMMA)
    return rows._replace(drawn=drawn)


def pair_hashes(rows: Pairs, seed: int) -> np.ndarray:
    """64 bits for each row and seed. A calibrator's content depends on these."""
    if rows.drawn is not None:
        return rows.drawn["hash"]
    seed_hash = mix_bits(np.array([seed], np.uint64) + GOLDEN_GAMMA)[0]
    hashes = np.full(rows.size, seed_hash)
    for start in range(0, rows.size, _CHUNK):
        chunk = slice(start, start + _CHUNK)
        chunk_hashes = hashes[chunk]  # A view, which the steps below change in place.
        for column in rows.columns():
            chunk_hashes ^= without_negative_zero(column[chunk]).view(np.uint64)
            mix_bits(chunk_hashes)
    return hashes


def copies_below(rows: Pairs, seed: int, thresholds: Sequence[float | np.ndarray]) -> np.ndarray:
    """How many copies of each distinct pair draw a number below each threshold.

    Copy j of a pair, counted from 1, draws a uniform number in [0, 1) from the pair, j and the
    seed. So equal rows fall independently, and in the same way on every run.

    A threshold is one number, or one for each pair. The result's shape is (thresholds, pairs).
    """
    if DRAW in rows.hints:
        draws = rows.hints[DRAW]
        return np.array([draws < threshold for threshold in thresholds]) * rows.weights
    hashes = pair_hashes(rows, seed)
    first_draws = _uniform(hashes + GOLDEN_GAMMA) if rows.drawn is None else rows.drawn["first"]
    counts = np.array([first_draws < threshold for threshold in thresholds], np.int64)
    if rows.copies is None:
        return counts

    # The further copies of all pairs are numbered in one sequence, and drawn a chunk at a time.
    repeated = np.flatnonzero(rows.copies > 1)
    further_copies = rows.copies[repeated] - 1
    stops = np.cumsum(further_copies)
    starts = stops - further_copies
    total = int(further_copies.sum())
    for chunk_start in range(0, total, _CHUNK):
        serial = np.arange(chunk_start, min(chunk_start + _CHUNK, total))
        owner = np.searchsorted(stops, serial, "right")  # an index into `repeated`
        pair = repeated[owner]
        copy_number = serial - starts[owner] + 2  # Copy 1 has drawn already.
        draws = _uniform(hashes[pair] + copy_number.astype(np.uint64) * GOLDEN_GAMMA)
        for count, threshold in zip(counts, thresholds, strict=True):
            limit = threshold[pair] if isinstance(threshold, np.ndarray) else threshold
            np.add.at(count, pair[draws < limit], 1)
    return counts


def draws_of_copies(sorted_hashes: np.ndarray) -> np.ndarray:
    """Each row's draw, as in `copies_below`, where the copies of a pair are rows side by side."""
    positions = np.arange(len(sorted_hashes), dtype=np.uint64)
    is_first_copy = np.append(True, sorted_hashes[1:] != sorted_hashes[:-1])
    first_copies = np.maximum.accumulate(positions * is_first_copy)
    copy_numbers = positions - first_copies + np.uint64(1)
    return _uniform(sorted_hashes + copy_numbers * GOLDEN_GAMMA)


def _uniform(states: np.ndarray) -> np.ndarray:
    """A float in [0, 1) from each state's hash. It overwrites `states`."""
    top_53_bits = mix_bits(states) >> np.uint64(64 - 53)  # as many as a float64 holds
    return top_53_bits.view(np.int64) * 2.0**-53
