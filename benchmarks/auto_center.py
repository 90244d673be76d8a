"""`center="auto"` beside each single centre: its score, its time, and how often fits warn of harm.

Takes the folder that holds `scored/` and `streams/`. A scored set is fitted on its calibration file
and judged on its test file. A stream's calibration file is dealt anew for each seed, 60% to fit.
The score is the interval score, or for 0/1 labels the Brier score.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from icp_transforms import Calibrator, HarmfulFitWarning

SINGLE = ("step", "smooth", "model")
STREAMS = ("scored/bike_drift", "streams/taxi", "streams/air", "streams/traffic")
HEALTHY = 1.03  # A fit whose test error is under this many times the raw one should not warn,
HARMFUL = 1.25  # and one above this many should.
Rows = tuple[np.ndarray, np.ndarray]  # predictions and labels
Deal = Callable[[int], tuple[Rows, Rows]]


class Run(NamedTuple):
    score: float
    seconds: float
    center: str
    warned: bool
    error_ratio: float  # the smaller of the absolute and the root mean squared error's, over raw
    worst_ratio: float  # the larger


def read(path: Path) -> Rows:
    frame = pd.read_csv(path)
    return frame.prediction.to_numpy(), frame.label.to_numpy()


def dealt(rows: Rows, seed: int) -> tuple[Rows, Rows]:
    order = np.random.default_rng(seed).permutation(len(rows[0]))
    fit, test = np.split(order, [len(order) * 6 // 10])
    return (rows[0][fit], rows[1][fit]), (rows[0][test], rows[1][test])


def rare(rows: int, logit_bias: float, seed: int) -> tuple[Rows, Rows]:
    """About 0.6% positives. A bias is what training on balanced classes leaves."""
    rng = np.random.default_rng(seed)
    logits = rng.normal(-7, 2, (2, rows))
    labels = 1.0 * (rng.logistic(size=logits.shape) < logits)
    scores = 1 / (1 + np.exp(-logits - logit_bias))
    return (scores[0], labels[0]), (scores[1], labels[1])


def simulated(kind: str, rows: int, seed: int) -> tuple[Rows, Rows]:
    """Kinds of data that no constant was tuned on."""
    rng = np.random.default_rng(seed)
    s = rng.lognormal(0, 0.8, rows + 10_000)
    labels = {
        "sharp": s * (1 + 0.03 * rng.normal(size=len(s))),
        "counts": 1.0 * rng.poisson(s / 2),
        "saturating": np.tanh(s) + 0.1 * rng.laplace(size=len(s)),
        "skewed": s * rng.lognormal(0, 0.8, len(s)),
    }[kind]
    return (s[:rows], labels[:rows]), (s[rows:], labels[rows:])


def data_sets(folder: Path | None, rare_rows: int) -> Iterator[tuple[str, Deal]]:
    if folder:
        for name in ("concrete", "star", "bike", "bio"):
            parts = [read(folder / f"scored/{name}_{part}.csv") for part in ("calibration", "test")]
            yield name, lambda _, parts=parts: parts
        for name in STREAMS:
            yield name, partial(dealt, read(folder / f"{name}_calibration.csv"))
    yield "rare, calibrated", partial(rare, rare_rows, 0)
    yield "rare, biased", partial(rare, rare_rows, 3)
    for kind in ("sharp", "counts", "saturating", "skewed"):
        for rows in (500, 5_000):
            yield f"{kind}, {rows:,}", partial(simulated, kind, rows)


def run(fit: Rows, test: Rows, center: str, seed: int) -> Run:
    with warnings.catch_warnings(record=True, action="always") as caught:
        start = time.process_time()
        calibrator = Calibrator.fit(*fit, center=center, seed=seed)
        seconds = time.process_time() - start
        result = calibrator.predict(test[0])
    errors = test[1] - result.calibrated
    raw_errors = test[1] - test[0]
    ratios = [np.sqrt(np.mean(errors**2) / np.mean(raw_errors**2))]
    score = np.mean(errors**2)
    if not calibrator.binary:
        ratios.append(np.abs(errors).mean() / np.abs(raw_errors).mean())
        missed_by = np.maximum(np.maximum(result.lower - test[1], test[1] - result.upper), 0)
        score = np.mean(result.upper - result.lower + 2 / calibrator.alpha * missed_by)
    # The warning of lost detail is not one of a larger error.
    harms = [str(each.message) for each in caught if each.category is HarmfulFitWarning]
    warned = any("detail" not in message for message in harms)
    return Run(score, seconds, calibrator.center, warned, min(ratios), max(ratios))


def report(name: str, runs: dict[str, list[Run]]) -> None:
    scores = {center: np.mean([each.score for each in own]) for center, own in runs.items()}
    seconds = {center: np.median([each.seconds for each in own]) for center, own in runs.items()}
    best = min(scores[center] for center in SINGLE)
    cells = [f"{center} {score / best:.3f}" for center, score in scores.items()]
    chosen = pd.Series([each.center for each in runs["auto"]]).value_counts().to_dict()
    times = seconds["auto"] / seconds["step"]
    print(f"{name}: {', '.join(cells)}; {times:.1f} times the step fit's time; chose {chosen}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--rare-rows", type=int, default=100_000)
    args = parser.parse_args()
    every_run = []
    for name, deal in data_sets(args.folder, args.rare_rows):
        runs = {center: [] for center in (*SINGLE, "auto")}
        for seed in range(100, 100 + args.seeds):
            fit, test = deal(seed)
            for center, own in runs.items():
                own.append(run(fit, test, center, seed))
                every_run.append(own[-1])
        report(name, runs)
    healthy = [each.warned for each in every_run if each.worst_ratio < HEALTHY]
    harmful = [each.warned for each in every_run if each.error_ratio > HARMFUL]
    print(f"Warned of harm: {sum(healthy)} of {len(healthy)} healthy fits", end=", ")
    print(f"{sum(harmful)} of {len(harmful)} harmful ones")
