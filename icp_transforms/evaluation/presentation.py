"""An evaluation as a text table and as the paper's figure."""

import io
from collections.abc import Mapping, Sequence

import numpy as np

from icp_transforms.evaluation.compare import Trial
from icp_transforms.evaluation.sccp import Answers
from icp_transforms.extras import import_extra

_MOST_POINTS = 3_000


def text_table(rows: Sequence[Mapping[str, object]], columns: Sequence[str]) -> str:
    """A Markdown table, aligned so that it also reads well in a terminal."""
    lines = [[name.replace("_", " ") for name in columns]]
    lines += [[_cell(row, name) for name in columns] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def figure(
    trial: Trial,
    by_method: Mapping[str, Answers],
    curve: Sequence[Mapping[str, float]],
    format: str,
) -> bytes:
    """For each method: outcome against raw prediction, the calibration, its band, the identity.

    A reliability `curve`, if there is one, gets a last panel.
    """
    count = len(by_method) + bool(curve)
    drawing = import_extra("matplotlib.figure", "plot").Figure((4 * count, 4), layout="constrained")
    (panels,) = drawing.subplots(1, count, sharey=True, squeeze=False)
    shown = np.argsort(trial.predictions)[:: max(len(trial.labels) // _MOST_POINTS, 1)]
    raw, labels = trial.predictions[shown], trial.labels[shown]
    margin = np.ptp(labels) / 5 or 1
    limits = labels.min() - margin, labels.max() + margin
    for panel, (method, answers) in zip(panels, by_method.items(), strict=False):
        bounds = (np.clip(bound[shown], *limits) for bound in (answers.lower, answers.upper))
        panel.scatter(raw, labels, s=4, color="0.6", label="outcome")
        panel.fill_between(raw, *bounds, step="mid", alpha=0.3, label="interval")
        panel.step(raw, answers.calibrated[shown], "k", where="mid", label="calibrated")
        panel.plot(raw, raw, "--", color="tab:red", label="identity")
        panel.set(title=method, xlabel="raw prediction", ylim=limits)
    if curve:
        shares = [row["share_of_ones"] for row in curve]
        panels[-1].plot([0, 1], [0, 1], "--", color="tab:red")
        for name, color in (("raw", "0.6"), ("calibrated", "k")):
            panels[-1].plot([row[name] for row in curve], shares, "o-", color=color, label=name)
        panels[-1].set(title="reliability", xlabel="mean prediction", xlim=(-0.05, 1.05))
        panels[-1].legend()
    panels[0].set_ylabel("outcome")
    panels[0].legend()
    image = io.BytesIO()
    drawing.savefig(image, format=format)
    return image.getvalue()


def _cell(row: Mapping[str, object], name: str) -> str:
    value, error = row[name], row.get(f"{name}_se")
    if not isinstance(value, float):
        return ("all" if name == "group" else "-") if value is None else str(value)
    return f"{value:.{4 if name == 'brier_score' else 3}g}" + (f" ± {error:.2g}" if error else "")
