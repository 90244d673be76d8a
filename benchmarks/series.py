"""Intervals for panels of forecasts, beside statsforecast's; and the cost of a million series.

Takes the folder of the public panels. Each has 14 origins of seasonal-naive forecasts. For each of
the last four, a method is calibrated on the 2 or 10 origins before it. A row's interval score is
divided by its series' `mase_unit`. The simulated panels are made in the same way.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from peers import import_peer

from icp_transforms import AdaptiveCalibrator, Calibrator

ALPHA = 0.1
ORIGINS = 14
TESTED = range(10, ORIGINS)
SIMULATED = ("counts", "sparse", "trend", "spikes", "signed")
statsforecast = import_peer("statsforecast.models")
Bounds = tuple[np.ndarray, np.ndarray]


def simulated(kind: str, series: int, season: int = 12) -> pd.DataFrame:
    rng = np.random.default_rng(SIMULATED.index(kind))
    shape = (series, (ORIGINS + 1) * season)
    steps = np.arange(shape[1])
    size = np.exp(rng.normal(3, 2, (series, 1)))
    noise = np.exp(rng.normal(-2.3, 0.8, (series, 1)))
    mean = size * (1 + 0.4 * np.sin(2 * np.pi * steps / season + rng.uniform(0, 7, (series, 1))))
    if kind == "counts":
        values = rng.negative_binomial(5, 5 / (5 + mean))
    elif kind == "sparse":  # A fifth of the series are all zero.
        values = rng.poisson(mean / 30) * (rng.random((series, 1)) > 0.2)
    elif kind == "trend":
        growth = np.exp(rng.normal(0, 0.003, (series, 1)) * steps)
        values = mean * growth * (1 + noise * rng.normal(size=shape))
    elif kind == "spikes":
        values = mean * np.exp(noise * rng.standard_t(3, shape).clip(-9, 9) / 2)
    else:  # around zero
        values = mean - size + size * noise * rng.laplace(size=shape)
    index = pd.MultiIndex.from_product(
        [range(series), range(ORIGINS), range(1, season + 1)], names=["series", "origin", "h"]
    )
    columns = {"prediction": values[:, :-season].ravel(), "label": values[:, season:].ravel()}
    panel = pd.DataFrame(columns, index, dtype=float).reset_index()
    errors = (panel.label - panel.prediction).abs()
    return panel.assign(mase_unit=errors.groupby(panel.series).transform("mean").replace(0, 1))


def ours(center: str) -> Callable[[pd.DataFrame, pd.DataFrame], Bounds]:
    def bounds(past: pd.DataFrame, now: pd.DataFrame) -> Bounds:
        fit = Calibrator.fit(past.prediction, past.label, series=past.series, center=center)
        result = fit.predict(now.prediction, series=now.series)
        return result.lower, result.upper

    return bounds


def peer(past: pd.DataFrame, now: pd.DataFrame) -> Bounds:
    """statsforecast is given each series' values, and makes the same forecasts from them."""
    from statsforecast.utils import ConformalIntervals

    season = int(now.h.max())
    windows = ConformalIntervals(n_windows=past.origin.nunique(), h=season)
    model = statsforecast.SeasonalNaive(season, prediction_intervals=windows)
    forecasts = []
    for _, rows in past.groupby("series", sort=True):
        history = np.concatenate([rows.prediction[:season], rows.label])
        forecasts.append(model.forecast(history, season, level=[90]))
    mean, lower, upper = (
        np.concatenate([each[name] for each in forecasts]) for name in ("mean", "lo-90", "hi-90")
    )
    np.testing.assert_allclose(mean, now.prediction, rtol=1e-5, atol=1e-6)
    return lower, upper


def judged(bounds: Bounds, rows: pd.DataFrame) -> np.ndarray:
    """The scaled interval score and the coverage."""
    lower, upper = bounds
    missed_by = np.maximum(np.maximum(lower - rows.label, rows.label - upper), 0)
    scores = (upper - lower + 2 / ALPHA * missed_by) / rows.mase_unit
    return np.array([scores.mean(), (missed_by == 0).mean()])


def compare(name: str, panel: pd.DataFrame) -> None:
    panel = panel.sort_values(["series", "origin", "h"])
    methods = {"statsforecast": peer} if statsforecast else {}
    methods |= {center: ours(center) for center in ("model", "auto")}
    for origins in (2, 10):
        splits = [
            (panel[panel.origin.between(at - origins, at - 1)], panel[panel.origin == at])
            for at in TESTED
        ]
        cells = []
        for method, bounds in methods.items():
            score, coverage = np.mean([judged(bounds(*split), split[1]) for split in splits], 0)
            cells.append(f"{method} {score:.2f} / {coverage:.3f}")
        print(f"{name}, {origins} origins: {', '.join(cells)}", flush=True)


