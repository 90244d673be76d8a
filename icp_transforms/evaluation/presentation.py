"""An evaluation as a text table and as the paper's figure."""

import io
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from icp_transforms.evaluation.metrics import Answers
from icp_transforms.evaluation.trials import Trial
from icp_transforms.extras import import_extra

_Panel: TypeAlias = Any  # matplotlib's `Axes`, which is an optional dependency

_MOST_POINTS = 3_000  # Test rows are thinned to about this many, as more would only blot.
_PANEL_INCHES = 4


def text_table(rows: Sequence[Mapping[str, object]], columns: Sequence[str]) -> str:
    """A Markdown table, aligned so that it also reads well in a terminal."""
    header = [name.replace("_", " ") for name in columns]
    body = [[_cell(row, name) for name in columns] for row in rows]
    widths = [max(len(cell) for cell in column) for column in zip(header, *body, strict=True)]
    rule = ["-" * width for width in widths]
    lines = []
    for cells in [header, rule, *body]:
        padded = [cell.ljust(width) for cell, width in zip(cells, widths, strict=True)]
        lines.append(f"| {' | '.join(padded)} |")
    return "\n".join(lines)


def figure(
    trial: Trial,
    by_method: Mapping[str, Answers],
    curve: Sequence[Mapping[str, float]],
    format: str,
) -> bytes:
    """For each method: outcome against raw prediction, the calibration, its band, the identity.

    A reliability `curve`, if there is one, gets a last panel.
    """
    panel_count = len(by_method) + 1 if curve else len(by_method)
    size = (_PANEL_INCHES * panel_count, _PANEL_INCHES)
    drawing = import_extra("matplotlib.figure", "plot").Figure(size, layout="constrained")
    (panels,) = drawing.subplots(1, panel_count, sharey=True, squeeze=False)
    stride = max(len(trial.labels) // _MOST_POINTS, 1)
    shown = np.argsort(trial.predictions)[::stride]
    for panel, (method, answers) in zip(panels, by_method.items(), strict=False):
        _draw_method(
            panel, method, trial.predictions[shown], trial.labels[shown], answers.take(shown)
        )
    if curve:
        _draw_reliability(panels[-1], curve)
    panels[0].set_ylabel("outcome")
    panels[0].legend()
    image = io.BytesIO()
    drawing.savefig(image, format=format)
    return image.getvalue()


def _draw_method(
    panel: _Panel, method: str, raw: np.ndarray, labels: np.ndarray, answers: Answers
) -> None:
    """The rows are in the order of their `raw` predictions."""
    margin = np.ptp(labels) / 5 or 1
    bottom = labels.min() - margin
    top = labels.max() + margin
    lower = np.clip(answers.lower, bottom, top)  # An infinite bound would not be drawn.
    upper = np.clip(answers.upper, bottom, top)
    panel.scatter(raw, labels, s=4, color="0.6", label="outcome")
    panel.fill_between(raw, lower, upper, step="mid", alpha=0.3, label="interval")
    panel.step(raw, answers.calibrated, "k", where="mid", label="calibrated")
    panel.plot(raw, raw, "--", color="tab:red", label="identity")
    panel.set(title=method, xlabel="raw prediction", ylim=(bottom, top))


def _draw_reliability(panel: _Panel, curve: Sequence[Mapping[str, float]]) -> None:
    shares = [row["share_of_ones"] for row in curve]
    panel.plot([0, 1], [0, 1], "--", color="tab:red")
    for name, color in (("raw", "0.6"), ("calibrated", "k")):
        panel.plot([row[name] for row in curve], shares, "o-", color=color, label=name)
    panel.set(title="reliability", xlabel="mean prediction", xlim=(-0.05, 1.05))
    panel.legend()


def _cell(row: Mapping[str, object], name: str) -> str:
    """A figure, with its standard error if the row has one."""
    value = row[name]
    if value is None:
        return "all" if name == "group" else "-"
    if not isinstance(value, float):
        return str(value)
    digits = 4 if name == "brier_score" else 3  # Fits differ little in the Brier score.
    text = f"{value:.{digits}g}"
    error = row.get(f"{name}_se")
    return f"{text} ± {error:.2g}" if error else text
