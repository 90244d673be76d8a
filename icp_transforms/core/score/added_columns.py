"""Builds the columns that scoring adds, with bounds that rounding cannot move past a label."""

import numpy as np

from icp_transforms.core.fitted.calibrator_file import Content
from icp_transforms.core.fitted.scores import Anchors
from icp_transforms.core.score import distribution
from icp_transforms.core.score.distribution import DOWNWARD, UPWARD
from icp_transforms.core.score.level_table import LevelTable
from icp_transforms.core.score.methods import method_named
from icp_transforms.core.score.whole_labels import WholeLabels
from icp_transforms.options.intervals import IntervalOptions

# Dividing by a scale and multiplying by it again round twice more. Four epsilons cover both.
_SCALING_ERROR = 4 * np.finfo(float).eps


class Limit:
    """A bound or a quantile: a base of the row's, plus its scale times its slot's offset.

    Args:
        offsets: By slot.
        outward: `UPWARD` or `DOWNWARD`: the way in which rounding may move the limit.
        per_row: Whether it is worked out for each row, and so must be a plain sum. The offsets are
            then an ulp wider. Once a level, a limit can afford to be exact to the ulp.
        is_scaled: Whether rows have a scale.
    """

    def __init__(
        self, offsets: np.ndarray, outward: int, *, per_row: bool, is_scaled: bool
    ) -> None:
        self.offsets = _widened(offsets, outward, is_scaled) if per_row else offsets
        self.outward = outward
        self._per_row = per_row

    def at(self, base: np.ndarray, slots: np.ndarray, scale: np.ndarray | None) -> np.ndarray:
        distances = _distances(self.offsets, slots, scale)
        if self._per_row:
            return np.add(base, distances, out=distances)
        return _closed_bound(base, distances, self.outward)


class ColumnBuilder:
    """Turns each row's slot and anchors into the number columns that the options ask for.

    Attributes:
        lower: The lower bound for each alpha. `upper` is alike, and `per_row` is as in `Limit`.
        gives_probabilities: Whether `calibrated` is the chance that a 0/1 label is 1.
        whole_labels: None unless the labels are whole numbers.
    """

    def __init__(
        self, table: LevelTable, content: Content, options: IntervalOptions, *, per_row: bool
    ) -> None:
        self._table = table
        self._options = options
        self._bound_names = options.bound_columns()
        self.gives_probabilities = content.binary and method_named(options.method).per_level
        self.whole_labels = WholeLabels.of(content, options)
        self._has_mean_offsets = table.mean_offset.any()
        self._may_cross = (table.lower_offsets > table.upper_offsets).any()
        is_scaled = content.score.is_scaled

        def limit(offsets: np.ndarray, outward: int) -> Limit:
            return Limit(offsets, outward, per_row=per_row, is_scaled=is_scaled)

        self.lower = [limit(offsets, DOWNWARD) for offsets in table.lower_offsets.T]
        self.upper = [limit(offsets, UPWARD) for offsets in table.upper_offsets.T]
        self._quantiles: dict[str, Limit] = {}
        for index, name in enumerate(options.quantile_columns()):
            outward = distribution.outward(options.quantiles[index])
            self._quantiles[name] = limit(table.quantile_offsets[:, index], outward)

    def build(self, slots: np.ndarray, anchors: Anchors) -> dict[str, np.ndarray]:
        """Each row's columns, by name. `lower` and `upper` are the first alpha's."""
        mean = anchors.center
        if self._has_mean_offsets:
            mean = mean + _distances(self._table.mean_offset, slots, anchors.scale)
        calibrated = self._clipped(np.clip(mean, 0, 1) if self.gives_probabilities else mean)
        bounds_by_alpha = [self._bounds(index, slots, anchors) for index in range(len(self.lower))]
        lower, upper = bounds_by_alpha[0]
        columns = {"calibrated": calibrated, "lower": lower, "upper": upper}

        for index, (lower_name, upper_name) in enumerate(self._bound_names):
            columns[lower_name], columns[upper_name] = bounds_by_alpha[index]
        for name, quantile in self._quantiles.items():
            columns[name] = self._quantile(quantile, slots, anchors)
        if self._options.mean_range:
            columns["mean_lower"] = self._mean_with(lower, mean, slots)
            columns["mean_upper"] = self._mean_with(upper, mean, slots)
        if self._options.probability_range:
            columns["probability_lower"] = self._mean_with(0.0, calibrated, slots)
            columns["probability_upper"] = self._mean_with(1.0, calibrated, slots)
        if self._options.label_set:
            columns["label_set"] = _label_set_codes(lower, upper)
        return columns

    def _bounds(
        self, alpha_index: int, slots: np.ndarray, anchors: Anchors
    ) -> tuple[np.ndarray, np.ndarray]:
        if self._table.class_bounds is not None:
            bounds = self._table.class_bounds[alpha_index]
            return bounds[slots, 0], bounds[slots, 1]
        lower = self.lower[alpha_index].at(anchors.low, slots, anchors.scale)
        upper = self.upper[alpha_index].at(anchors.high, slots, anchors.scale)
        if self._may_cross:
            # A band that shrinks past its middle holds no label, so its middle is as good.
            crossed = np.flatnonzero(lower > upper)
            middle = lower[crossed] / 2 + upper[crossed] / 2
            lower[crossed] = middle
            upper[crossed] = middle
        if self.whole_labels:
            return self.whole_labels.bounds(self._clipped(lower), self._clipped(upper))
        return self._clipped(lower), self._clipped(upper)

    def _quantile(self, limit: Limit, slots: np.ndarray, anchors: Anchors) -> np.ndarray:
        values = limit.at(anchors.center, slots, anchors.scale)
        if self.whole_labels:
            values = self.whole_labels.quantiles(values, limit.outward)
        return self._clipped(values)

    def _mean_with(
        self, label: np.ndarray | float, mean: np.ndarray, slots: np.ndarray
    ) -> np.ndarray:
        """The mean of a level's m labels and one more: `(m * mean + label) / (m + 1)`.

        In an empty level that is the label itself.
        """
        level_sizes = self._table.own_sizes[slots]
        return self._clipped(mean + (label - mean) / (level_sizes + 1))

    def _clipped(self, values: np.ndarray) -> np.ndarray:
        if self._options.clip is None:
            return values
        lowest, highest = self._options.clip
        return np.clip(values, lowest, highest)