def adapt(name: str, panel: pd.DataFrame) -> None:
    """One fit on the first four origins. Each later origin is served, then learnt from."""
    past = panel[panel.origin < 4]
    fixed = Calibrator.fit(past.prediction, past.label, series=past.series, center="model")
    adaptive = AdaptiveCalibrator(fixed)
    figures = {"fixed": [], "adaptive": []}
    for origin in range(4, ORIGINS):
        now = panel[panel.origin == origin]
        for method, calibrator in (("fixed", fixed), ("adaptive", adaptive)):
            result = calibrator.predict(now.prediction, series=now.series)
            figures[method].append(judged((result.lower, result.upper), now))
        adaptive.learn(now.prediction, now.label, series=now.series)
    for method, by_origin in figures.items():
        score, coverage = np.mean(by_origin[-len(TESTED) :], 0)
        print(f"{name}, {method}, the last four origins: {score:.2f} / {coverage:.3f}")


def seconds(work: Callable[[], object]) -> float:
    """The least CPU time of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def peak_megabytes(table: pa.Table, flags: str) -> int:
    """Of `icp fit` in a process of its own, on the local runner."""
    report = "print(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1])"
    program = f"import re, sys, icp_transforms.cli.main as cli; cli.main(sys.argv[1:]); {report}"
    with tempfile.TemporaryDirectory() as folder:
        pq.write_table(table, f"{folder}/rows.parquet")
        command = (
            f"fit --input {folder}/rows.parquet --output {folder}/m.icp --center model {flags}"
        )
        said = subprocess.check_output([sys.executable, "-c", program, *command.split()])
    return int(said.split()[-1]) // 1000


def many_series(series: int, rows_each: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, pa.Array]:
    """Each row's series number, prediction and label, in random order; and each series' key."""
    rng = np.random.default_rng(0)
    numbers = rng.permutation(series * rows_each) % series
    size = np.exp(rng.normal(3, 2, series))[numbers]
    predictions, labels = size * rng.normal(1, 0.1, (2, len(numbers)))
    keys = pa.array([f"item-{number}" for number in range(series)])
    return numbers, predictions, labels, keys


def memory(series: int, rows_each: int) -> None:
    numbers, predictions, labels, keys = many_series(series, rows_each)
    table = pa.table({"prediction": predictions, "label": labels, "item": keys.take(numbers)})
    peaks = [peak_megabytes(table, flags) for flags in ("--series item", "")]
    print(
        f"icp fit on {len(table):,} rows: {peaks[0]:,} MB at its peak, {peaks[1]:,} without series"
    )


def scale(series: int) -> None:
    """Scores a row of each series, in random order, beside calibrators with groups."""
    numbers, predictions, labels, keys = many_series(series, rows_each=4)
    start = time.process_time()
    fit = Calibrator.fit(predictions, labels, series=keys.take(numbers), center="model")
    took = time.process_time() - start
    print(f"{series:,} series: fitted in {took:.1f} s, {len(fit.to_bytes()):,} bytes")
    new = predictions[:series]
    own_keys = keys.take(numbers[:series])
    took = seconds(lambda: fit.predict(new, series=own_keys))
    for groups in (100, max(series // 100, 2)):
        group_keys = keys.take(numbers % groups)
        grouped = Calibrator.fit(predictions, labels, groups=group_keys, center="smooth")
        beside = seconds(lambda: grouped.predict(new, groups=group_keys[:series]))  # noqa: B023
        print(f"Scoring: {took:.3f} s, {took / beside:.2f} times that with {groups:,} groups")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--simulated", type=int, default=200, help="series in each; 0 for none")
    parser.add_argument("--scale", type=int, default=1_000_000, help="series; 0 for none")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.folder:
        for name in ("tourism", "m4"):
            compare(name, pd.read_parquet(args.folder / f"{name}.parquet"))
        adapt("tourism", pd.read_parquet(args.folder / "tourism.parquet"))
    for kind in SIMULATED if args.simulated else ():
        compare(kind, simulated(kind, args.simulated))
    if args.scale:
        scale(args.scale)
        memory(args.scale, rows_each=4)
        memory(args.scale, rows_each=16)
