"""Runs the checks on the counts of many windows at once."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, repeat

import numpy as np

from icp_transforms.monitoring.checks import CHECKS
from icp_transforms.monitoring.checks.bias import bias_scores
from icp_transforms.monitoring.checks.prediction_shift import prediction_scores
from icp_transforms.monitoring.checks.undercoverage import coverage_scores
from icp_transforms.monitoring.counts import Counts
from icp_transforms.monitoring.evidence import Evidence
from icp_transforms.monitoring.report import build_reports
from icp_transforms.monitoring.settings import MonitorSettings
from icp_transforms.monitoring.shape import Report

_WINDOWS_AT_ONCE = 256


class Judge:
    """Takes merged counts, and answers in the order of their `keys()`."""

    def __init__(self, settings: MonitorSettings) -> None:
        self._settings = settings

    def reports(self, windows: Counts, revisions: Sequence[int] | None = None) -> Iterator[Report]:
        numbers = repeat(0) if revisions is None else iter(revisions)
        rate = self._settings.false_alarm_rate
        limits = {name: check.share * rate for name, check in CHECKS.items()}
        for evidence in _in_batches(windows):
            findings = {n: CHECKS[n].against_calibration(evidence, limits[n]) for n in CHECKS}
            yield from build_reports(self._settings, evidence, findings, limits, numbers)

    def scores(self, slices: Counts) -> np.ndarray:
        """How far each slice's coverage, labels and predictions are off, in standard errors."""
        signals = coverage_scores, bias_scores, prediction_scores
        found = [np.stack([f(evidence) for f in signals], 1) for evidence in _in_batches(slices)]
        return np.vstack([np.empty((0, len(signals))), *found])


def _in_batches(counts: Counts) -> Iterator[Evidence]:
    for first, end in pairwise([*counts.firsts()[::_WINDOWS_AT_ONCE], len(counts)]):
        yield Evidence(counts.take(np.arange(first, end)))