def _label_set_codes(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Indices into `LABEL_SETS`: the low bit says that an interval holds 0, and the next bit 1."""
    holds_zero = (lower <= 0) & (upper >= 0)
    holds_one = (lower <= 1) & (upper >= 1)
    return holds_zero.view(np.int8) | (holds_one.view(np.int8) << 1)


def _distances(offsets: np.ndarray, slots: np.ndarray, scale: np.ndarray | None) -> np.ndarray:
    """Each row's offset in the label's units, as a new array."""
    distances = offsets.take(slots, mode="clip")
    if scale is not None:
        with np.errstate(over="ignore"):
            distances *= scale
    return distances


def _widened(offsets: np.ndarray, outward: int, is_scaled: bool) -> np.ndarray:
    """Offsets for a plain `anchor + scale * offset`: as safe as `_closed_bound`, an ulp wider."""
    with np.errstate(over="ignore"):
        slack = _SCALING_ERROR * np.abs(offsets) if is_scaled else 0
        return np.nextafter(offsets + outward * slack, outward * np.inf)


def _closed_bound(center: np.ndarray, offset: np.ndarray, outward: int) -> np.ndarray:
    """`center + offset`, moved out to admit every label whose rounded residual is `offset`."""
    is_finite = np.isfinite(offset)
    finite_offset = np.where(is_finite, offset, 0)
    rounded_sum = center + finite_offset
    # Knuth's two-sum gives exactly what that addition rounded away.
    offset_part = rounded_sum - center
    center_part = rounded_sum - offset_part
    rounded_away = (center - center_part) + (finite_offset - offset_part)
    # A residual up to half way to the next float still rounds to the offset.
    half_gap = (np.nextafter(finite_offset, outward * np.inf) - finite_offset) / 2
    bound = rounded_sum + (rounded_away + half_gap)
    # Rounding to nearest may have stepped one float too far.
    is_too_far = (outward * (bound - center) > outward * finite_offset) & (bound != rounded_sum)
    bound = np.where(is_too_far, np.nextafter(bound, -outward * np.inf), bound)
    return np.where(is_finite, bound, offset)
