"""A calibrator's levels for the eye: as a table in a notebook, and drawn over the data."""

import math
from html import escape
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from icp_transforms.core.fitted.scores import Score
from icp_transforms.core.score.row_inputs import ScoringInputs
from icp_transforms.core.score.scoring import POOLED_GROUP, Scorer
from icp_transforms.extras import import_extra

Axes: TypeAlias = Any  # matplotlib's, which is an optional dependency

_MOST_LEVELS = 40  # in a table. Of more, it shows the first and the last.
_MOST_POINTS = 3_000  # More would only blot.
_MOST_EDGES = 60  # likewise
_DIGITS = 4  # significant ones, in a table
_PLAINLY_WRITTEN = (1e-4, 1e15)  # Sizes beyond these get an exponent.
_PALE_BLUE = "#b9d5e8"  # Opaque, since thousands of translucent lines would add up to a dark blot.
_KEY = (
    "A level holds the predictions between <i>from</i> and <i>to</i>. Its <i>fit rows</i> had the "
    "mean label <i>value</i>, and its other <i>rows</i> gave the bounds."
)


def html_table(title: str, levels: pa.Table, score: Score) -> str:
    """`levels` is what `Calibrator.describe` gives."""
    if levels["group"].null_count == len(levels):
        levels = levels.drop_columns("group")
        if "center" in levels.column_names:  # The title has it.
            levels = levels.drop_columns("center")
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
        f"<tbody>{body}</tbody></table><p><small>{_key_for(score)}</small></p>"
    )


def _key_for(score: Score) -> str:
    """What the table's columns mean."""
    key = _KEY
    if score.series:
        key += " All is in each series' own units."
    elif score.is_scaled:
        key += " The bounds are for a scale of 1."
    if score.banded:
        key += " The bounds are added to the ends of a row's band."
    return key


def draw(scorer: Scorer, inputs: ScoringInputs, labels: np.ndarray, ax: Axes | None) -> Axes:
    """Draws rows of one group, with their intervals and that group's edges."""
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    score = scorer.content.score
    result = scorer.score(*inputs)
    by_prediction = score.in_level_units(inputs.predictions, inputs.numbers).argsort()
    ranks = np.linspace(0, len(labels) - 1, min(len(labels), _MOST_POINTS)).astype(np.intp)
    shown = by_prediction[ranks]
    shown_numbers = inputs.take(shown).numbers

    def as_drawn(values: np.ndarray) -> np.ndarray:
        return score.in_level_units(values[shown], shown_numbers)

    x = as_drawn(inputs.predictions)
    y = as_drawn(labels)
    lower = as_drawn(result.lower)
    upper = as_drawn(result.upper)

    has_classes = scorer.content.binary and not score.series
    if has_classes:  # No label lies beyond them.
        lower, upper = np.clip([lower, upper], 0, 1)
    drawn = np.concatenate([y, lower, upper])
    drawn = drawn[np.isfinite(drawn)]
    margin = np.ptp(drawn) / 20 or 1
    limits = drawn.min() - margin, drawn.max() + margin
    lower, upper = np.clip([lower, upper], *limits)  # An infinite bound would not be drawn.
    name = f"{100 * (1 - scorer.content.options.alpha):g}% interval"
    if score.columns:  # Neighbouring rows' intervals differ.
        ax.vlines(x, lower, upper, color=_PALE_BLUE, linewidth=2, label=name, zorder=1)
    else:
        ax.fill_between(x, lower, upper, color=_PALE_BLUE, linewidth=0, label=name)
    ax.scatter(x, y, s=3, color="0.3", alpha=0.35, linewidths=0, label="label")
    ax.plot(x, as_drawn(result.calibrated), "k", label="calibrated")
    if has_classes:
        _draw_shares_of_ones(inputs.predictions, labels, result.level, ax)

    edges = scorer.groups[POOLED_GROUP if inputs.groups is None else inputs.groups[0]].edges
    edges = edges[(x[0] < edges) & (edges <= x[-1])]
    if 0 < len(edges) <= _MOST_EDGES:
        ax.vlines(edges, *limits, colors="0.4", alpha=0.3, linewidth=0.6, label="edge of a level")
    units = ", in its series' units" if score.series else ""
    ax.set(xlabel=f"prediction{units}", ylabel=f"label{units}", ylim=limits)
    ax.legend(markerscale=2, framealpha=1)
    return ax


def _draw_shares_of_ones(
    predictions: np.ndarray, labels: np.ndarray, levels: np.ndarray, ax: Axes
) -> None:
    """Labels of 0 and 1 lie in two lines, which do not show whether a probability is right."""
    _, codes, rows = np.unique(levels, return_inverse=True, return_counts=True)
    mean_predictions = np.bincount(codes, predictions) / rows
    shares = np.bincount(codes, labels) / rows
    ax.plot(mean_predictions, shares, ".", color="tab:red", label="share of ones in a level")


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
        return _number_text(value)
    if isinstance(value, int):
        return f"{value:,}"
    return escape(str(value))


def _number_text(value: float) -> str:
    """To `_DIGITS`, though no digit before the point is lost.

    >>> [_number_text(value) for value in (3.62, 100_003.2, 0.012346, -0.0, -math.inf, 2e-9)]
    ['3.620', '100,003', '0.01235', '0', '-inf', '2e-09']
    """
    if value == 0:
        return "0"
    smallest, largest = _PLAINLY_WRITTEN
    if not smallest <= abs(value) < largest:
        return f"{value:.{_DIGITS}g}"
    whole_digits = math.floor(math.log10(abs(value))) + 1
    return f"{value:,.{max(_DIGITS - whole_digits, 0)}f}"
