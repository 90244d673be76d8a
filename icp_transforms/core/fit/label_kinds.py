"""What kind of labels a fit has: 0 and 1, whole numbers, or nearly one of those by mistake."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from icp_transforms.core.fit.pairs import Pairs

_MOST_VALUES = 8  # Labels that take more are no two classes with a few strays.
_FIRST_ROWS = 16  # Most labels show in so few that they are neither few nor whole.
_FEWEST_ROWS = 100  # Fewer may take two values by chance.
_MOST_STRAYS = 0.01  # of all rows
# Among counts, twos are about ones² / (2 zeros), as Poisson's law has it. So many times fewer are
# strays.
_TIMES_TOO_FEW = 10


class LabelKinds(NamedTuple):
    """Of some rows' labels."""

    rows_by_value: Counter[float] | None  # None if they take many values
    whole_range: list[float] | None  # the lowest and the highest; None unless all are whole

    @classmethod
    def of(cls, rows: Pairs) -> Self:
        labels = rows.labels
        first_values = set(labels[:_FIRST_ROWS].tolist())
        rows_by_value = None
        if len(first_values) <= _MOST_VALUES:
            rows_by_value = _rows_by_value(labels, rows.weights)
        whole_range = None
        if all(value.is_integer() for value in first_values) and _are_whole(labels):
            whole_range = [labels.min(initial=np.inf), labels.max(initial=-np.inf)]
        return cls(rows_by_value, whole_range)

    @classmethod
    def merge(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        counters = [part.rows_by_value for part in parts if part.rows_by_value is not None]
        rows_by_value: Counter[float] | None = sum(counters, Counter())
        if len(counters) < len(parts) or len(rows_by_value or ()) > _MOST_VALUES:
            rows_by_value = None
        ranges = [part.whole_range for part in parts if part.whole_range]
        whole_range = None
        if len(ranges) == len(parts):
            whole_range = [min(low for low, _ in ranges), max(high for _, high in ranges)]
        return cls(rows_by_value, whole_range)

    @property
    def are_binary(self) -> bool:
        """Whether the labels 0 and 1 both occur, and no other."""
        return set(self.rows_by_value or ()) == {0, 1}

    def few_labels(self) -> np.ndarray:
        """Each value and its rows in turn, rising; empty if there are many values."""
        if not self.rows_by_value:
            return np.empty(0)
        return np.array(sorted(self.rows_by_value.items()), np.float64).ravel()


def classes_note(few_labels: np.ndarray) -> str | None:
    """For labels that look like two classes, though the fit has had to take them for amounts."""
    rows_of = dict(few_labels.reshape(-1, 2).tolist())
    if sum(rows_of.values()) < _FEWEST_ROWS or set(rows_of) == {0, 1}:
        return None
    if len(rows_of) == 2:
        low, high = rows_of
        return (
            f"The labels are only {low:g} and {high:g}, and were fitted as amounts. If they are "
            f"classes, name the one whose probability you want, as in `positive={high:g}`."
        )
    strays = {value: int(rows) for value, rows in rows_of.items() if value not in (0, 1)}
    has_both_classes = len(rows_of) == len(strays) + 2
    are_rare = sum(strays.values()) <= _MOST_STRAYS * sum(rows_of.values())
    if not has_both_classes or not are_rare or _may_be_counts(rows_of):
        return None
    listed = ", ".join(f"{value:g} (in {rows:,})" for value, rows in strays.items())
    return (
        f"The labels are 0 and 1 in all rows but a few: {listed}. So they were fitted as amounts, "
        "and give no probabilities or label sets. Mend those rows, or leave their labels empty."
    )


def _may_be_counts(rows_of: dict[float, float]) -> bool:
    if not all(value.is_integer() and 0 <= value < 2 * _MOST_VALUES for value in rows_of):
        return False
    expected_twos = rows_of[1] ** 2 / (2 * rows_of[0])
    rows_above_one = sum(rows for value, rows in rows_of.items() if value > 1)
    return rows_above_one * _TIMES_TOO_FEW >= expected_twos


def _rows_by_value(labels: np.ndarray, weights: np.ndarray) -> Counter[float] | None:
    """A pass for each value costs less than a sort."""
    rows_by_value: Counter[float] = Counter()
    while len(labels):
        if len(rows_by_value) == _MOST_VALUES:
            return None
        is_first_value = labels == labels[0]
        rows_by_value[labels.item(0)] = int(weights[is_first_value].sum())
        labels = labels[~is_first_value]
        weights = weights[~is_first_value]
    return rows_by_value


def _are_whole(labels: np.ndarray) -> bool:
    return bool((labels == np.floor(labels)).all())
