"""How far a label lies from what was expected of its row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

NumberColumns: TypeAlias = Mapping[str, np.ndarray]  # finite float64 values, by column name
NO_NUMBERS: NumberColumns = MappingProxyType({})

# With series, a row's numbers also hold these: see `SeriesUnits`.
PLACE = "(place)"
UNIT = "(unit)"
IS_NEW = "(is new)"  # whether the fit never saw its series
PREDICTION = "(prediction)"  # the model's own, in a fit whose predictions are in units


class Anchors(NamedTuple):
    """What each row's interval is built on: `[low + scale * a, high + scale * b]`.

    The offsets a and b are its level's. Without a band, `low` and `high` are the centre.
    """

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
        """`distances / scale`."""
        return distances if self.scale is None else distances / self.scale

    def take(self, rows: np.ndarray | slice) -> "Anchors":
        scale = None if self.scale is None else self.scale[rows]
        return Anchors(self.center[rows], self.low[rows], self.high[rows], scale)


@dataclass(frozen=True)
class Score:
    """`|label - centre|`. Any subclass that is fixed before D2 is seen keeps the guarantee.

    With series, every score is divided by the row's unit.
    """

    name: ClassVar[str] = "plain"  # in the calibrator file
    banded: ClassVar[bool] = False  # whether the low and high anchors differ from the centre
    columns: tuple[str, ...] = ()  # the hints that it reads from each row
    series: tuple[str, ...] = ()  # the columns that hold a row's series

    @property
    def positive_columns(self) -> tuple[str, ...]:
        """The hints that scale an interval, and so must be above zero."""
        return ()

    @property
    def is_scaled(self) -> bool:
        """Whether anchors have a scale: the user's, or a series' unit."""
        return bool(self.positive_columns or self.series)

    @property
    def number_names(self) -> tuple[str, ...]:
        """All that scoring needs among a row's numbers."""
        if self.series:
            return (*self.columns, PLACE, UNIT, IS_NEW)
        return self.columns

    def neutral_numbers(self, centers: np.ndarray) -> dict[str, np.ndarray]:
        """For rows of scale 1, whose band has no width, in a known series placed at 0."""
        numbers = dict.fromkeys(self.columns, centers)
        numbers |= dict.fromkeys(self.positive_columns, np.ones(len(centers)))
        if self.series:
            numbers[PLACE] = np.zeros(len(centers))
            numbers[UNIT] = np.ones(len(centers))
            numbers[IS_NEW] = np.zeros(len(centers), bool)
        return numbers

    def given_scale(self, numbers: NumberColumns) -> np.ndarray | None:
        """The user's own scale, if there is one."""
        return None

    def scale(self, numbers: NumberColumns) -> np.ndarray | None:
        """What each row's score is divided by. A series' unit has the user's scale in it."""
        if self.series:
            return numbers[UNIT]
        return self.given_scale(numbers)

    def in_level_units(self, values: np.ndarray, numbers: NumberColumns) -> np.ndarray:
        """Predictions or labels as the levels know them: with series, in each one's own units."""
        if self.series:
            return (values - numbers[PLACE]) / numbers[UNIT]
        return values

    def center(
        self, on_line: np.ndarray, shifts: np.ndarray | None, numbers: NumberColumns
    ) -> np.ndarray:
        """Each row's centre, from the steps or the line in level units, and its level's shift."""
        center = on_line
        if self.series:
            center = numbers[PLACE] + numbers[UNIT] * on_line
        if shifts is None:
            return center
        scale = self.scale(numbers)
        if scale is None:
            return center + shifts
        return center + scale * shifts

    def anchors(self, center: np.ndarray, numbers: NumberColumns) -> Anchors:
        """Each row's anchors, from its centre and the hints among its `numbers`."""
        return Anchors(center, low=center, high=center, scale=self.scale(numbers))


class ScaledScore(Score):
    """`|label - centre| / scale` (Papadopoulos, Gammerman and Vovk, 2008)."""

    name = "scale"

    @property
    def positive_columns(self) -> tuple[str, ...]:
        return self.columns

    def given_scale(self, numbers: NumberColumns) -> np.ndarray:
        return numbers[self.columns[0]]


class BandScore(Score):
    """`max(low - label, label - high)` (Romano, Patterson and Candès, 2019).

    Two quantile models can cross. The smaller end is then taken as the low one.
    """

    name = "band"
    banded = True

    def anchors(self, center: np.ndarray, numbers: NumberColumns) -> Anchors:
        low_name, high_name = self.columns
        low = numbers[low_name]
        high = numbers[high_name]
        return Anchors(center, np.minimum(low, high), np.maximum(low, high), self.scale(numbers))


PLAIN = Score()
SCORES = {score.name: score for score in (Score, ScaledScore, BandScore)}


def score_for(scale: str | None, band: Sequence[str] | None, series: Sequence[str] = ()) -> Score:
    """The score that reads these columns."""
    if scale:
        return ScaledScore((scale,), tuple(series))
    if band:
        return BandScore(tuple(band), tuple(series))
    return Score((), tuple(series))
