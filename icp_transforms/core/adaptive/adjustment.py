"""One period's adjustment: the bounds that it serves, and the sums that judge it.

With `z = (label - center) / unit`, a row's interval is the labels with

    shift - below * stretch_below <= z <= shift + above * stretch_above
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# An event, with all that adapting it needs. Saved state holds these records: keep the layout.
ROW = np.dtype(
    [
        ("time", "<i8"),  # the event's, or when a forecast was issued, in microseconds
        ("period", "<i8"),  # that time's, counted from 1970
        ("due", "<i8"),  # the first period that may use its label
        ("label", "<f8"),  # NaN if there is none
        ("center", "<f8"),  # of its fixed interval's anchors
        ("unit", "<f8"),  # its level's typical residual times its scale, in the label's units
        ("below", "<f8"),  # the fixed interval's reach, in units; infinite on an open side
        ("above", "<f8"),
        ("calibrated", "<f8"),
        ("slot", "<i4"),  # its level, counted through all the groups of its shard
        ("level", "<i4"),  # its level within its group
        ("shard", "i1"),
        ("guarantee", "i1"),  # an index into `model.GUARANTEES`
        ("out_of_range", "?"),
    ]
)
# The interval that an event got, and the two figures that say how it was adapted.
SERVED = np.dtype([(name, "<f8") for name in ("lower", "upper", "shift", "stretch")])

LARGEST_ERROR = 6.0  # in spreads, so that one placeholder label does no harm
_LARGEST_Z = 1e100  # so that no forecast can overflow
_GRID = 2.0**16  # Multiples of 1 / _GRID add up exactly, so the order of the rows changes nothing.


class Tally(NamedTuple):
    """Sums by level over labelled rows, with `error = (z - shift) / spread` as it was served."""

    labels: np.ndarray
    errors: np.ndarray
    absolute_errors: np.ndarray
    squared_errors: np.ndarray
    misses_below: np.ndarray
    misses_above: np.ndarray

    @classmethod
    def total(cls, tallies: Sequence["Tally"]) -> "Tally":
        return cls._make(np.sum(tallies, axis=0))

    def squared_errors_from(self, move: np.ndarray) -> np.ndarray:
        """What `squared_errors` would be, had the shift been `move` spreads higher."""
        return self.squared_errors - 2 * move * self.errors + self.labels * move**2


class Adjustment(NamedTuple):
    """What is done to each level's fixed interval for the length of one period."""

    shift: np.ndarray  # in units
    spread: np.ndarray  # the forecast of `|z - shift|`
    stretch_below: np.ndarray  # the spread times the corrections
    stretch_above: np.ndarray

    def serve(self, rows: np.ndarray, clip: tuple[float, float] | None) -> np.ndarray:
        """The `SERVED` record of each `ROW`."""
        slot = rows["slot"]
        unit = rows["unit"]
        stretch_below = self.stretch_below[slot]
        stretch_above = self.stretch_above[slot]
        shift = unit * self.shift[slot]
        center = rows["center"] + shift
        with np.errstate(over="ignore"):
            lower = center - unit * rows["below"] * stretch_below
            upper = center + unit * rows["above"] * stretch_above
        share_below = _share_below(rows["below"], rows["above"])

        served = np.empty(len(rows), SERVED)
        served["lower"] = _clipped(lower, clip)
        served["upper"] = _clipped(upper, clip)
        served["shift"] = shift
        served["stretch"] = stretch_above + share_below * (stretch_below - stretch_above)
        return served

    def judge(self, rows: np.ndarray, clip: tuple[float, float] | None) -> Tally:
        """Sums labelled rows up against the very bounds that `serve` gives them."""
        slot = rows["slot"]
        served = self.serve(rows, clip)
        # No stretch reaches a label outside `clip`, so trying to would only widen the rest.
        labels = _clipped(rows["label"], clip)
        with np.errstate(over="ignore"):
            z = np.clip((labels - rows["center"]) / rows["unit"], -_LARGEST_Z, _LARGEST_Z)
            errors = (z - self.shift[slot]) / self.spread[slot]
        errors = _on_grid(np.clip(errors, -LARGEST_ERROR, LARGEST_ERROR))

        def sum_by_level(values: np.ndarray) -> np.ndarray:
            return np.bincount(slot, values, minlength=len(self.shift))

        return Tally(
            labels=sum_by_level(np.ones(len(rows))),
            errors=sum_by_level(errors),
            absolute_errors=sum_by_level(np.abs(errors)),
            squared_errors=sum_by_level(_on_grid(errors**2)),
            misses_below=sum_by_level(labels < served["lower"]),
            misses_above=sum_by_level(labels > served["upper"]),
        )


def _clipped(values: np.ndarray, clip: tuple[float, float] | None) -> np.ndarray:
    if not clip:
        return values
    lowest, highest = clip
    return np.clip(values, lowest, highest)


def _share_below(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """How much of the fixed width lies below the centre. An open side has none of it."""
    below = np.where(np.isinf(below), 0, below)
    above = np.where(np.isinf(above), 0, above)
    return below / (below + above)


def _on_grid(values: np.ndarray) -> np.ndarray:
    """Rounded to multiples of `1 / _GRID`."""
    return np.rint(values * _GRID) / _GRID
