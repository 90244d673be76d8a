"""The trial of lasting faults: real streams, dealt at random, with a fault in some copies."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv

DAY = 86_400
STREAMS = {
    "bike": "scored/bike_drift",
    "taxi": "streams/taxi",
    "air": "streams/air",
    "traffic": "streams/traffic",
}
FAULT_DAY = 20
_YEAR_2012 = 1_325_376_000  # when bike's real drift begins


class Rows(NamedTuple):
    times: np.ndarray  # in seconds
    predictions: np.ndarray
    labels: np.ndarray

    @property
    def days(self) -> np.ndarray:
        return self.times // DAY

    def take(self, chosen: np.ndarray) -> "Rows":
        return Rows._make(column[chosen] for column in self)

    def table(self) -> pa.Table:
        times = pa.array(self.times, pa.timestamp("s"))
        return pa.table({"timestamp": times, "prediction": self.predictions, "label": self.labels})


def load(data: Path, name: str) -> tuple[Rows, Rows]:
    """A stream's calibration rows and its events."""
    types = {"timestamp": pa.int64(), "prediction": pa.float64(), "label": pa.float64()}
    known, events = (
        csv.read_csv(data / f"{STREAMS[name]}_{part}.csv") for part in ("calibration", "events")
    )
    return (
        Rows._make(known[column].cast(kind).to_numpy() for column, kind in types.items()),
        Rows._make(events[column].cast(kind).to_numpy() for column, kind in types.items()),
    )


def whole(data: Path, name: str) -> Rows:
    """All of a stream's rows, and of bike those before its drift."""
    rows = Rows._make(map(np.concatenate, zip(*load(data, name), strict=True)))
    return rows.take(rows.times < _YEAR_2012) if name == "bike" else rows


def dealt(rows: Rows, seed: int, block_days: int) -> tuple[Rows, Rows]:
    """Whole days or weeks in a random order, laid end to end, and cut in half: nothing drifts.

    The first half is for calibration and the baseline. The second begins on day 0.
    """
    days, day_of_row = np.unique(rows.days, return_inverse=True)
    blocks, block_of_day = np.unique(days // block_days, return_inverse=True)
    places = np.random.default_rng(seed).permutation(len(blocks))[block_of_day]
    new_days = np.lexsort((days, places)).argsort()
    is_known = places < len(blocks) // 2
    new_days -= is_known.sum()
    moved = rows._replace(times=new_days[day_of_row] * DAY + rows.times % DAY)
    return moved.take(is_known[day_of_row]), moved.take(~is_known[day_of_row])


def with_faults(known: Rows, events: Rows) -> Iterator[Rows]:
    """The events with each of the five faults, from `FAULT_DAY` on."""
    deviation = np.std(known.labels - known.predictions)
    residuals = events.labels - events.predictions
    is_top = events.predictions > np.quantile(known.predictions, 0.8)
    changes = [0.5 * deviation, deviation, 0.5 * residuals, residuals, 1.5 * residuals * is_top]
    for change in changes:
        yield events._replace(labels=events.labels + change * (events.days >= FAULT_DAY))
