"""How far a label lies from what was expected of its row."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

NumberColumns: TypeAlias = Mapping[str, np.ndarray]  # finite float64 values, by column name


class Anchors(NamedTuple):
    """What each row's interval is built on: `[low + scale * a, high + scale * b]`."""

    center: np.ndarray
    low: np.ndarray
    high: np.ndarray
    scale: np.ndarray | None = None  # None is 1

    def residuals(self, labels: np.ndarray) -> np.ndarray:
        """`(label - center) / scale`."""
        return self.in_units(labels - self.center)

    def scores(self, labels: np.ndarray) -> np.ndarray:
        """`max(low - label, label - high) / scale`."""
        return self.in_units(np.maximum(self.low - labels, labels - self.high))

    def in_units(self, distances: np.ndarray) -> np.ndarray:
        return distances if self.scale is None else distances / self.scale

    def take(self, rows: np.ndarray | slice) -> "Anchors":
        scale = None if self.scale is None else self.scale[rows]
        return Anchors(self.center[rows], self.low[rows], self.high[rows], scale)


class Score(Protocol):
    """Any score that is fixed before D2 is seen keeps the guarantee in every level."""

    def anchors(self, center: np.ndarray, numbers: NumberColumns) -> Anchors: ...


class PlainScore:
    """`|label - centre|`."""

    def anchors(self, center: np.ndarray, numbers: NumberColumns) -> Anchors:
        return Anchors(center, center, center)
