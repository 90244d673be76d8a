"""One sentence for each alert: what moved, and where."""

from typing import Any

import numpy as np

from icp_transforms.monitoring.counts import Counts
from icp_transforms.monitoring.evidence import Evidence

Fields = dict[str, Any]
_MOST_RANGES = 3  # named in one sentence


def undercoverage(overall: Fields) -> str:
    return (
        f"Coverage fell to {overall['coverage']:.1%} of {overall['labelled']:,} labelled events; "
        f"a healthy window has {overall['expected_low']:.1%} to {overall['expected_high']:.1%}."
    )


def level_undercoverage(levels: list[Fields], evidence: Evidence) -> str:
    owners = [
        name
        for name, part in zip(evidence.ids, evidence.parts, strict=True)
        for _ in part.reference.values
    ]
    runs: list[list[int]] = []
    for index, level in enumerate(levels):
        if level["alert"] and level["level"] and levels[index - 1]["alert"]:
            runs[-1].append(index)
        elif level["alert"]:
            runs.append([index])
    runs.sort(key=lambda run: min(levels[index]["p_value"] for index in run))
    places = [
        _low_run(levels[run[0] : run[-1] + 1], owners[run[0]] if len(evidence.ids) > 1 else None)
        for run in runs[:_MOST_RANGES]
    ]
    if others := sum(map(len, runs[_MOST_RANGES:])):
        places.append(f"and in {others} more")
    return f"Coverage is low in {'; '.join(places)}."


def _low_run(run: list[Fields], calibrator_id: str | None) -> str:
    first, last = run[0], run[-1]
    name = f"levels {first['level']} to {last['level']}" if run[1:] else f"level {first['level']}"
    if calibrator_id:
        name += f" of calibrator {calibrator_id}"
    seen, expected = np.average(
        [(level["coverage"], level["expected_coverage"]) for level in run],
        axis=0,
        weights=[level["labelled"] for level in run],
    )
    return f"{name} ({_span(first['from'], last['to'])}): {seen:.1%}, expected {expected:.1%}"


def bias(score: float, overall: Fields, levels: list[Fields]) -> str:
    sentence = f"Labels are {'higher' if score > 0 else 'lower'} than at calibration"
    measured = [level for level in levels if level["bias"] is not None]
    if overall["bias"] is None or not measured:  # the sums overflowed
        return f"{sentence}."
    worst = max(measured, key=lambda level: score * level["bias"] * level["labelled"])
    return (
        f"{sentence}: the mean error is {overall['bias']:+.3g}, and level {worst['level']} "
        f"({_span(worst['from'], worst['to'])}) adds most with {worst['bias']:+.3g}."
    )


def prediction_shift(counts: Counts) -> str:
    """Names the cut at which the two distributions are furthest apart."""
    calibration = counts.reference.cell_counts
    seen = 1 - np.cumsum(counts.cells)[:-1] / counts.cells.sum()
    expected = 1 - np.cumsum(calibration)[:-1] / calibration.sum()
    cut = int(np.argmax(np.abs(seen - expected)))
    edge = f"{counts.reference.cell_edges[cut]:.4g}"
    if seen[cut] > expected[cut]:
        return (
            f"Predictions moved up: {seen[cut]:.1%} are {edge} or more, "
            f"against {expected[cut]:.1%} at calibration."
        )
    return (
        f"Predictions moved down: {1 - seen[cut]:.1%} are below {edge}, "
        f"against {1 - expected[cut]:.1%} at calibration."
    )


def _span(low: float | None, high: float | None) -> str:
    if low is None:
        return "all predictions" if high is None else f"predictions below {high:.4g}"
    return f"predictions from {low:.4g} " + ("up" if high is None else f"to {high:.4g}")
