"""Alerts and incidents on real streams, in daily windows, with and without a baseline."""

import argparse
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from icp_transforms import Calibrator, CoverageMonitor
from icp_transforms.dashboard.status import headline
from icp_transforms.monitoring.incidents import IncidentLog

STREAMS = {
    "bike": "scored/bike_drift",
    "taxi": "streams/taxi",
    "air": "streams/air",
    "traffic": "streams/traffic",
}
DAY = 86_400


def follow(known: pa.Table, events: pa.Table, baseline: bool) -> tuple[IncidentLog, np.ndarray]:
    """The log, and for each day whether it alerted and whether an incident stood at its end."""
    calibrator = Calibrator.fit(known["prediction"], known["label"])
    options = {"baseline": known} if baseline else {}
    monitor = CoverageMonitor(calibrator, window="1d", change_detector=None, **options)
    monitor.update(events)
    log, days = IncidentLog(), []
    for report in monitor.reports():
        log.add(report)
        days.append((bool(report["alerts"]), bool(log.standing())))
    return log, np.array(days)


def dealt(known: pa.Table, events: pa.Table, seed: int) -> tuple[pa.Table, pa.Table]:
    """All days in a random order, cut in half, so that nothing drifts."""
    table = pa.concat_tables([known, events])
    days, seconds = np.divmod(table["timestamp"].cast(pa.int64()).to_numpy(), DAY)
    distinct, codes = np.unique(days, return_inverse=True)
    places = np.random.default_rng(seed).permutation(len(distinct))[codes]
    times = pa.array((distinct[0] + places) * DAY + seconds, table["timestamp"].type)
    table = table.drop_columns("timestamp").append_column("timestamp", times)
    first = places < len(distinct) // 2
    return table.filter(first), table.filter(~first)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--deals", type=int, default=10)
    args = parser.parse_args()
    for name, stem in STREAMS.items():
        tables = [
            csv.read_csv(args.data / f"{stem}_{part}.csv") for part in ("calibration", "events")
        ]
        for baseline in (False, True):
            log, days = follow(*tables, baseline)
            (alerted, stood), changes = days.mean(axis=0), np.diff(days, axis=0).sum(axis=0)
            print(
                f"{name}, {'with a' if baseline else 'no'} baseline, true order: "
                f"{alerted:.1%} of days alert, {stood:.1%} end in an incident; the state changes "
                f"{changes[0]} and {changes[1]} times\n  {headline(log).text}"
            )
        deals = [follow(*dealt(*tables, seed), baseline=True)[1] for seed in range(args.deals)]
        alerted, stood = np.concatenate(deals).mean(axis=0)
        print(f"{name}, with a baseline, dealt: {alerted:.2%} alert, {stood:.2%} in an incident\n")


if __name__ == "__main__":
    main()
