"""Fixed beside adaptive intervals on a timestamped file, in the order of time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from icp_transforms.evaluation.coverage_figure import Coverage, coverage_over_time
from icp_transforms.evaluation.metrics import Answers, distinct_levels, measure
from icp_transforms.evaluation.presentation import text_table
from icp_transforms.memory.adaptive_calibrator import AdaptiveCalibrator
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.options.adapt import AdaptiveOptions
from icp_transforms.values.keys import positions_by_value, rows_by_code
from icp_transforms.values.times import ARROW_TIME, iso_time
from icp_transforms.values.wording import counted

_ALL_ROWS = slice(None)
_SHOWN = (
    "coverage",
    "worst_level_coverage",
    "worst_stretch_coverage",
    "mean_width",
    "interval_score",
)


class LabelledEvents(NamedTuple):
    """Labelled events in the order in which they were served. Times are in microseconds."""

    times: np.ndarray
    predictions: np.ndarray
    labels: np.ndarray
    hints: dict[str, np.ndarray]  # "groups", "series", "scale", or "band" with a row for each end
    groups: np.ndarray | None = None  # by which the figures are broken down
    issued: np.ndarray | None = None  # when each was made, if they are forecasts

    @property
    def served_at(self) -> np.ndarray:
        return self.times if self.issued is None else self.issued

    def take(self, rows: np.ndarray | slice) -> "LabelledEvents":
        return LabelledEvents(
            times=self.times[rows],
            predictions=self.predictions[rows],
            labels=self.labels[rows],
            hints={name: values[..., rows] for name, values in self.hints.items()},
            groups=None if self.groups is None else self.groups[rows],
            issued=None if self.issued is None else self.issued[rows],
        )

    def arguments(self) -> dict[str, Any]:
        """The hints, as keywords of a calibrator's methods."""
        arguments: dict[str, Any] = dict(self.hints)
        if "band" in arguments:
            low, high = arguments["band"]
            arguments["band"] = (low, high)
        return arguments


class Backtest:
    """Serves events with a calibrator as it is, and again as it adapts.

    Attributes:
        results: The figures of each method, for all events and then for each group.
        coverage: Each method's coverage over time.
    """

    def __init__(
        self, calibrator: Calibrator, events: LabelledEvents, options: AdaptiveOptions
    ) -> None:
        self._events = events
        self._alpha = calibrator.alpha
        self._schedule = options.schedule()
        arguments = events.arguments()
        fixed = calibrator.predict(events.predictions, unseen_group="pooled", **arguments)
        self._levels = distinct_levels(fixed.level, arguments.get("groups"))
        lower, upper = _adaptive_bounds(calibrator, events, options)
        self._answers = {
            "fixed": Answers.of(fixed),
            "adaptive": Answers(fixed.calibrated, lower, upper),
        }
        self.coverage = {method: self._coverage(method, _ALL_ROWS) for method in self._answers}
        self.results = list(self._results())

    def __str__(self) -> str:
        columns = ["method", *_SHOWN]
        if self._events.groups is not None:
            columns.insert(0, "group")
        times = self._events.times
        first = iso_time(int(times.min()))
        last = iso_time(int(times.max()))
        stretches = counted(len(self.coverage["fixed"].times), "stretch", ending="es")
        fitted_by = "The rows before them"
        if self._events.issued is not None:
            fitted_by = "The labels that were known before they were issued"
        lines = [
            text_table(self.results, columns),
            f"\nThe last {len(times):,} rows, {first} to {last}, in {stretches}. "
            f"{fitted_by} fitted the calibrator.",
        ]
        gain = self._gain()
        if np.isfinite(gain):
            verb = "lowers" if gain > 0 else "raises"
            lines.append(
                f"Adapting {verb} the interval score (lower is better) by {abs(gain):.0%}."
            )
            if self._events.issued is not None:
                lines.append(self._verdict(gain))
        return "\n".join(lines)

    def _verdict(self, gain: float) -> str:
        fixed, adaptive = self.results[:2]
        better = "Adaptive" if gain > 0 else "Fixed"
        return (
            f"{better} intervals score better. Of the {1 - self._alpha:.0%} that was asked for, "
            f"fixed ones cover {fixed['coverage']:.0%} "
            f"and adaptive ones {adaptive['coverage']:.0%}."
        )

    def _gain(self) -> float:
        """The share of the fixed interval score that adapting saves, or NaN if there is none."""
        fixed, adaptive = self.results[:2]  # those of all events
        if fixed["interval_score"] == 0:
            return np.nan
        return 1 - adaptive["interval_score"] / fixed["interval_score"]

    def _coverage(self, method: str, rows: np.ndarray | slice) -> Coverage:
        is_covered = self._answers[method].take(rows).cover(self._events.labels[rows])
        return coverage_over_time(self._events.times[rows], is_covered, self._schedule)

    def _results(self) -> Iterator[dict[str, Any]]:
        rows_by_group: dict[str | None, np.ndarray | slice] = {None: _ALL_ROWS}
        groups = self._events.groups
        if groups is not None:
            keys, codes = np.unique(groups, return_inverse=True)
            for code, positions in rows_by_code(codes):
                rows_by_group[str(keys[code])] = positions
        for key, rows in rows_by_group.items():
            labels = self._events.labels[rows]
            levels = self._levels[rows]
            for method, answers in self._answers.items():
                figures = measure(answers.take(rows), labels, levels, self._alpha)
                figures["worst_stretch_coverage"] = float(self._coverage(method, rows).shares.min())
                yield {"group": key, "method": method, **figures}


def _adaptive_bounds(
    calibrator: Calibrator, events: LabelledEvents, options: AdaptiveOptions
) -> tuple[np.ndarray, np.ndarray]:
    """Each event's lower and upper bound, when each period is served and then learnt from.

    The calibrator holds each label back until the period in which it was known has ended.
    """
    adaptive = AdaptiveCalibrator(calibrator, **options.as_dict())
    lower = np.empty(len(events.times))
    upper = np.empty(len(events.times))
    for _, rows in positions_by_value(options.schedule().period_number(events.served_at)):
        period = events.take(rows)
        arguments = period.arguments() | {"timestamps": pa.array(period.times, ARROW_TIME)}
        if period.issued is not None:
            arguments["issued"] = pa.array(period.issued, ARROW_TIME)
        intervals = adaptive.predict(period.predictions, **arguments)
        lower[rows] = intervals.lower
        upper[rows] = intervals.upper
        adaptive.learn(period.predictions, period.labels, **arguments)
    return lower, upper
