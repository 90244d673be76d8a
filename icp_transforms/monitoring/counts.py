"""What the monitor keeps about a stretch of time: sums of a fixed size, which merge by adding."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np


class Sum(IntEnum):
    """The rows of `Counts.sums`, which has one column a level."""

    EVENTS = 0
    FINITE = 1  # events whose interval has a finite width
    WIDTH = 2
    INFINITE = 3  # events whose interval is open on a side that was meant to be bounded
    LOWER = 4
    UPPER = 5
    LABELLED = 6
    MISSES = 7
    ERROR = 8  # label minus calibrated prediction
    RESIDUAL_RANK = 9  # among the level's calibration residuals, from -1/2 to 1/2
    SERVED_RANK = 10  # the k behind each labelled row's interval
    MARGINAL_LABELLED = 11  # the part of LABELLED that was served by the marginal method
    MARGINAL_MISSES = 12
    MARGINAL_RANK = 13


@dataclass(frozen=True)
class Reference:
    """The few numbers of a calibrator that a report needs.

    They travel with the counts, so a window can be reported after its calibrator was replaced.
    """

    edges: np.ndarray
    values: np.ndarray
    sizes: np.ndarray
    shares: np.ndarray
    marginal_size: int
    cell_edges: np.ndarray
    cell_counts: np.ndarray


@dataclass(frozen=True)
class Counts:
    """The events that one calibrator served to one group."""

    reference: Reference
    sums: np.ndarray
    cells: np.ndarray

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(self.reference, self.sums + other.sums, self.cells + other.cells)


Tally = dict[str, Counts]  # by calibrator id


def merge(tallies: Iterable[Tally]) -> Tally:
    merged: Tally = {}
    for tally in tallies:
        for name, counts in tally.items():
            merged[name] = merged[name] + counts if name in merged else counts
    return merged


def total(tally: Tally, row: Sum) -> float:
    return float(sum(counts.sums[row].sum() for counts in tally.values()))
