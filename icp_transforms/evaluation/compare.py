"""Compares the interval methods on the same splits of labelled predictions."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from icp_transforms.core.fitted.levels import Levels
from icp_transforms.core.fitted.scores import BandScore, ScaledScore
from icp_transforms.core.score.calibrator import levels_of
from icp_transforms.errors import (
    HarmfulFitWarning,
    IcpError,
    InfiniteIntervalWarning,
    OutOfRangeWarning,
)
from icp_transforms.evaluation import sccp
from icp_transforms.evaluation.metrics import Answers, distinct_levels, measure
from icp_transforms.memory.arguments import (
    Band,
    Column,
    declared_outcomes,
    group_codes,
    hints_for,
    labelled_rows,
    series_ids_for,
)
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.options.evaluate import SplitOptions
from icp_transforms.options.fit import FitOptions
from icp_transforms.values.keys import encode_groups, rows_by_code

_OWN_METHODS = ("marginal", "sicp", "ticp")
METHODS = (*_OWN_METHODS, "sccp")
IN_SAMPLE = "in_sample_calibration_error"
Summary = dict[str, float | None]  # each figure's mean and, under `_se`, its standard error


class Hint(NamedTuple):
    """One more column for each part of a split. A band's has the shape (rows, 2)."""

    calibration: np.ndarray
    test: np.ndarray


class Trial(NamedTuple):
    """One split into calibration and test rows."""

    calibration_predictions: np.ndarray
    calibration_labels: np.ndarray
    predictions: np.ndarray  # of the test rows, as are the next two
    labels: np.ndarray
    groups: np.ndarray | None = None  # by which the figures are broken down
    hints: Mapping[str, Hint] = {}  # "scale" and "band"
    keys: Mapping[str, Hint] = {}  # "groups" and "series", as whole numbers; every fit takes them
    # With series, each test row's unit for judging: its series' mean absolute raw error.
    units: np.ndarray | None = None

    def calibration_columns(self) -> dict[str, Any]:
        """As keywords of `Calibrator.fit`."""
        return {name: each.calibration for name, each in {**self.hints, **self.keys}.items()}

    def test_columns(self) -> dict[str, Any]:
        """As keywords of `Calibrator.predict`. A small group may have no calibration row."""
        columns = {name: each.test for name, each in {**self.hints, **self.keys}.items()}
        return {**columns, "unseen_group": "pooled"}

    def with_hint(self, name: str | None) -> "Trial":
        """The same split with only that hint, or with none."""
        return self._replace(hints={name: self.hints[name]} if name else {})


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


def random_trials(
    predictions: Column,
    labels: Column,
    options: SplitOptions,
    seed: int,
    *,
    by: Column | None,
    scale: Column | None,
    band: Band | None,
    groups: Column | None,
    series: Column | None,
) -> Iterator[Trial]:
    """Checks the columns, and splits their rows at random `options.repeats` times."""
    rows = labelled_rows(predictions, labels)
    hints = {}
    if scale is not None:
        hints["scale"] = hints_for(ScaledScore(("scale",)), scale, None, rows.size)["scale"]
    if band is not None:
        ends = hints_for(BandScore(("low", "high")), None, band, rows.size)
        hints["band"] = np.column_stack([ends["low"], ends["high"]])
    test_size = round(rows.size * options.test_fraction)
    if not 0 < test_size < rows.size:
        raise IcpError(f"{rows.size} rows are too few to split into calibration and test rows.")
    shown_groups = None if by is None else _group_keys(by, rows.size)
    keys = {}
    units = None
    if groups is not None:
        keys["groups"], _ = group_codes(groups, rows.size)
    if series is not None:
        _, keys["series"] = np.unique(series_ids_for(series, rows.size), return_inverse=True)
        units = _mean_errors(np.abs(rows.labels - rows.predictions), keys["series"])

    rng = np.random.default_rng(seed)
    for _ in range(options.repeats):
        test, calibration = np.split(rng.permutation(rows.size), [test_size])
        yield Trial(
            calibration_predictions=rows.predictions[calibration],
            calibration_labels=rows.labels[calibration],
            predictions=rows.predictions[test],
            labels=rows.labels[test],
            groups=None if shown_groups is None else shown_groups[test],
            keys={name: Hint(key[calibration], key[test]) for name, key in keys.items()},
            units=None if units is None else units[test],
            hints={name: Hint(hint[calibration], hint[test]) for name, hint in hints.items()},
        )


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


def _mean_errors(errors: np.ndarray, series: np.ndarray) -> np.ndarray:
    """For each row, the mean of its series' errors. If it is zero, the median of the others."""
    means = np.bincount(series, errors) / np.bincount(series)
    means[means == 0] = np.median(means[means > 0]) if means.any() else 1
    return means[series]


def _group_keys(by: Column, rows: int) -> np.ndarray:
    """Each row's key as text."""
    codes, keys = encode_groups([by])
    if len(codes) != rows:
        raise IcpError("The columns to evaluate on differ in length.")
    return np.array([*keys, "(null)"], object)[codes]  # A null's code is -1: the last entry.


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
