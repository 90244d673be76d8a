"""Adaptive intervals beside the tracker, ACI, SAOCP, MAPIE and a rolling refit, at alpha 0.1.

Takes the folder of streams. docs/adaptive-evidence.md says what it holds, and what to install.
"""

import argparse
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import adaptive_peers as peers
import adaptive_streams as streams
import numpy as np
from adaptive_peers import ALPHA, Bounds
from adaptive_streams import DAY, HOUR, Stream

from icp_transforms import AdaptiveCalibrator, Calibrator

Method = Callable[[Stream], Iterable[Bounds]]
FEWEST_EVENTS = 300  # in a level, or in 30 days, for its coverage to count


class Figures(NamedTuple):
    score: float
    coverage: float
    worst_level: float
    worst_30_days: float  # of every 30 consecutive days
    worst_block: float  # of the stream cut into blocks of 30 days


def fit(stream: Stream, seed: int = 0) -> Calibrator:
    rows = stream.calibration_predictions, stream.calibration_labels
    return Calibrator.fit(*rows, center="smooth", seed=seed)


def fixed(stream: Stream) -> Iterator[Bounds]:
    intervals = fit(stream).predict(stream.predictions)
    yield intervals.lower, intervals.upper


def adaptive(stream: Stream, seed: int = 0) -> Iterator[Bounds]:
    """Through the public interface, on the same schedule of labels as the peers."""
    calibrator = AdaptiveCalibrator(
        fit(stream, seed), period=stream.period / 1e6, label_delay=stream.delay / 1e6
    )
    times = stream.times.astype("datetime64[us]")
    lower, upper = np.empty((2, len(times)))
    for known, current in peers.schedule(stream):
        calibrator.learn(stream.predictions[known], stream.labels[known], timestamps=times[known])
        intervals = calibrator.predict(stream.predictions[current], timestamps=times[current])
        lower[current], upper[current] = intervals.lower, intervals.upper
    yield lower, upper


METHODS: dict[str, Method] = {
    "tracker": peers.trackers,
    "stepwise": partial(peers.trackers, stepwise=True),
    "fixed": fixed,
    "ACI": peers.acis,
    "SAOCP": peers.saocp,
    "MAPIE": peers.mapie,
    "refit": peers.rolling_refit,
    "adaptive": adaptive,
}


def measure(stream: Stream, settings: Iterable[Bounds], seed: int = 0) -> Figures:
    """The figures of the setting with the best interval score."""
    levels = fit(stream, seed).predict(stream.predictions).level
    return min(_figures(stream, levels, *bounds) for bounds in settings)


