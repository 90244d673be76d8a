"""Turn one window's counts into its report."""

import math
from typing import Any

import numpy as np

from icp_transforms.monitoring import messages
from icp_transforms.monitoring.counts import Sum, Tally
from icp_transforms.monitoring.evidence import Evidence
from icp_transforms.monitoring.misses import SMALLEST_P
from icp_transforms.monitoring.settings import MonitorSettings
from icp_transforms.values.times import iso_time

REPORT_VERSION = 1
# How the false-alarm rate is spent. Most goes to the test that needs no labels, and so is first.
# Some is held back: the tails are approximate in places, and the rate is promised as a ceiling.
ALERT_SHARES = {
    "undercoverage": 0.075,
    "level_undercoverage": 0.075,
    "bias": 0.075,
    "prediction_shift": 0.55,
}


def build_report(
    settings: MonitorSettings, group: str | None, start: int, tally: Tally, revision: int = 0
) -> dict[str, Any]:
    evidence = Evidence(tally)
    limits = {name: share * settings.false_alarm_rate for name, share in ALERT_SHARES.items()}
    overall, overall_p = _judge_overall(evidence, limits["undercoverage"])
    levels, level_p = _judge_levels(evidence, limits["level_undercoverage"])
    bias_score = evidence.bias_score()
    shifts = evidence.shift_p_values()
    p_values = {
        "undercoverage": overall_p,
        "level_undercoverage": level_p,
        "bias": None if bias_score is None else _two_sided(bias_score),
        "prediction_shift": min(shifts.values(), default=None),
    }
    alerts = [name for name, p in p_values.items() if p is not None and p <= limits[name]]
    explain = {
        "undercoverage": lambda: messages.undercoverage(overall),
        "level_undercoverage": lambda: messages.level_undercoverage(levels, evidence),
        "bias": lambda: messages.bias(bias_score or 0.0, overall, levels),
        "prediction_shift": lambda: messages.prediction_shift(
            evidence.parts[min(shifts, key=shifts.__getitem__)]
        ),
    }
    main = evidence.parts[0]
    return {
        "version": REPORT_VERSION,
        "window_start": iso_time(start),
        "window_end": iso_time(start + settings.schedule.window),
        "group": group,
        "revision": revision,
        "calibrator_id": evidence.ids[0],
        "calibrator_ids": evidence.ids,
        "false_alarm_rate": float(settings.false_alarm_rate),
        **overall,
        "p_values": p_values,
        "alerts": alerts,
        "messages": [explain[name]() for name in alerts],
        "levels": levels[: len(main.reference.values)],
        "prediction_mix": {
            "edges": main.reference.cell_edges.tolist(),
            "expected": _plain(
                _ratio(main.reference.cell_counts, main.reference.cell_counts.sum())
            ),
            "observed": _plain(main.cells / max(main.cells.sum(), 1)),
        },
    }


def _judge_overall(evidence: Evidence, limit: float) -> tuple[dict[str, Any], float | None]:
    sums = evidence.sums.sum(axis=1, keepdims=True, where=np.isfinite(evidence.sums))
    expected, p_value = np.full((3, 1), np.nan), None
    if len(evidence.tested):
        verdict = evidence.law.judge_sum(evidence.misses.sum(), limit)
        p_value = float(verdict.p_value[0])
        # Misses that no test covers are taken as given, so the range is that of `coverage`.
        untested = sums[Sum.MISSES] - evidence.misses.sum()
        misses = np.array([[evidence.law.mean.sum()], verdict.most, verdict.fewest]) + untested
        expected = 1 - misses / sums[Sum.LABELLED]
    columns = _measures(sums, expected)
    errors = np.abs(evidence.sums[Sum.ERROR]).sum()
    columns["calibration_error"] = _ratio(errors, sums[Sum.LABELLED])
    return _records(columns)[0], p_value


def _judge_levels(evidence: Evidence, limit: float) -> tuple[list[dict[str, Any]], float | None]:
    sums, size = evidence.sums, len(evidence.sizes)
    expected, p_values = np.full((3, size), np.nan), np.full(size, np.nan)
    expected[:, evidence.certain[:size]] = 1.0
    is_level = evidence.tested < size
    tested = evidence.tested[is_level]
    if len(tested):
        verdicts = evidence.law.judge_each(evidence.misses, limit / len(tested))
        misses = np.array([evidence.law.mean, verdicts.most, verdicts.fewest])
        expected[:, tested] = (1 - misses / evidence.trials)[:, is_level]
        p_values[tested] = np.minimum(verdicts.p_value[is_level] * len(tested), 1)

    references = [part.reference for part in evidence.parts]
    columns = {
        "level": np.concatenate([np.arange(len(known.values)) for known in references]),
        "from": np.concatenate([np.append(-np.inf, known.edges) for known in references]),
        "to": np.concatenate([np.append(known.edges, np.inf) for known in references]),
        "value": np.concatenate([known.values for known in references]),
        "lower": _ratio(sums[Sum.LOWER], sums[Sum.EVENTS]),
        "upper": _ratio(sums[Sum.UPPER], sums[Sum.EVENTS]),
        "calibration_share": np.concatenate([known.shares for known in references]),
        **_measures(sums, expected),
        "p_value": p_values,
        "alert": p_values <= limit,
    }
    return _records(columns), float(np.nanmin(p_values)) if len(tested) else None


def _measures(sums: np.ndarray, expected: np.ndarray) -> dict[str, np.ndarray]:
    bias = _ratio(sums[Sum.ERROR], sums[Sum.LABELLED])
    return {
        "events": sums[Sum.EVENTS].astype(int),
        "labelled": sums[Sum.LABELLED].astype(int),
        "coverage": 1 - _ratio(sums[Sum.MISSES], sums[Sum.LABELLED]),
        "expected_coverage": expected[0],
        "expected_low": expected[1].clip(0, 1),
        "expected_high": expected[2].clip(0, 1),
        "mean_width": _ratio(sums[Sum.WIDTH], sums[Sum.FINITE]),
        "infinite_share": _ratio(sums[Sum.INFINITE], sums[Sum.EVENTS]),
        "bias": bias,
        "calibration_error": np.abs(bias),
    }


def _two_sided(score: float) -> float:
    return max(math.erfc(abs(score) / math.sqrt(2)), SMALLEST_P)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)


def _plain(column: np.ndarray) -> list[Any]:
    """As strict JSON values: what is unknown or infinite is None."""
    finite = np.isfinite(column)
    return (column if finite.all() else np.where(finite, column, np.array(None))).tolist()


def _records(columns: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    rows = zip(*map(_plain, columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]
