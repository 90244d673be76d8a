"""A calibrator's levels for the eye: as a table in a notebook, and drawn over the data."""

from html import escape
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from icp_transforms.core.score.row_inputs import ScoringInputs
from icp_transforms.core.score.scoring import POOLED_GROUP, Scorer
from icp_transforms.extras import import_extra

Axes: TypeAlias = Any  # matplotlib's, which is an optional dependency

_MOST_LEVELS = 40  # in a table. Of more, it shows the first and the last.
_MOST_POINTS = 3_000  # More would only blot.
_MOST_EDGES = 60  # likewise


def html_table(title: str, levels: pa.Table) -> str:
    """`levels` is what `Calibrator.describe` gives."""
    if levels["group"].null_count == len(levels):
        levels = levels.drop_columns("group")
    header = "".join(f"<th>{name.replace('_', ' ')}</th>" for name in levels.column_names)
    if len(levels) <= _MOST_LEVELS:
        body = _html_rows(levels)
    else:
        half = _MOST_LEVELS // 2
        left_out = f"{len(levels) - 2 * half:,} more levels: see describe()"
        gap = f'<tr><td colspan="{levels.num_columns}">{left_out}</td></tr>'
        body = _html_rows(levels[:half]) + gap + _html_rows(levels[-half:])
    return (
        f"<table><caption>{escape(title)}</caption><thead><tr>{header}</tr></thead>"
        f"<tbody>{body}</tbody></table>"
    )


def draw(scorer: Scorer, inputs: ScoringInputs, labels: np.ndarray, ax: Axes | None) -> Axes:
    """Draws rows of one group, with their intervals and that group's edges."""
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    score = scorer.content.score
    by_prediction = score.in_level_units(inputs.predictions, inputs.numbers).argsort()
    ranks = np.linspace(0, len(labels) - 1, min(len(labels), _MOST_POINTS)).astype(np.intp)
    shown = by_prediction[ranks]
    inputs = inputs.take(shown)
    result = scorer.score(*inputs)
    x, y, calibrated, lower, upper = (
        score.in_level_units(values, inputs.numbers)
        for values in (
            inputs.predictions,
            labels[shown],
            result.calibrated,
            result.lower,
            result.upper,
        )
    )

    drawn = np.concatenate([y, lower, upper])
    drawn = drawn[np.isfinite(drawn)]
    margin = np.ptp(drawn) / 20 or 1
    limits = drawn.min() - margin, drawn.max() + margin
    lower, upper = np.clip([lower, upper], *limits)  # An infinite bound would not be drawn.
    name = f"{100 * (1 - scorer.content.options.alpha):g}% interval"
    if score.columns:  # Neighbouring rows' intervals differ.
        ax.vlines(x, lower, upper, alpha=0.15, label=name, zorder=1)
    else:
        ax.fill_between(x, lower, upper, alpha=0.3, label=name)
    ax.scatter(x, y, s=3, color="0.3", alpha=0.35, linewidths=0, label="label")
    ax.plot(x, calibrated, "k", label="calibrated")

    edges = scorer.groups[POOLED_GROUP if inputs.groups is None else inputs.groups[0]].edges
    edges = edges[(x[0] < edges) & (edges <= x[-1])]
    if 0 < len(edges) <= _MOST_EDGES:
        ax.vlines(edges, *limits, colors="0.7", linestyles=":", label="edge of a level", zorder=0)
    units = ", in its series' units" if score.series else ""
    ax.set(xlabel=f"prediction{units}", ylabel=f"label{units}", ylim=limits)
    ax.legend()
    return ax


def _html_rows(levels: pa.Table) -> str:
    rows = []
    for level in levels.to_pylist():
        cells = "".join(f"<td>{_text(value)}</td>" for value in level.values())
        rows.append(f"<tr>{cells}</tr>")
    return "".join(rows)


def _text(value: object) -> str:
    if value is None:  # the group of the levels that all rows share
        return "(pooled)"
    if isinstance(value, float):
        return f"{value:.4g}"
    return escape(str(value))
