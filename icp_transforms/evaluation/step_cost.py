"""Tells from a calibrator alone whether its steps are too coarse for the model."""

import numpy as np

from icp_transforms.core.fitted.levels import Levels
from icp_transforms.core.score.calibrator import content_of
from icp_transforms.core.score.level_table import build_level_table
from icp_transforms.core.score.methods import Method, marginal, sicp
from icp_transforms.core.score.sides import SIDES
from icp_transforms.memory.calibrator import Calibrator

_WIDER = 1.25  # times the raw predictions' width is enough to speak of
_MOST_GROUPS = 200  # An even sample of no more than this stands for all, to keep the note quick.
_REMEDY = '`center="auto"` usually does better; icp evaluate compares the centres on your rows.'


def step_cost_note(calibrator: Calibrator) -> str | None:
    """Compares the intervals of a step fit with those around the raw predictions."""
    if calibrator.binary or content_of(calibrator).options.center != "step":
        return None
    if calibrator.hint_columns or calibrator.series_columns:
        return f"A scale, a band or series gain least with steps. {_REMEDY}"

    groups = content_of(calibrator).groups_in_use
    stride = 1 + len(groups) // _MOST_GROUPS
    radius = raw_radius = 0.0  # sums over the D2 rows that have finite intervals
    for levels in groups[::stride]:
        radii = _radii(levels, sicp.METHOD, calibrator.alpha)
        raw_radii = _radii(levels, marginal.METHOD, calibrator.alpha)
        comparable = np.flatnonzero(np.isfinite(radii + raw_radii) & (levels.sizes > 0))
        radius += levels.counts[comparable] @ radii[comparable]
        raw_radius += levels.counts[comparable] @ raw_radii[comparable]
    if not radius > _WIDER * raw_radius > 0:
        return None
    times = radius / raw_radius
    return f"The steps make intervals {times:.1f} times as wide as the marginal method's. {_REMEDY}"


def _radii(levels: Levels, method: Method, alpha: float) -> np.ndarray:
    """By level, half the width of its symmetric interval."""
    table = build_level_table({None: levels}, method, SIDES["symmetric"], [alpha])
    return table.upper_offsets[:, 0]
