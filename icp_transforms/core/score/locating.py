"""Finds many rows' levels and centres at once, in whichever groups they are."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from icp_transforms.core.fitted.levels import Levels
from icp_transforms.core.fitted.lines import Lines
from icp_transforms.core.fitted.lookup import GroupedIndex


class _Pieces(NamedTuple):
    """The predictions, cut at edges and at knots.

    A piece has one level and one line, so one search finds both.
    """

    finder: GroupedIndex
    slots: np.ndarray  # by piece
    lines: Lines  # by piece


class Locator:
    """A slot numbers a level among all groups' levels. `groups=None` puts each row in group 0.

    With series, it takes predictions in each one's own units.
    """

    def __init__(self, groups: Sequence[Levels]) -> None:
        self._groups = groups
        self._level_finder = GroupedIndex([levels.edges for levels in groups])
        self._values = np.concatenate([levels.values for levels in groups])
        self.has_lines = any(levels.center != "step" for levels in groups)
        self.shifts = None  # by slot, if any group keeps the model's prediction
        if any(levels.keeps_model for levels in groups):
            self.shifts = np.concatenate([_shifts(levels) for levels in groups])
        # An unknown range becomes that of all finite numbers, so infinities are outside it too.
        ranges = np.nan_to_num([levels.known_range for levels in groups])
        self._lowest = ranges[:, 0].copy()
        self._highest = ranges[:, 1].copy()

    def slots(self, predictions: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
        return self._level_finder.find(predictions, groups)

    def slots_and_centers(
        self, predictions: np.ndarray, groups: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The centres are in level units, and have no shift yet: see `Score.center`."""
        # Every position is in range; "clip" only spares `take` a check that costs time.
        if not self.has_lines:
            slots = self.slots(predictions, groups)
            return slots, self._values.take(slots, mode="clip")
        pieces = self._pieces.finder.find(predictions, groups)
        slots = self._pieces.slots.take(pieces, mode="clip")
        return slots, self._pieces.lines.at(predictions, pieces)

    def out_of_range(self, predictions: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
        """True where a prediction is beyond all those that its group was calibrated on, or NaN."""
        own = 0 if groups is None else groups
        is_inside = (predictions >= self._lowest[own]) & (predictions <= self._highest[own])
        return ~is_inside

    @cached_property
    def _pieces(self) -> _Pieces:
        cuts_by_group = []
        slots = []
        lines = []
        for levels, first_slot in zip(self._groups, self._level_finder.starts[:-1], strict=True):
            cuts = np.sort(np.concatenate([levels.edges, levels.knot_predictions]))
            left_ends = np.concatenate([[-np.inf], cuts])
            cuts_by_group.append(cuts)
            slots.append(first_slot + levels.edges.searchsorted(left_ends, "right"))
            lines.append(levels.line_at(left_ends))
        return _Pieces(GroupedIndex(cuts_by_group), np.concatenate(slots), Lines.concatenate(lines))


def _shifts(levels: Levels) -> np.ndarray:
    return levels.shifts if levels.keeps_model else np.zeros(len(levels.values))
