"""The paper's experiments, with its unpooled levels (`min_level_size=1`) and alpha 0.1."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from icp_transforms.errors import IcpError
from icp_transforms.evaluation.compare import METHODS, compare, fit_methods
from icp_transforms.evaluation.paper import datasets, synthetic
from icp_transforms.evaluation.presentation import text_table
from icp_transforms.evaluation.trials import Trial
from icp_transforms.options.fit import FitOptions

_UNPOOLED = FitOptions(min_level_size=1)
_ROWS = 1_000  # to calibrate on, and to test on
_TRAINING_ROWS = 2_000
_TIMINGS = 3  # of which the least is shown


def reproduce(folder: Path, repeats: int) -> Iterator[str]:
    """The sections of a Markdown page, each as soon as it is ready."""
    present = [name for name, file in datasets.FILES.items() if (folder / file).is_file()]
    if not present:
        raise IcpError(f"{folder} holds none of {', '.join(datasets.FILES.values())}.")
    yield "Cells are coverage / mean finite width (share of infinite intervals)."
    rows = _table_1(repeats, shift_the_test=True)
    yield _section("Shift at test time: fit on kappa 1, test on kappa", rows)
    rows = _table_1(repeats, shift_the_test=False)
    yield _section("Shift at fit time: fit on kappa, test on kappa 1", rows)
    yield _section("Milliseconds to fit on 1,000 rows and score 1,000", [_run_times()])
    rows = [row for name in present for row in real_data_rows(name, folder, repeats)]
    yield _section("Real data", rows)
    absent = [file for name, file in datasets.FILES.items() if name not in present]
    if absent:
        yield f"Not run, as the folder lacks them: {', '.join(absent)}."


def real_data_rows(name: str, folder: Path, repeats: int) -> Iterator[dict[str, Any]]:
    """One data set's lines of the table: one for each of the paper's settings and groups."""
    data = datasets.load(name, folder)
    for setting in (1, 2):
        trials = (_real_trial(data, setting, seed) for seed in range(repeats))
        results = compare(trials, METHODS, _UNPOOLED).to_pylist()
        for group in ("0", "1"):
            yield {"set": name, "setting": setting, "A": group, **_cells(results, group)}


def _real_trial(data: datasets.Dataset, setting: int, seed: int) -> Trial:
    """Setting 1 trains on the raw outcome and takes logs after; Setting 2 trains on the logs."""
    order = np.random.default_rng(seed).permutation(len(data.outcomes))
    # Half of the rows train the model, 30% calibrate it, and 20% test it.
    train, fit, test = np.split(order, [len(order) // 2, len(order) * 8 // 10])
    labels = np.log1p(data.outcomes)
    target = data.outcomes if setting == 1 else labels
    model = synthetic.fit_base_model(data.features[train], target[train], seed)
    predictions = model.predict(data.features)
    if setting == 1:
        predictions = np.log1p(np.maximum(predictions, 0))
    return Trial(predictions[fit], labels[fit], predictions[test], labels[test], data.groups[test])


def _table_1(repeats: int, *, shift_the_test: bool) -> list[dict[str, Any]]:
    """The synthetic problem, with kappa moved from 1 in the test rows, or else in the others."""
    rows = []
    for d in (1, 2, 5, 10):
        for kappa in (1, 1.5, 2, 3):
            fit_kappa = 1.0 if shift_the_test else kappa
            test_kappa = kappa if shift_the_test else 1.0
            trials = (_synthetic_trial(d, fit_kappa, test_kappa, seed) for seed in range(repeats))
            results = compare(trials, METHODS, _UNPOOLED).to_pylist()
            rows.append({"d": d, "kappa": str(kappa), **_cells(results, None)})
    return rows


def _synthetic_trial(d: int, fit_kappa: float, test_kappa: float, seed: int) -> Trial:
    model = synthetic.train_model(d, fit_kappa, seed, _TRAINING_ROWS)
    rng = np.random.default_rng([seed, 1])
    fit_x, fit_y = synthetic.generate(_ROWS, d=d, kappa=fit_kappa, rng=rng)
    test_x, test_y = synthetic.generate(_ROWS, d=d, kappa=test_kappa, rng=rng)
    return Trial(model.predict(fit_x), fit_y, model.predict(test_x), test_y)


def _run_times() -> dict[str, float]:
    trial = _synthetic_trial(d=5, fit_kappa=1, test_kappa=1, seed=0)

    def milliseconds(method: str) -> float:
        start = time.perf_counter()
        fit_methods(trial, [method], _UNPOOLED)
        return (time.perf_counter() - start) * 1e3

    methods = [method for method in METHODS if method != "marginal"]
    return {method: min(milliseconds(method) for _ in range(_TIMINGS)) for method in methods}


def _cells(results: list[dict[str, Any]], group: str | None) -> dict[str, str]:
    """By method, one group's coverage, mean width and any share of infinite intervals."""
    cells = {}
    for row in results:
        if row["group"] == group:
            width = "-" if row["mean_width"] is None else f"{row['mean_width']:.3g}"
            infinite = f" ({row['infinite_share']:.0%})" if row["infinite_share"] else ""
            cells[row["method"]] = f"{row['coverage']:.3f} / {width}{infinite}"
    return cells


def _section(title: str, rows: list[dict[str, Any]]) -> str:
    return f"## {title}\n\n{text_table(rows, list(rows[0]))}"
