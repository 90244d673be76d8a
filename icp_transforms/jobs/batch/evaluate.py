"""The job behind `icp evaluate`: files of labelled predictions in, tables and advice out."""

import shlex
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from icp_transforms.evaluation import advice, compare, presentation
from icp_transforms.evaluation.class_coverage import ClassCoverage
from icp_transforms.evaluation.compare import Summary
from icp_transforms.evaluation.metrics import METRICS, reliability
from icp_transforms.evaluation.presentation import text_table
from icp_transforms.evaluation.trials import Trial, random_trials
from icp_transforms.extras import import_extra
from icp_transforms.io.scratch import publish
from icp_transforms.jobs.batch.backtest import figure_format, run_backtest
from icp_transforms.jobs.batch.usable_rows import plan_rows, read_usable_rows
from icp_transforms.options.evaluate import EvaluateJob
from icp_transforms.options.fit import FitJob, FitOptions
from icp_transforms.options.spelling import flag
from icp_transforms.values.json_text import json_lines

_REPORT_VERSION = 1
_BINARY_FIGURES = ("brier_score", "calibration_error", "coverage_of_0", "coverage_of_1")
_INTERVAL_FIGURES = (
    "coverage",
    "mean_width",
    "interval_score",
    advice.SCALED_SCORE,
    "worst_level_coverage",
    "mean_absolute_error",
)
_STILL_OF_USE = 'For label sets or the monitor, a fit with `center="auto"` changes them little.'


def run_evaluate(job: EvaluateJob) -> Iterator[str]:
    """The sections of the report, each as soon as it is ready."""
    if job.figure:
        import_extra("matplotlib", "plot")  # Its absence should not cost a whole evaluation.
    if job.adapt:
        return run_backtest(job)
    return _compare_on_random_splits(job)


def _compare_on_random_splits(job: EvaluateJob) -> Iterator[str]:
    plan = plan_rows(job)
    for assumption in plan.assumptions:
        yield f"Assumed: {assumption}"
    usable = read_usable_rows(job, plan)
    yield from usable.lines()
    trials = _trials(job, usable.table)
    options = FitOptions.pick(job)
    first_trial = next(trials())
    labels = np.append(first_trial.labels, first_trial.calibration_labels)
    is_binary = np.unique(labels).tolist() == [0, 1]

    results = compare.compare((trial.with_hint(None) for trial in trials()), job.methods, options)
    yield from _sections_on_methods(job, results, rows=len(labels))

    figures_of_fit = advice.compare_fits(trials(), options, is_binary)
    yield "\n" + _table_of_fits(figures_of_fit, is_binary)
    advised = advice.recommend(figures_of_fit, is_binary)
    curve = []
    if is_binary:
        curve = _reliability(first_trial, advised.fit, options)
        yield f"\nReliability of {advised.fit} on the first split, by tenths of the predictions:"
        yield text_table(curve, list(curve[0]))
        coverage = _class_coverage(figures_of_fit[advised.fit], labels)
        yield "\n" + "\n".join(coverage.sentences(job.alpha))

    command = _fit_command(job, advised.fit) if advised.is_needed else None
    recommended = advised.fit if advised.is_needed else advice.RAW
    if job.output:
        report = {
            "version": _REPORT_VERSION,
            "results": results.to_pylist(),
            "fits": [fit._asdict() | figures for fit, figures in figures_of_fit.items()],
            "reliability": curve,
            "recommendation": recommended._asdict() | {"command": command, "why": advised.why},
            "rejected": dict(usable.rejected),
        }
        publish(job.output, json_lines([report]))
    if job.figure:
        _, by_method = compare.fit_methods(first_trial.with_hint(None), job.methods, options)
        figure = presentation.figure(first_trial, by_method, curve, figure_format(job.figure))
        publish(job.figure, figure)
    if not advised.is_needed:
        yield f"\n{advised.why} Keep them. {_STILL_OF_USE}"
        return
    recommendation = f"Recommended: {advised.fit}. {advised.why}"
    if is_binary:
        recommendation += f" Use it with icp score --method {advised.fit.method}."
    yield f"\n{recommendation}\n\n  {command}"


def _table_of_fits(figures_of_fit: dict[advice.FitChoice, Summary], is_binary: bool) -> str:
    rows = [{"fit": str(fit), **figures} for fit, figures in figures_of_fit.items()]
    shown = _BINARY_FIGURES if is_binary else _INTERVAL_FIGURES
    return text_table(rows, ["fit", *(name for name in shown if name in rows[0])])


def _class_coverage(figures: Summary, labels: np.ndarray) -> ClassCoverage:
    shares = np.array([figures["coverage_of_0"], figures["coverage_of_1"]], np.float64)
    return ClassCoverage(rows=np.bincount(labels.astype(np.intp)), shares=shares)


def _sections_on_methods(job: EvaluateJob, results: pa.Table, rows: int) -> Iterator[str]:
    columns = ["method", *METRICS]
    if job.by:
        columns.insert(0, "group")
    yield text_table(results.to_pylist(), columns)
    yield f"\nMean ± standard error over {job.repeats} splits of {rows:,} rows, held out."
    for error in results[compare.IN_SAMPLE].drop_null().to_pylist():
        yield f"TICP's calibration error on its own rows, zero by construction: {error:.4f}"


def _trials(job: EvaluateJob, table: pa.Table) -> Callable[[], Iterator[Trial]]:
    """Gives a function, as each pass over the same random splits makes them anew."""
    return partial(
        random_trials,
        table[job.prediction],
        table[job.label],
        options=job,
        seed=job.seed,
        by=table[job.by] if job.by else None,
        scale=table[job.scale] if job.scale else None,
        band=(table[job.band[0]], table[job.band[1]]) if job.band else None,
        groups=table.select(job.group_by) if job.group_by else None,
        series=table.select(job.series) if job.series else None,
    )


def _reliability(
    trial: Trial, fit: advice.FitChoice, options: FitOptions
) -> list[dict[str, float]]:
    centered = options.model_copy(update={"center": fit.center})
    _, by_method = compare.fit_methods(trial.with_hint(fit.hint), [fit.method], centered)
    return reliability(trial.predictions, by_method[fit.method].calibrated, trial.labels)


def _fit_command(job: EvaluateJob, fit: advice.FitChoice) -> str:
    """The `icp fit` command that makes that fit from the job's input."""
    settings = job.as_dict()
    settings["output"] = "model.icp"
    settings["center"] = fit.center
    settings["seed"] = 0  # Here it chose the splits.
    for hint in ("scale", "band"):
        if hint != fit.hint:
            settings[hint] = None
    fit_job = FitJob.pick(settings)
    words = ["icp", "fit"]
    given = fit_job.model_dump(exclude={"read"}, exclude_defaults=True)
    given |= fit_job.read.model_dump(exclude_defaults=True)
    for name, value in given.items():
        values = value if isinstance(value, tuple) else [value]
        words += [flag(name), *map(str, values)]
    return shlex.join(words)