def _figures(stream: Stream, levels: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Figures:
    missed_by = np.maximum(np.maximum(lower - stream.labels, stream.labels - upper), 0)
    covered, days = missed_by == 0, stream.times // DAY - stream.times[0] // DAY

    def worst(parts: np.ndarray, window: int = 1) -> float:
        hits, events = (
            np.convolve(np.bincount(parts, each), np.ones(window), "valid")
            for each in (covered, None)
        )
        enough = events >= min(FEWEST_EVENTS, events.max())
        return float((hits[enough] / events[enough]).min())

    score = np.mean(upper - lower + 2 / ALPHA * missed_by)
    return Figures(score, covered.mean(), worst(levels), worst(days, 30), worst(days // 30))


def compare(title: str, named: dict[str, Stream], methods: Iterable[str]) -> None:
    """Prints score / coverage / worst level for each stream, and then the means."""
    means = ["score over the tracker's", "worst level", "worst 30 days", "worst block"]
    print(f"\n{title}\n\n| method | {' | '.join([*named, *means])} |")
    print("| --- " * (len(named) + len(means) + 1) + "|")
    for method in dict.fromkeys(["tracker", *methods]):
        figures = np.array([measure(each, METHODS[method](each)) for each in named.values()])
        if method == "tracker":
            tracker = figures[:, 0]
        cells = [
            f"{score:.5g} / {covered:.3f} / {level:.2f}" for score, covered, level, *_ in figures
        ]
        summary = [np.exp(np.log(figures[:, 0] / tracker).mean()), *figures[:, 2:].mean(axis=0)]
        print(
            f"| {' | '.join([method, *cells, *(f'{each:.3f}' for each in summary)])} |", flush=True
        )


def other_seeds(named: dict[str, Stream]) -> None:
    """The fit splits its rows at random, so its seed moves every figure a little."""
    tracker = np.array([measure(each, peers.trackers(each)).score for each in named.values()])
    for seed in range(5):
        figures = np.array([measure(each, adaptive(each, seed), seed) for each in named.values()])
        print(
            f"seed {seed}: score {np.exp(np.log(figures[:, 0] / tracker).mean()):.3f}, coverage "
            f"{figures[:, 1].min():.3f} to {figures[:, 1].max():.3f}, worst level, 30 days and "
            f"block {figures[:, 2:].mean(axis=0).round(4)}"
        )


def delays(title: str, named: dict[str, Stream]) -> None:
    """Prints score / coverage / mean width for each stream, by how late the labels are."""
    print(f"\n{title}\n\n| days late | {' | '.join(named)} |")
    print("| --- " * (len(named) + 1) + "|")
    rows = {f"{days}": (adaptive, days * DAY) for days in (0, 7, 21)} | {"fixed": (fixed, 0)}
    for name, (method, delay) in rows.items():
        cells = []
        for stream in named.values():
            [(lower, upper)] = method(stream._replace(delay=delay))
            figures, width = measure(stream, [(lower, upper)]), np.mean(upper - lower)
            cells.append(f"{figures.score:.5g} / {figures.coverage:.3f} / {width:.4g}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def jumps() -> None:
    """Prints widest / mean width / coverage from the jump on, by how late the labels are."""
    hours_late = 0, 0.5, 6, 30
    print(f"\n| jump | after hours | {' | '.join(f'{hours} h late' for hours in hours_late)} |")
    print("| --- " * (len(hours_late) + 2) + "|")
    for size, hours_before in [(3, 0), (3, 6), (3, 60), (10, 6)]:
        stream = streams.jumping(hours_before, size)
        has_jumped = stream.times >= hours_before * HOUR
        cells = []
        for hours in hours_late:
            [(lower, upper)] = adaptive(stream._replace(delay=int(hours * HOUR)))
            widths = (upper - lower)[has_jumped]
            covered = ((lower <= stream.labels) & (stream.labels <= upper))[has_jumped]
            cells.append(f"{widths.max():.1f} / {widths.mean():.1f} / {covered.mean():.3f}")
        print(f"| {size} | {hours_before} | {' | '.join(cells)} |", flush=True)


def simulations() -> None:
    print("\n| events a day | days | drift | score over fixed | coverage | worst level | CPU s |")
    print("| --- " * 7 + "|")
    cases = [(5, 400, False), (100, 400, False), (100_000, 30, False), (100_000, 30, True)]
    for events, days, drifts in cases:
        stream = streams.simulated(events, days, seed=events, drifts=drifts)
        started = time.process_time()
        bounds = list(adaptive(stream))
        seconds = time.process_time() - started
        own, base = measure(stream, bounds), measure(stream, fixed(stream))
        print(
            f"| {events:,} | {days} | {drifts} | {own.score / base.score:.3f} | {own.coverage:.3f} "
            f"| {own.worst_level:.3f} | {seconds:.1f} |"
        )


def main() -> None:
    cases = ["development", "seeds", "held-out", "late", "delays", "jumps", "hourly", "simulated"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    args = parser.parse_args()
    named = dict(streams.development(args.folder))
    if "development" in args.cases:
        compare("A day's labels come when it ends", named, args.methods)
    if "seeds" in args.cases:
        other_seeds(named)
    if "held-out" in args.cases:
        compare("Held-out streams", dict(streams.held_out(args.folder)), args.methods)
    if "late" in args.cases:
        late = {name: each._replace(delay=7 * DAY) for name, each in named.items()}
        compare("Labels a week late", late, args.methods)
    if "delays" in args.cases:
        delays("Late labels", named)
        delays("Late labels on the held-out streams", dict(streams.held_out(args.folder)))
        delays("Late labels on three more", dict(streams.held_out_from_damping(args.folder)))
    if "jumps" in args.cases:
        jumps()
    if "hourly" in args.cases:
        hourly = {name: each._replace(period=HOUR) for name, each in named.items()}
        compare("Hourly periods", hourly, [each for each in args.methods if each != "refit"])
    if "simulated" in args.cases:
        simulations()


if __name__ == "__main__":
    main()
