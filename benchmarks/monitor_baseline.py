"""False alarms and power with a baseline, on real streams and made-up ones, beside two peers.

Kolmogorov-Smirnov compares a window's raw values with the baseline's, column by column, at the
rate over the number of columns. The three-deviation rule alarms when one of the
window's metrics leaves the mean plus or minus three deviations of the baseline's windows.
"""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv
from scipy import signal, stats

from icp_transforms import Calibrator, CoverageMonitor
from icp_transforms.core.monitor.shape import Report
from icp_transforms.evaluation.paper.synthetic import generate, train_model

RATE, DAY = 0.01, 86_400
STREAMS = {name: f"streams/{name}" for name in ("taxi", "air", "traffic")}
Rows = dict[str, np.ndarray]  # with `timestamp` in seconds


def take(rows: Rows, chosen: np.ndarray) -> Rows:
    return {name: column[chosen] for name, column in rows.items()}


def table(rows: Rows) -> pa.Table:
    return pa.table(rows | {"timestamp": pa.array(rows["timestamp"], pa.timestamp("s"))})


def load(stem: Path) -> list[Rows]:
    tables = [csv.read_csv(f"{stem}_{part}.csv") for part in ("calibration", "events")]
    names = {"timestamp": pa.int64(), "prediction": pa.float64(), "label": pa.float64()}
    return [{name: t[name].cast(kind).to_numpy() for name, kind in names.items()} for t in tables]


def monitored(calibrator: Calibrator, events: Rows, **options: object) -> list[Report]:
    monitor = CoverageMonitor(calibrator, window="1d", false_alarm_rate=RATE, **options)
    monitor.update(table(events))
    return monitor.reports()


def peers(
    calibrator: Calibrator, known: Rows, events: Rows, period: int, watch: Sequence[str]
) -> dict[str, np.ndarray]:
    """Which windows each peer alarms on, from predictions, errors, misses and watched columns."""

    def windows(rows: Rows) -> list[np.ndarray]:
        served, times = calibrator.predict(rows["prediction"]), rows["timestamp"]
        columns = [rows[name] for name in ("prediction", *watch)]
        if "label" in events:
            missed = (rows["label"] < served.lower) | (rows["label"] > served.upper)
            columns += [rows["label"] - served.calibrated, missed]
        values, last = np.column_stack(columns), times // period * period
        starts = np.unique(last[:, None] - np.arange(0, DAY, period))
        return [values, *(values[(start <= times) & (times < start + DAY)] for start in starts)]

    (everything, *healthy), (_, *new) = windows(known), windows(events)
    means = np.array([window.mean(axis=0) for window in healthy])
    gaps = np.abs([window.mean(axis=0) for window in new] - means.mean(axis=0))
    tested = np.sort(everything[:, :-1] if "label" in events else everything, axis=0).T
    distances = np.array([max(map(ks_distance, tested, window.T)) for window in new])
    sizes = np.round([1 / (1 / len(window) + 1 / len(everything)) for window in new]).clip(1)
    bars = {size: stats.kstwo.isf(RATE / len(tested), size) for size in set(sizes)}
    return {
        "KS": distances > [bars[size] for size in sizes],
        "3 deviations": (gaps > 3 * means.std(axis=0)).any(axis=1),
    }


def ks_distance(known: np.ndarray, window: np.ndarray) -> float:
    """As `scipy.stats.ks_2samp`, without sorting the baseline again for every window."""
    window = np.sort(window)
    return max(
        np.abs(
            known.searchsorted(window, side) / len(known)
            - window.searchsorted(window, side) / len(window)
        ).max()
        for side in ("left", "right")
    )


def alarms(
    known: Rows, events: Rows, period: int = DAY, watch: Sequence[str] = (), fit: Rows | None = None
) -> tuple[list[Report], dict[str, np.ndarray]]:
    calibrator = Calibrator.fit((fit or known)["prediction"], (fit or known)["label"])
    reports = monitored(calibrator, events, period=period, baseline=table(known), watch=watch)
    plain = monitored(calibrator, events, period=period)
    return reports, {
        "promised": np.array([report["promised_rate"] for report in reports]),
        "baseline": np.array([bool(report["alerts"]) for report in reports]),
        "no baseline": np.array([bool(report["alerts"]) for report in plain]),
        **peers(calibrator, known, events, period, watch),
    }


def show(name: str, runs: Iterable[dict[str, np.ndarray]]) -> None:
    """Each test's share of windows, and the standard error of ours over the runs."""
    shares = [{test: found.mean() for test, found in run.items()} for run in runs]
    means = (f"{test} {np.mean([run[test] for run in shares]):6.1%}" for test in shares[0])
    error = f"(ours ±{stats.sem([run['baseline'] for run in shares]):.1%})" if shares[1:] else ""
    print(f"{name:38}", *means, error, sep="  ", flush=True)


