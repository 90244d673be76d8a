"""Slow drift: a river detector over each of three series with one value a period."""

import copy
from collections.abc import Iterable
from typing import Any

from icp_transforms.errors import IcpError
from icp_transforms.monitoring.counts import Tally
from icp_transforms.monitoring.evidence import Evidence
from icp_transforms.values.times import iso_time

CHANGE_POINT_VERSION = 1
_LARGEST_SCORE = 6.0  # standard errors; one wild period is an alert's business, not a change
_SUBJECTS = {"coverage": "Coverage", "bias": "The labels", "prediction": "The predictions"}


def resolve_detector(detector: Any) -> Any:
    """A river detector to copy for each series, or None for no change points."""
    if detector == "default":
        from river.drift import PageHinkley

        return PageHinkley(min_instances=5, delta=0.25, threshold=16.0)
    if detector is None:
        return None
    if isinstance(detector, type) or not (
        hasattr(detector, "update") and hasattr(detector, "drift_detected")
    ):
        raise IcpError(
            'change_detector must be "default", None or a river drift detector such as '
            f"river.drift.ADWIN(), not {detector!r}"
        )
    return detector


class _Series:
    def __init__(self, detector: Any) -> None:
        self._detector = copy.deepcopy(detector)
        # river's binary detectors watch an error rate: they are told whether the score is negative.
        self._binary = type(detector).__module__.startswith("river.drift.binary")
        self._count, self._mean, self._recent = 0, 0.0, 0.0

    def update(self, score: float) -> str | None:
        """The direction of the change that this score completes, if it does."""
        score = max(-_LARGEST_SCORE, min(_LARGEST_SCORE, score))
        self._count += 1
        self._mean += (score - self._mean) / self._count
        self._recent += (score - self._recent) * max(0.15, min(1, 2 / self._count))
        self._detector.update(score < 0 if self._binary else score)
        if not self._detector.drift_detected:
            return None
        self._count = 0
        return "up" if self._recent > self._mean else "down"


class ChangeFinder:
    """Takes one group's periods in event-time order."""

    def __init__(self, group: str | None, detector: Any) -> None:
        self._group = group
        detector = resolve_detector(detector)
        self._series = {} if detector is None else {name: _Series(detector) for name in _SUBJECTS}

    def update(self, start: int, scores: dict[str, float | None]) -> list[dict[str, Any]]:
        found = []
        for signal, series in self._series.items():
            score = scores[signal]
            if score is not None and (direction := series.update(score)):
                found.append(
                    {
                        "version": CHANGE_POINT_VERSION,
                        "time": iso_time(start),
                        "group": self._group,
                        "signal": signal,
                        "direction": direction,
                        "message": f"{_SUBJECTS[signal]} moved {direction} from earlier periods.",
                    }
                )
        return found


def period_scores(tally: Tally) -> dict[str, float | None]:
    """How far a period is from the calibration sample, in standard errors."""
    evidence = Evidence(tally)
    return {
        "coverage": evidence.coverage_score(),
        "bias": evidence.bias_score(),
        "prediction": evidence.prediction_score(),
    }


def find_change_points(
    group: str | None, series: Iterable[tuple[int, dict[str, float | None]]], detector: Any
) -> list[dict[str, Any]]:
    """The change points of a finished series of periods' starts and scores, given in any order."""
    periods = sorted(series, key=lambda period: period[0])
    if len(periods) < 2:  # nothing to compare, so river need not be imported
        return []
    finder = ChangeFinder(group, detector)
    return [point for start, scores in periods for point in finder.update(start, scores)]
