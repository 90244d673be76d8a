"""Mean SICP widths over 20 seeds, step and smooth, beside SC-CP's.

Takes a folder of NAME_calibration.csv and NAME_test.csv files, with prediction and label columns.
"""

import argparse
from pathlib import Path

import numpy as np
from peers import import_peer

from icp_transforms.evaluation.compare import compare
from icp_transforms.evaluation.paper import synthetic
from icp_transforms.evaluation.trials import Trial
from icp_transforms.io.read.reading import read_table
from icp_transforms.options.fit import FitOptions

SYNTHETIC = {"synthetic-1": 1, "synthetic-5": 5}  # by their number of features
SETS = ("concrete", "star", "bike", "bio", *SYNTHETIC)
sccp = import_peer("selfcalibratingconformal.SelfCalibratingConformalPredictor")


def trial_of(name: str, folder: Path) -> Trial:
    if d := SYNTHETIC.get(name):
        model, rng = synthetic.train_model(d), np.random.default_rng(1)
        fit, test = (synthetic.generate(rows, d=d, rng=rng) for rows in (1_000, 20_000))
        return Trial(model.predict(fit[0]), fit[1], model.predict(test[0]), test[1])
    paths = (folder / f"{name}_{part}.csv" for part in ("calibration", "test"))
    tables = [read_table([path], numbers=["prediction", "label"]) for path in paths]
    return Trial(*(t[c].to_numpy() for t in tables for c in ("prediction", "label")))


def package_width(trial: Trial) -> float:
    if sccp is None:
        return np.nan
    peer = sccp.SelfCalibratingConformalPredictor(lambda values: values)
    peer.calibrate(trial.calibration_predictions, trial.calibration_labels, alpha=0.1)
    return float(np.diff(peer.predict_interval(trial.predictions)).mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--seeds", type=int, default=20)
    args = parser.parse_args()
    for name in args.sets:
        trial = trial_of(name, args.folder)
        theirs = package_width(trial)
        (ours,) = compare([trial], ["sccp"], FitOptions()).to_pylist()
        line = f"{name}: package {theirs:.3f}, our SC-CP {ours['mean_width']:.3f}"
        for center in ("step", "smooth"):
            (row,) = compare([trial] * args.seeds, ["sicp"], FitOptions(center=center)).to_pylist()
            line += (
                f"; {center} {row['mean_width']:.3f} ({row['mean_width'] / theirs:.3f}x), "
                f"coverage {row['coverage']:.3f}, infinite {row['infinite_share']:.1%}"
            )
        print(line, flush=True)