def dealt(parts: list[Rows], seed: int) -> list[Rows]:
    """Whole days dealt at random, half to each side and laid end to end, so nothing has drifted."""
    rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    days, day = np.unique(rows["timestamp"] // DAY, return_inverse=True)
    new_day = np.random.default_rng(seed).permutation(len(days))[day]
    rows["timestamp"] = new_day * DAY + rows["timestamp"] % DAY
    return [take(rows, side) for side in (new_day < len(days) // 2, new_day >= len(days) // 2)]


def random_days(data: Path, deals: int) -> None:
    for name, stem in STREAMS.items():
        parts = load(data / stem)
        splits = [dealt(parts, seed) for seed in range(deals)]
        show(f"{name}, dealt", (alarms(*split)[1] for split in splits))
        show(f"{name}, dealt, sliding by 6h", (alarms(*split, DAY // 4)[1] for split in splits))
        raised = (
            (
                known,
                new | {"label": new["label"] + 3 * np.std(known["label"] - known["prediction"])},
            )
            for known, new in splits
        )
        show(f"{name}, dealt, labels raised", (alarms(*split)[1] for split in raised))


def autoregressive(data: Path, deals: int) -> None:
    def draw(rng: np.random.Generator, memory: float, days: int) -> Rows:
        noise = rng.normal(size=(2, 48 * days)) * np.sqrt(1 - memory**2)
        predictions, errors = signal.lfilter([1], [1, -memory], noise)
        times = np.arange(48 * days) * (DAY // 48)
        return {"timestamp": times, "prediction": predictions, "label": predictions + errors}

    for memory in (0, 0.5, 0.9):
        rng = np.random.default_rng(0)
        splits = ([draw(rng, memory, days) for days in (199, 300)] for _ in range(deals))
        show(f"AR(1) at {memory}", (alarms(*split)[1] for split in splits))


def own_baseline(data: Path, deals: int) -> None:
    """Short baselines that are also the calibration rows, where the fit flatters them most."""

    def draw(days: int, size: int) -> Rows:
        noise = rng.normal(size=(2, days, size)) + 0.3 * rng.normal(size=(2, days, 1))
        predictions, errors = noise.reshape(2, -1)
        times = np.arange(days).repeat(size) * DAY
        return {"timestamp": times, "prediction": predictions, "label": predictions + errors}

    rng = np.random.default_rng(0)
    for days, size in (9, 240), (39, 60), (99, 24):
        runs = (alarms(draw(days, size), draw(60, size))[1] for _ in range(5 * deals))
        show(f"own baseline of {days} days", runs)


def true_order(data: Path, deals: int) -> None:
    for name, stem in (STREAMS | {"bike": "scored/bike_drift"}).items():
        reports, found = alarms(*load(data / stem))
        days = np.array([report["window_start"][:10] for report in reports])
        if name != "bike":
            show(f"{name}, true order", [found])
        if name == "taxi":
            print("  alerts on", *days[found["baseline"]])
    for year in ("2011", "2012"):
        show(f"bike, {year}", [{k: v[np.char.startswith(days, year)] for k, v in found.items()}])


def watched_features(data: Path, deals: int) -> None:
    rng, model, names = np.random.default_rng(0), train_model(), [f"x{i}" for i in range(5)]

    def draw(kappa: float, days: int) -> Rows:
        features, labels = generate(1000 * days, kappa=kappa, rng=rng)
        rows = {"timestamp": np.arange(days).repeat(1000) * DAY, "label": labels}
        return (
            rows
            | {"prediction": model.predict(features)}
            | dict(zip(names, features.T, strict=True))
        )

    healthy = [(draw(1, 4), draw(1, 99)) for _ in range(max(deals // 4, 2))]
    for kappa in (1, 1.25, 2):
        runs = []
        for fit, known in healthy:
            events = draw(kappa, 60)
            del events["label"]
            runs.append(alarms(known, events, watch=names, fit=fit)[1])
        show(f"kappa 1 to {kappa}, no labels, watched", runs)


def main() -> None:
    cases = {
        f.__name__: f
        for f in (random_days, autoregressive, own_baseline, true_order, watched_features)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--deals", type=int, default=20)
    parser.add_argument("--only", nargs="+", choices=cases, default=list(cases))
    args = parser.parse_args()
    for name in args.only:
        cases[name](args.data, args.deals)


if __name__ == "__main__":
    main()
