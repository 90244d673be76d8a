"""Simulates counts and a rare class, and compares what is served with the truth.

python benchmarks/counts.py [--rows 20000]
"""

import argparse
import warnings
from itertools import product

import numpy as np

from icp_transforms import Calibrator

CENTERS = ("step", "smooth", "model", "auto")
MEANS = (0.01, 0.1, 1, 10, 100)
SPREAD = 1.2  # of the log of a row's own mean
DISPERSION = 2  # The negative binomial's variance is mean + mean² / DISPERSION.
MODEL_NOISE = 0.3  # of the log of a prediction


def draw_counts(
    rng: np.random.Generator, law: str, mean: float, rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """A model's predictions, and the counts."""
    means = mean * rng.lognormal(-(SPREAD**2) / 2, SPREAD, rows)
    predictions = means * rng.lognormal(0, MODEL_NOISE, rows)
    if law == "negative binomial":
        means = rng.gamma(DISPERSION, means / DISPERSION)
    return predictions, rng.poisson(means)


def counts(rows: int) -> None:
    print("| Law | Centre | Worst error of mean exceedance | Coverage, whole bounds |")
    print("| --- | --- | --- | --- |")
    for law, center in product(("Poisson", "negative binomial"), CENTERS):
        errors = []
        coverages = []
        for seed, mean in enumerate(MEANS):
            rng = np.random.default_rng(seed)
            calibrator = Calibrator.fit(*draw_counts(rng, law, mean, rows), center=center)
            predictions, labels = draw_counts(rng, law, mean, 10 * rows)
            for threshold in {0, 1, round(mean), round(2 * mean)}:
                result = calibrator.predict(predictions, threshold=threshold, whole=True)
                errors.append(abs(result.exceedance.mean() - np.mean(labels > threshold)))
            coverages.append(np.mean((result.lower <= labels) & (labels <= result.upper)))
        span = f"{min(coverages):.3f} to {max(coverages):.3f}"
        print(f"| {law} | {center} | {100 * max(errors):.1f} points | {span} |")


def draw_classes(rng: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Calibrated scores, and labels of which about 0.6% are ones."""
    scores = 1 / (1 + np.exp(-rng.normal(-7.5, 2.4, rows)))
    return scores, rng.random(rows) < scores


def rare_class(rows: int, fits: int = 20) -> None:
    print("\n| Centre | Sets | Ones covered | Zeros covered | Sets of two |")
    print("| --- | --- | --- | --- | --- |")
    for center, by_class in product(("step", "auto"), (False, True)):
        figures = []
        for seed in range(fits):
            rng = np.random.default_rng(seed)
            calibrator = Calibrator.fit(*draw_classes(rng, rows), center=center)
            scores, labels = draw_classes(rng, rows)
            result = calibrator.predict(scores, label_set=True, by_class=by_class)
            is_covered = (result.lower <= labels) & (labels <= result.upper)
            both = np.mean(result.label_set == "{0,1}")
            figures.append([is_covered[labels].mean(), is_covered[~labels].mean(), both])
        cells = " | ".join(f"{figure:.3f}" for figure in np.mean(figures, axis=0))
        print(f"| {center} | {'by class' if by_class else 'by level'} | {cells} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000)
    calibration_rows = parser.parse_args().rows
    warnings.simplefilter("ignore")
    counts(calibration_rows)
    rare_class(5 * calibration_rows)
