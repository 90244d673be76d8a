"""`icp score --adapt` on frames, in the working folder, and tables of forecasts to give it."""

import re

import numpy as np
import pandas as pd

from icp_transforms import AdaptiveCalibrator
from icp_transforms.cli.main import main
from tests.adaptive.streams import START, STORES


class Scorer:
    """A call runs the command, and gives the bounds. `said` is what it printed."""

    def __init__(self, calibrator, capsys):
        calibrator.save("model.icp")
        self._capsys = capsys

    def __call__(self, frames, *flags, labels=None, status=0):
        frames = frames if isinstance(frames, list) else [frames]
        names = [f"events-{number}.csv" for number in range(len(frames))]
        for name, frame in zip(names, frames, strict=True):
            frame.to_csv(name, index=False)
        if labels is not None:
            labels.to_csv("labels.csv", index=False)
            flags += ("--labels", "labels.csv")
        files = ["--calibrator", "model.icp", "--output", "out.parquet", "--input", *names]
        ended_with = main(["score", *files, "--adapt", "1d", *flags])
        self.said = "".join(self._capsys.readouterr())
        assert ended_with == status, self.said
        return None if status else pd.read_parquet("out.parquet")[["lower", "upper"]].to_numpy()

    @property
    def learnt(self):
        return int(re.search(r"Adapted every 1d to ([\d,]+)", self.said)[1].replace(",", ""))


def forecasts(days=10, horizons=(1, 3), items=2, rise=4, seed=0):
    """Each day's forecasts for two stores. Actuals are `rise` higher than forecast."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product(
        [range(days), STORES[:2], range(items), horizons], names=["day", "store", "item", "h"]
    )
    frame = index.to_frame(index=False)
    frame["issued"] = START + pd.to_timedelta(frame["day"] * 24 + 6, "h")
    frame["timestamp"] = START + pd.to_timedelta(frame["day"] + frame["h"], "D")
    target = frame.groupby(["store", "item", "timestamp"]).ngroup()
    actuals = rng.uniform(0, 10, target.max() + 1)[target]
    frame["prediction"] = (actuals + rng.normal(size=len(frame))).round(3)
    frame["label"] = (actuals + rise).round(3)
    return frame


def actuals_of(frame):
    return frame[["store", "item", "timestamp", "label"]].drop_duplicates()


def times(frame):
    return {
        "timestamps": frame["timestamp"].dt.tz_convert(None),
        "issued": frame["issued"].dt.tz_convert(None),
    }


def bounds(intervals):
    return np.column_stack([intervals.lower, intervals.upper])


def live(frame, calibrator, **options):
    """The bounds in real time, where no label can be given before its day has ended."""
    adaptive, found = AdaptiveCalibrator(calibrator, **options), np.empty((len(frame), 2))
    for day in pd.date_range(frame["issued"].min().floor("D"), frame["issued"].max()):
        is_today = frame["issued"].dt.floor("D") == day
        today, known = frame[is_today], frame[frame["timestamp"].dt.floor("D") == day]
        found[is_today] = bounds(adaptive.predict(today["prediction"], **times(today)))
        adaptive.learn(known["prediction"], known["label"], **times(known))
    return found
