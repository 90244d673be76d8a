"""Too many labels fall outside their intervals."""

import numpy as np

from icp_transforms.monitoring.checks.base import Finding
from icp_transforms.monitoring.counts import Sum
from icp_transforms.monitoring.evidence import Evidence, ratio
from icp_transforms.monitoring.shape import Level, Report


class Undercoverage:
    name = "undercoverage"
    title = "Intervals miss too many labels"
    advice = "Refit the calibrator on recent labels, or score with --adapt."
    needs_labels = True
    share = 0.075

    def against_calibration(self, evidence: Evidence, limit: float) -> Finding:
        """All misses, against the sum of the strata's beta-binomial laws."""
        strata = evidence.strata
        tested, firsts = np.unique(strata.window, return_index=True)
        misses = evidence.by_stratum_window(strata.misses)
        verdicts = np.full((3, evidence.size), np.nan)
        verdicts[:, tested] = strata.law.judge(firsts, misses[tested], np.full(len(tested), limit))
        p_values, fewest, most = verdicts
        # Misses that no test covers are taken as given, so the range is that of `coverage`.
        untested = evidence.totals[Sum.MISSES] - misses
        low, high = 1 - ratio(np.stack([most, fewest]) + untested, evidence.totals[Sum.LABELLED])
        return Finding(p_values, _explain, {"expected_low": low, "expected_high": high})


def coverage_scores(evidence: Evidence) -> np.ndarray:
    """Coverage minus its expectation, in standard errors."""
    strata = evidence.strata
    spared = evidence.by_stratum_window(strata.law.mean - strata.misses)
    return ratio(spared, np.sqrt(evidence.by_stratum_window(strata.law.variance)))


def _explain(window: int, report: Report, levels: list[Level]) -> str:
    return (
        f"Coverage fell to {report['coverage']:.1%} of {report['labelled']:,} labelled events; "
        f"a healthy window has {report['expected_low']:.1%} to {report['expected_high']:.1%}."
    )
