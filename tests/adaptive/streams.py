"""Made-up drifting events, and the intervals that they get in memory."""

import numpy as np
import pandas as pd

from icp_transforms import AdaptiveCalibrator, Calibrator

START = pd.Timestamp("2025-01-01", tz="UTC")
STORES = [f"s{number}" for number in range(10)]  # more than there are shards


def fit(rows=2_000, grouped=False, **options):
    rng = np.random.default_rng(0)
    predictions = rng.uniform(0, 10, rows)
    groups = {"groups": rng.choice(STORES, rows), "group_by": "store"} if grouped else {}
    return Calibrator.fit(predictions, predictions + rng.normal(size=rows), **groups, **options)


def events(days=12, a_day=60, seed=1):
    """In order of time. From the fourth day on the labels are 4 too high."""
    rng, size = np.random.default_rng(seed), days * a_day
    seconds = np.sort(rng.choice(days * 86_400, size, replace=False))
    predictions = rng.uniform(0, 10, size).round(3)
    labels = predictions + rng.normal(size=size) + 4 * (seconds >= 3 * 86_400)
    return pd.DataFrame(
        {
            "id": np.arange(size),
            "timestamp": START + pd.to_timedelta(seconds, "s"),
            "store": rng.choice(STORES, size),
            "prediction": predictions,
            "label": labels.round(3),
        }
    )


def day_of(frame):
    return (frame["timestamp"] - START).dt.days


def given(calibrator, frame):
    groups = {"groups": frame["store"]} if calibrator.group_by else {}
    return {"timestamps": frame["timestamp"].dt.tz_convert(None), **groups}


def served(calibrator, frame, known_on=None, **options):
    """The bounds of each row, when its label comes at the end of day `known_on`, or of its own."""
    adaptive, days = AdaptiveCalibrator(calibrator, **options), day_of(frame)
    known_on = days if known_on is None else known_on
    bounds = np.empty((len(frame), 2))
    for day in range(days.max() + 1):
        today, known = frame[days == day], frame[known_on == day]
        intervals = adaptive.predict(today["prediction"], **given(calibrator, today))
        bounds[days == day] = np.column_stack([intervals.lower, intervals.upper])
        adaptive.learn(known["prediction"], known["label"], **given(calibrator, known))
    return bounds


def covered(bounds, labels):
    return (bounds[:, 0] <= labels) & (labels <= bounds[:, 1])
