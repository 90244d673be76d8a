"""Compares the interval methods on the same splits of labelled predictions."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from icp_transforms.core.arguments import Column
from icp_transforms.core.calibrator import Calibrator, levels_of
from icp_transforms.errors import IcpError, InfiniteIntervalWarning
from icp_transforms.evaluation import sccp
from icp_transforms.evaluation.metrics import METRICS, measure
from icp_transforms.evaluation.sccp import Answers
from icp_transforms.options.fit import FitOptions
from icp_transforms.values.keys import encode_groups, rows_by_code
from icp_transforms.values.numbers import finite_numbers

METHODS = ("marginal", "sicp", "ticp", "sccp")
IN_SAMPLE = "in_sample_calibration_error"


class Trial(NamedTuple):
    """One split into calibration and test rows."""

    calibration_predictions: np.ndarray
    calibration_labels: np.ndarray
    predictions: np.ndarray
    labels: np.ndarray
    groups: np.ndarray | None = None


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
        alpha, min_level_size, center, fit_fraction, max_bytes: As in `Calibrator.fit`.

    Returns:
        A row for each method and group (null: all rows), with each metric's mean over the splits
        and, under the suffix `_se`, its standard error.
    """
    trials = random_trials(predictions, labels, by, repeats, test_fraction, seed)
    return compare(trials, methods, FitOptions.pick(locals()))


def random_trials(
    predictions: Column,
    labels: Column,
    by: Column | None,
    repeats: int,
    test_fraction: float,
    seed: int,
) -> Iterator[Trial]:
    predictions = finite_numbers(predictions, "predictions")
    labels = finite_numbers(labels, "labels")
    rows = len(labels)
    if len(predictions) != rows or (by is not None and len(by) != rows):
        raise IcpError("The columns to evaluate on differ in length.")
    if repeats < 1 or seed < 0 or not 0 < test_fraction < 1:
        raise IcpError("repeats must be at least 1, seed at least 0, test_fraction in (0, 1).")
    held_out = round(rows * test_fraction)
    if not 0 < held_out < rows:
        raise IcpError(f"{rows} rows are too few to split into calibration and test rows.")
    groups = None
    if by is not None:
        codes, keys = encode_groups([by])
        groups = np.array([*keys, "(null)"], object)[codes]
    rng = np.random.default_rng(seed)
    for _ in range(repeats):
        test, fit = np.split(rng.permutation(rows), [held_out])
        test_groups = None if groups is None else groups[test]
        yield Trial(predictions[fit], labels[fit], predictions[test], labels[test], test_groups)


def compare(
    trials: Iterable[Trial], methods: Sequence[str] | None, options: FitOptions
) -> pa.Table:
    found = defaultdict(list)
    for number, trial in enumerate(trials):
        calibrator, by_method = fit_methods(
            trial, methods, options.model_copy(update={"seed": number})
        )
        # Every method is judged on the same levels, so that their figures compare.
        levels = levels_of(calibrator)[None].level_of(trial.predictions)
        subsets: dict[str | None, np.ndarray | slice] = {None: slice(None)}
        if trial.groups is not None:
            codes, keys = encode_groups([trial.groups])
            subsets.update((keys[code], rows) for code, rows in rows_by_code(codes))
        for method, answers in by_method.items():
            for group, rows in subsets.items():
                part = Answers(*(column[rows] for column in answers))
                figures = measure(part, trial.labels[rows], levels[rows], calibrator.alpha)
                own = method == "ticp" and group is None
                figures[IN_SAMPLE] = _ticp_error_on_its_own_rows(calibrator) if own else math.nan
                found[group, method].append(figures)
    order = sorted(found, key=lambda key: (key[0] or "", METHODS.index(key[1])))
    return pa.Table.from_pylist(
        [{"group": g, "method": m, **_summary(found[g, m])} for g, m in order]
    )


def fit_methods(
    trial: Trial, methods: Sequence[str] | None, options: FitOptions
) -> tuple[Calibrator, dict[str, Answers]]:
    calibration = trial.calibration_predictions, trial.calibration_labels
    if methods is None:
        methods = METHODS if len(calibration[0]) <= sccp.MAX_ROWS else METHODS[:-1]
    if not methods or set(methods) - set(METHODS):
        raise IcpError(f"methods must be among {', '.join(METHODS)}; got {methods!r}.")
    by_method = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InfiniteIntervalWarning)  # The share is a metric here.
        calibrator = Calibrator.fit(*calibration, **options.as_dict())
        for method in methods:
            if method == "sccp":
                model = sccp.SelfCalibratingConformal(*calibration, calibrator.alpha)
                by_method[method] = model.predict(trial.predictions)
            else:
                result = calibrator.predict(trial.predictions, method=method)
                by_method[method] = Answers(result.calibrated, result.lower, result.upper)
    return calibrator, by_method


def _ticp_error_on_its_own_rows(calibrator: Calibrator) -> float:
    """Zero by construction for the step fit, since TICP's prediction is these rows' mean."""
    levels = levels_of(calibrator)[None]
    if levels.smooth or not levels.counts.any():
        return math.nan
    filled = np.flatnonzero(levels.sizes).tolist()
    means = np.array([levels.values[level] + levels.residuals_of(level).mean() for level in filled])
    return float(
        np.abs(levels.sums[filled] - levels.counts[filled] * means).sum() / levels.counts.sum()
    )


def _summary(splits: list[dict[str, float]]) -> dict[str, float | None]:
    summary = {}
    for name in (*METRICS, IN_SAMPLE):
        values = np.array([split[name] for split in splits])
        values = values[~np.isnan(values)]
        summary[name] = float(values.mean()) if len(values) else None
        if name != IN_SAMPLE:
            error = values.std(ddof=1) / math.sqrt(len(values)) if len(values) > 1 else None
            summary[f"{name}_se"] = error
    return summary
