"""Takes every check's effect sizes, of a baseline's windows and of new ones alike."""

import numpy as np

from icp_transforms.core.monitor.checks import CHECKS
from icp_transforms.core.monitor.checks.evidence import Evidence
from icp_transforms.core.monitor.counts.arrays import ratio
from icp_transforms.core.monitor.counts.effects import Effect, MeasuredWindows, WindowFacts
from icp_transforms.core.monitor.counts.sums import Figure, Sum


def measure_windows(evidence: Evidence) -> tuple[MeasuredWindows, dict[str, slice]]:
    """The windows with their effects, and by check, which of those effects are its own."""
    effects: list[Effect] = []
    effects_of_check = {}
    for name, check in CHECKS.items():
        own = check.effects(evidence)
        if own:
            effects_of_check[name] = slice(len(effects), len(effects) + len(own))
            effects += own
    return MeasuredWindows.of(_facts(evidence), effects), effects_of_check


def _facts(evidence: Evidence) -> WindowFacts:
    totals = evidence.totals
    events = totals[Sum.EVENTS]
    calibration_rows = evidence.cells.calibration[evidence.main].sum(axis=1)
    target = evidence.target_coverage
    has_two_bounds = totals[Sum.FINITE] > 0
    has_a_bound = events > totals[Sum.INFINITE]
    return WindowFacts(
        groups=evidence.groups,
        starts=evidence.starts,
        calibrator_ids=np.array(evidence.ids, object)[evidence.main],
        relative_size=events / calibration_rows,
        is_adaptive=totals[Sum.ADAPTIVE] > events / 2,
        labelled=totals[Sum.LABELLED],
        coverage=1 - ratio(totals[Sum.MISSES], totals[Sum.LABELLED]),
        promised=np.where(np.isnan(target), evidence.expected_coverage, target),
        finite_bounds=np.select([has_two_bounds, has_a_bound], [2, 1], default=0),
        is_by_class=evidence.figures[Figure.BY_CLASS] > 0,
    )
