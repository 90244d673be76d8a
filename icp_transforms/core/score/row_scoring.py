"""Scores one row at a time, in plain Python wherever that can match `Scorer` to the last bit."""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from icp_transforms.core.fitted.lines import Lines
from icp_transforms.core.fitted.scores import IS_NEW, PLACE, UNIT
from icp_transforms.core.score.intervals import flags_of, row_of
from icp_transforms.core.score.scoring import POOLED_GROUP, REJECTED_GROUP, Scorer

# The added fields, which rows may share, and the names of the `flags_of` that are true.
# It is a plain pair because a named one would cost a good part of a row's whole time.
ScoredRow: TypeAlias = tuple[dict[str, float | int | str], tuple[str, ...]]


# These two have slots, whose fields are quicker to read than a named tuple's.
@dataclass(frozen=True, slots=True)
class _Formula:
    """A piece's centre, as in `Lines`, and its level's offsets, as in `ColumnBuilder`."""

    origin: float
    slope: float
    height: float
    shift: float
    mean_offset: float
    lower_offset: float
    upper_offset: float


@dataclass(frozen=True, slots=True)
class _GroupTable:
    """A group's predictions, cut into pieces wherever the level, the line or a flag changes."""

    cuts: list[float]
    answers: list[ScoredRow]  # by piece
    formulas: list[_Formula]  # by piece; empty if a piece's answer holds for all its rows


class RowScorer:
    """A NumPy call costs as much as a whole row should, so each group's answers are tabled."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer
        self._score = scorer.content.score
        self._gives_probabilities = scorer.builder.gives_probabilities
        self._whole_labels = scorer.builder.whole_labels
        self._can_be_tabled = _can_be_tabled(scorer)
        self._has_series = bool(self._score.series)
        self._per_level = scorer.method.per_level
        self._tables: dict[int, _GroupTable] = {}  # by group
        self._tables_for_new_series: dict[int, _GroupTable] = {}

    def score(
        self, prediction: float, key: str | None, numbers: Mapping[str, float] | None
    ) -> ScoredRow | None:
        """The answer for a row of the group `key`, or None if that group is rejected."""
        group = self._scorer.group_index.get(key, self._scorer.unseen_group)
        if group == REJECTED_GROUP:
            return None
        if not self._can_be_tabled:
            return self._score_as_arrays(np.array([prediction]), group, numbers or {})[0]
        tables = self._tables
        in_level_units = prediction
        if numbers and self._has_series:
            in_level_units = (prediction - numbers[PLACE]) / numbers[UNIT]
            if numbers[IS_NEW]:
                tables = self._tables_for_new_series
        table = tables.get(group)
        if table is None:
            table = self._build_table(group, is_new_series=tables is not self._tables)
            tables[group] = table
        piece = bisect_right(table.cuts, in_level_units)
        if not table.formulas:
            return table.answers[piece]

        # These are the steps of `Scorer.place` and `ColumnBuilder.build`, in their order.
        formula = table.formulas[piece]
        center = (in_level_units - formula.origin) * formula.slope + formula.height
        if numbers:
            center, low, high, scale = self._anchors(prediction, center, formula.shift, numbers)
        else:
            center += formula.shift
            low = high = center
            scale = 1.0
        mean = center + formula.mean_offset * scale
        lower = low + formula.lower_offset * scale
        upper = high + formula.upper_offset * scale
        if lower > upper:
            lower = upper = lower / 2 + upper / 2
        if self._whole_labels and not self._whole_labels.any_between(lower, upper):
            return self._score_as_arrays(np.array([prediction]), group, numbers or {})[0]
        if self._gives_probabilities:
            mean = min(max(mean, 0.0), 1.0)
        fields, flags = table.answers[piece]
        return {**fields, "calibrated": mean, "lower": lower, "upper": upper}, flags

    def _anchors(
        self, prediction: Any, on_line: Any, shift: Any, numbers: Mapping[str, Any]
    ) -> tuple[float, float, float, float]:
        """The fields of `Anchors`. A score's arithmetic takes numbers as well as arrays."""
        center = self._score.center(on_line, shift, numbers) if self._per_level else prediction
        anchors = self._score.anchors(center, numbers)
        return float(center), float(anchors.low), float(anchors.high), float(anchors.scale or 1)

    def _build_table(self, group: int, *, is_new_series: bool) -> _GroupTable:
        """Scores the left end of each piece, and keeps the answers."""
        levels = self._scorer.groups[group]
        lowest, highest = levels.known_range
        first_above_range = np.nextafter(highest, np.inf)
        cuts = np.sort([*levels.edges, *levels.knot_predictions, lowest, first_above_range])
        cuts = cuts[np.isfinite(cuts)]
        left_ends = np.append(np.finfo(float).min, cuts)
        any_hints = dict.fromkeys(self._scorer.number_columns, 1.0)  # Formulas replace their part.
        if self._has_series:
            any_hints |= {PLACE: 0.0, UNIT: 1.0, IS_NEW: is_new_series}
        with np.errstate(over="ignore"):
            answers = self._score_as_arrays(left_ends, group, any_hints)
        formulas = self._formulas(group, left_ends) if self._scorer.per_row else []
        return _GroupTable(cuts.tolist(), answers, formulas)

    def _formulas(self, group: int, left_ends: np.ndarray) -> list[_Formula]:
        """One for each piece. A scorer that can be tabled has one alpha, so one pair of bounds."""
        scorer = self._scorer
        levels = scorer.groups[group]
        slots = scorer.table.starts[group] + levels.level_of(left_ends)
        lines = Lines.identity(len(left_ends))
        shifts = np.zeros(len(left_ends))
        if self._per_level:
            lines = levels.line_at(left_ends)
            if scorer.shifts is not None:
                shifts = scorer.shifts[slots]
        columns = [
            lines.origins,
            lines.slopes,
            lines.heights,
            shifts,
            scorer.table.mean_offset[slots],
            scorer.builder.lower[0].offsets[slots],
            scorer.builder.upper[0].offsets[slots],
        ]
        return [_Formula(*fields) for fields in np.column_stack(columns).tolist()]

    def _score_as_arrays(
        self, predictions: np.ndarray, group: int, numbers: Mapping[str, float]
    ) -> list[ScoredRow]:
        """`Scorer`'s answers for predictions that share a group and `numbers`."""
        size = len(predictions)
        groups = None if group == POOLED_GROUP else np.full(size, group)
        columns = {name: np.full(size, number) for name, number in numbers.items()}
        intervals = self._scorer.score(predictions, groups, columns)
        flags = flags_of(intervals)
        answers = []
        for position in range(size):
            true_flags = tuple(name for name, mask in flags.items() if mask[position])
            answers.append((row_of(intervals, position), true_flags))
        return answers


def _can_be_tabled(scorer: Scorer) -> bool:
    """Whether a piece has one answer, or one whose varying fields a `_Formula` can give."""
    if not scorer.per_row:
        return not scorer.number_columns
    has_more_columns = scorer.options.columns()[-1] != "calibrator_id"  # the last of the usual ones
    return not has_more_columns and not scorer.options.clip and not scorer.options.whole
