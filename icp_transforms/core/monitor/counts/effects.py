"""Effect sizes: the numbers by which a window is compared with a baseline's windows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Of a rank that is uniform from -1/2 to 1/2. The first is also the mean of its square.
RANK_VARIANCE = 1 / 12
SQUARED_RANK_VARIANCE = 1 / 180


class Effect(NamedTuple):
    """One effect size, for each window of a batch.

    Attributes:
        values: Usually a mean over rows. NaN where the window has none.
        rows: How many rows each value stands on.
        row_variance: Roughly one row's variance, from which a short window's is worked out.
        two_sided: Whether a fall is a change too.
        calibration_rows: The size of the sample that the rows were measured against, if any.
        weight: What its standard deviations count for beside those of other effects.
        trust: How much of `row_variance` a longer window is sure to average away, from 0 to 1.
        grows: Whether a lasting fault makes it grow as the root of the labels, as a score does.
    """

    values: np.ndarray
    rows: np.ndarray
    row_variance: float
    two_sided: bool = True
    calibration_rows: np.ndarray | float = np.inf
    weight: float = 1.0
    trust: float = 0.0
    grows: bool = False


class EffectKinds(NamedTuple):
    """The fields of `Effect` that all windows share, each with an entry for every effect."""

    row_variance: np.ndarray
    two_sided: np.ndarray
    weight: np.ndarray
    trust: np.ndarray
    grows: np.ndarray


class WindowFacts(NamedTuple):
    """What a baseline needs of some windows beside their effects. Each has an entry a window."""

    groups: np.ndarray
    starts: np.ndarray  # in microseconds
    calibrator_ids: np.ndarray  # of the calibrator that served most of its events
    relative_size: np.ndarray  # its events, over the rows that this calibrator was fitted on
    is_adaptive: np.ndarray  # whether most of its intervals were
    labelled: np.ndarray
    coverage: np.ndarray
    promised: np.ndarray  # the coverage that the intervals were meant to have
    finite_bounds: np.ndarray  # the most that any of its intervals has: 0, 1 or 2
    is_by_class: np.ndarray  # whether any of its labelled intervals was


class MeasuredWindows(NamedTuple):
    """Some windows' effects. The three arrays are as in `Effect`, with shape (windows, effects)."""

    facts: WindowFacts
    kinds: EffectKinds
    values: np.ndarray
    rows: np.ndarray
    calibration_rows: np.ndarray

    @classmethod
    def of(cls, facts: WindowFacts, effects: Sequence[Effect]) -> "MeasuredWindows":
        shape = len(facts.starts), len(effects)
        values = np.empty(shape)
        rows = np.empty(shape)
        calibration_rows = np.empty(shape)
        for column, effect in enumerate(effects):
            values[:, column] = effect.values
            rows[:, column] = effect.rows
            calibration_rows[:, column] = effect.calibration_rows
        kinds = EffectKinds(
            row_variance=np.array([effect.row_variance for effect in effects], float),
            two_sided=np.array([effect.two_sided for effect in effects], bool),
            weight=np.array([effect.weight for effect in effects], float),
            trust=np.array([effect.trust for effect in effects], float),
            grows=np.array([effect.grows for effect in effects], bool),
        )
        return cls(facts, kinds, values, rows, calibration_rows)

    @classmethod
    def concatenate(cls, parts: Sequence["MeasuredWindows"]) -> "MeasuredWindows":
        """The windows of at least one part. All parts have the same effects."""
        by_fact = zip(*(part.facts for part in parts), strict=True)
        return cls(
            facts=WindowFacts._make(np.concatenate(pieces) for pieces in by_fact),
            kinds=parts[0].kinds,
            values=np.concatenate([part.values for part in parts]),
            rows=np.concatenate([part.rows for part in parts]),
            calibration_rows=np.concatenate([part.calibration_rows for part in parts]),
        )

    def take(self, windows: np.ndarray) -> "MeasuredWindows":
        """The windows of a mask, or at some positions."""
        return MeasuredWindows(
            facts=WindowFacts._make(fact[windows] for fact in self.facts),
            kinds=self.kinds,
            values=self.values[windows],
            rows=self.rows[windows],
            calibration_rows=self.calibration_rows[windows],
        )

    def take_effects(self, effects: np.ndarray) -> "MeasuredWindows":
        """All the windows, with only the effects of a mask."""
        return MeasuredWindows(
            facts=self.facts,
            kinds=EffectKinds._make(field[effects] for field in self.kinds),
            values=self.values[:, effects],
            rows=self.rows[:, effects],
            calibration_rows=self.calibration_rows[:, effects],
        )


class Comparison(NamedTuple):
    """How new windows compare with a baseline's. What could not be compared is NaN.

    The first four have shape (windows, effects), and the others have an entry for each window.

    Attributes:
        scores: `(value - center) / scale`.
        p_values: The share of the windows whose largest score is at least this one.
        centers: The value that a healthy window like this one is expected to have.
        scales: Its standard deviation.
        rates: The p-value at or below which an effect is an alert.
        alert_scores: Roughly the score that this takes.
        baseline_windows: How many healthy windows it was ranked among.
    """

    scores: np.ndarray
    p_values: np.ndarray
    centers: np.ndarray
    scales: np.ndarray
    rates: np.ndarray
    alert_scores: np.ndarray
    baseline_windows: np.ndarray

    def take_effects(self, effects: slice) -> "Comparison":
        return self._replace(
            scores=self.scores[:, effects],
            p_values=self.p_values[:, effects],
            centers=self.centers[:, effects],
            scales=self.scales[:, effects],
        )
