"""Compares the interval methods on the same splits of labelled predictions."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pyarrow as pa

from icp_transforms.core.fitted.levels import Levels
from icp_transforms.core.score.calibrator import levels_of
from icp_transforms.errors import (
    HarmfulFitWarning,
    IcpError,
    InfiniteIntervalWarning,
    OutOfRangeWarning,
)
from icp_transforms.evaluation import sccp
from icp_transforms.evaluation.metrics import Answers, distinct_levels, measure
from icp_transforms.evaluation.trials import Trial, random_trials
from icp_transforms.memory.arguments import Band, Column, declared_outcomes
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.options.evaluate import SplitOptions
from icp_transforms.options.fit import FitOptions
from icp_transforms.values.keys import encode_groups, rows_by_code

_OWN_METHODS = ("marginal", "sicp", "ticp")
METHODS = (*_OWN_METHODS, "sccp")
IN_SAMPLE = "in_sample_calibration_error"
Summary = dict[str, float | None]  # each figure's mean and, under `_se`, its standard error


def evaluate(
    predictions: Column,
    labels: Column,
    *,
    by: Column | None = None,
    methods: Sequence[str] | None = None,
    repeats: int = 10,
    test_fraction: float = 0.4,
    seed: int = 0,
    alpha: float = 0.1,
    min_level_size: int | str = "auto",
    center: str = "step",
    fit_fraction: float | None = None,
    max_bytes: int = 32_000_000,
    scale: Column | None = None,
    band: Band | None = None,
    groups: Column | None = None,
    series: Column | None = None,
    positive: str | float | None = None,
) -> pa.Table:
    """Splits the rows `repeats` times, calibrates on one part and measures on the other.

    Args:
        predictions: A model's predictions on rows that it was not trained on.
        labels: The true outcomes.
        by: A column to break the figures down by.
        methods: Some of "marginal", "sicp", "ticp" and "sccp". The default is all, without
            "sccp" above 50,000 calibration rows.
        repeats: The number of random splits.
        test_fraction: The share of rows held out in each.
        seed: Chooses the splits.
        alpha: As in `Calibrator.fit`.
        min_level_size: As in `Calibrator.fit`.
        center: As in `Calibrator.fit`.
        fit_fraction: As in `Calibrator.fit`.
        max_bytes: As in `Calibrator.fit`.
        scale: As in `Calibrator.fit`. SC-CP does not use it.
        band: Likewise.
        groups: Likewise.
        series: Likewise.
        positive: As in `Calibrator.fit`.

    Returns:
        A row for each method and group (null: all rows), with each metric's mean over the splits
        and, under the suffix `_se`, its standard error.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> predictions = rng.uniform(0, 10, 2_000)
        >>> labels = 2 * predictions + rng.normal(size=2_000)
        >>> results = evaluate(predictions, labels, methods=["marginal", "sicp"], center="smooth")
        >>> [round(width) for width in results["mean_width"].to_pylist()]
        [18, 3]
    """
    options = FitOptions.pick(locals())
    splits = SplitOptions.pick(locals())
    [labels] = declared_outcomes([labels], positive)
    trials = random_trials(
        predictions,
        labels,
        splits,
        options.seed,
        by=by,
        scale=scale,
        band=band,
        groups=groups,
        series=series,
    )
    return compare(trials, splits.methods, options)


def compare(
    trials: Iterable[Trial], methods: Sequence[str] | None, options: FitOptions
) -> pa.Table:
    """The table that `evaluate` returns. Each trial's fit is seeded with that trial's number."""
    figures_by_row = defaultdict(list)
    for number, trial in enumerate(trials):
        seeded = options.model_copy(update={"seed": number})
        calibrator, answers_by_method = fit_methods(trial, methods, seeded)
        # Every method is judged on the same levels, so that their figures compare.
        levels = levels_of_test_rows(calibrator, trial)
        for group, rows in _rows_by_group(trial).items():
            for method, answers in answers_by_method.items():
                figures = measure(
                    answers.take(rows), trial.labels[rows], levels[rows], options.alpha
                )
                figures[IN_SAMPLE] = math.nan
                if method == "ticp" and group is None and not (trial.hints or trial.keys):
                    figures[IN_SAMPLE] = _ticp_error_on_its_own_rows(levels_of(calibrator)[None])
                figures_by_row[group, method].append(figures)

    table_rows = []
    for group, method in sorted(figures_by_row, key=_place_in_table):
        summary = summarise(figures_by_row[group, method])
        table_rows.append({"group": group, "method": method, **summary})
    return pa.Table.from_pylist(table_rows)


def fit_methods(
    trial: Trial, methods: Sequence[str] | None, options: FitOptions
) -> tuple[Calibrator, dict[str, Answers]]:
    """The fit of a trial's calibration rows, and each method's answers for its test rows."""
    if methods is None:
        can_afford_sccp = len(trial.calibration_labels) <= sccp.MAX_ROWS
        methods = METHODS if can_afford_sccp else _OWN_METHODS
    if not methods or not set(methods) <= set(METHODS):
        raise IcpError(f"methods must be among {', '.join(METHODS)}; got {methods!r}.")
    answers_by_method = {}
    with _without_warnings():
        calibrator = Calibrator.fit(
            trial.calibration_predictions,
            trial.calibration_labels,
            **trial.calibration_columns(),
            **options.as_dict(),
        )
        for method in methods:
            if method == "sccp":
                model = sccp.SelfCalibratingConformal(
                    trial.calibration_predictions, trial.calibration_labels, calibrator.alpha
                )
                answers_by_method[method] = model.predict(trial.predictions)
            else:
                intervals = calibrator.predict(
                    trial.predictions, method=method, **trial.test_columns()
                )
                answers_by_method[method] = Answers.of(intervals)
    return calibrator, answers_by_method


def levels_of_test_rows(calibrator: Calibrator, trial: Trial) -> np.ndarray:
    """As `distinct_levels`."""
    columns = trial.test_columns()
    with _without_warnings():
        levels = calibrator.predict(trial.predictions, **columns).level
    return distinct_levels(levels, columns.get("groups"))


@contextmanager
def _without_warnings() -> Iterator[None]:
    """What they would tell of is among the figures."""
    with warnings.catch_warnings():
        for category in (InfiniteIntervalWarning, OutOfRangeWarning, HarmfulFitWarning):
            warnings.simplefilter("ignore", category)
        yield


def summarise(splits: list[dict[str, float]]) -> Summary:
    """Over the splits in which a figure is not NaN. It is None where they are too few."""
    summary: Summary = {}
    for name in splits[0]:
        values = np.array([split[name] for split in splits])
        values = values[~np.isnan(values)]
        summary[name] = float(values.mean()) if len(values) else None
        if name != IN_SAMPLE:
            summary[f"{name}_se"] = _standard_error(values)
    return summary


def _standard_error(values: np.ndarray) -> float | None:
    if len(values) < 2:
        return None
    return float(values.std(ddof=1)) / len(values) ** 0.5


def _rows_by_group(trial: Trial) -> dict[str | None, np.ndarray | slice]:
    """The positions of each group's test rows. The group None has them all."""
    rows_by_group: dict[str | None, np.ndarray | slice] = {None: slice(None)}
    if trial.groups is not None:
        codes, keys = encode_groups([trial.groups])
        for code, rows in rows_by_code(codes):
            rows_by_group[keys[code]] = rows
    return rows_by_group


def _place_in_table(group_and_method: tuple[str | None, str]) -> tuple[str, int]:
    group, method = group_and_method
    return group or "", METHODS.index(method)


def _ticp_error_on_its_own_rows(levels: Levels) -> float:
    """The calibration error on D2. For steps it is zero, as TICP predicts those rows' mean."""
    if levels.center != "step" or not levels.counts.any():
        return math.nan
    filled = np.flatnonzero(levels.sizes).tolist()
    means = np.array([levels.values[level] + levels.residuals_of(level).mean() for level in filled])
    error_by_level = levels.sums[filled] - levels.counts[filled] * means
    return float(np.abs(error_by_level).sum() / levels.counts.sum())
