"""Too many labels fall outside their intervals in some levels."""

from functools import partial

import numpy as np

from icp_transforms.monitoring.checks.base import Finding, span
from icp_transforms.monitoring.evidence import Evidence
from icp_transforms.monitoring.shape import Level, Report

_MOST_RANGES = 3  # named in one sentence


class LevelUndercoverage:
    name = "level_undercoverage"
    title = "Intervals miss too many labels at some predictions"
    advice = "See which levels miss, then refit or score with --adapt."
    needs_labels = True
    share = 0.075

    def against_calibration(self, evidence: Evidence, limit: float) -> Finding:
        """Each level's beta-binomial tail, times the number of levels tested (Bonferroni)."""
        strata = evidence.strata
        is_level = strata.level >= 0
        tests = evidence.by_stratum_window(is_level)[strata.window].clip(1)
        tails, *misses = strata.law.judge(np.arange(len(tests)), strata.misses, limit / tests)
        found = np.vstack([np.minimum(tails * tests, 1), 1 - np.array(misses) / strata.trials])
        p_values, high, low = by_level = np.full((3, len(evidence.level)), np.nan)
        by_level[1:, evidence.certain] = 1
        by_level[:, strata.level[is_level]] = found[:, is_level]
        fields = {"expected_low": low, "expected_high": high, "p_value": p_values}
        explain = partial(_explain, evidence, -p_values)
        worst = evidence.by_window(p_values, np.fmin)
        return Finding(worst, explain, levels=fields | {"alert": p_values <= limit})


def _explain(
    evidence: Evidence, severity: np.ndarray, window: int, report: Report, levels: list[Level]
) -> str:
    first = evidence.first_level[evidence.main[window]]
    runs: list[list[int]] = []
    for index, level in enumerate(levels):
        if level["alert"] and level["level"] and levels[index - 1]["alert"]:
            runs[-1].append(index)
        elif level["alert"]:
            runs.append([index])
    runs.sort(key=lambda run: -severity[first:][run].max())
    places = []
    for run in runs[:_MOST_RANGES]:
        owner = evidence.ids[evidence.level_record[first + run[0]]]
        whose = f" of calibrator {owner}" if len(report["calibrator_ids"]) > 1 else ""
        places.append(_low_run(levels[run[0] : run[-1] + 1], whose))
    if others := sum(map(len, runs[_MOST_RANGES:])):
        places.append(f"and in {others} more")
    return f"Coverage is low in {'; '.join(places)}."


def _low_run(run: list[Level], whose: str) -> str:
    first, last = run[0], run[-1]
    name = f"levels {first['level']} to {last['level']}" if run[1:] else f"level {first['level']}"
    seen, expected = np.average(
        np.array([(level["coverage"], level["expected_coverage"]) for level in run], float),
        axis=0,
        weights=[level["labelled"] for level in run],
    )
    return f"{name}{whose} ({span(first['from'], last['to'])}): {seen:.1%}, expected {expected:.1%}"
