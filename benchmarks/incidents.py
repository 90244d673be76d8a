"""How soon a lasting fault becomes an incident, and how often a healthy stream has one.

The trial is in `lasting_faults.py`. One peer is a rule that alarms while the last 14 days cover
under 80%. The other is NannyML, which needs an environment of its own:

    python -m venv /tmp/nannyml && /tmp/nannyml/bin/pip install nannyml==0.13.1 statsmodels
    python benchmarks/incidents.py --only nannyml --nannyml /tmp/nannyml/bin/python

Its usage logging is turned off for the run.
"""

import argparse
import json
import os
import subprocess
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from lasting_faults import FAULT_DAY, STREAMS, Rows, dealt, load, whole, with_faults

from icp_transforms import Calibrator, CoverageMonitor
from icp_transforms.core.monitor.incidents.log import IncidentLog, by_time
from icp_transforms.core.monitor.incidents.observing import Window
from icp_transforms.core.monitor.shape import Report
from icp_transforms.dashboard.status import headline

HARMFUL_COVERAGE = 0.8
RULE_DAYS = 14
FAULT_DAYS = 30


class Run(NamedTuple):
    """One copy of a deal's events. `kind` is "days", "weeks" or "fault"."""

    kind: str
    known: Rows
    events: Rows
    calibrator: Calibrator


def runs(args: argparse.Namespace) -> Iterator[Run]:
    """Each deal healthy, and each deal of weeks with every fault that is harmful."""
    for name in args.streams:
        rows = whole(args.data, name)
        for seed in range(args.seed, args.seed + args.deals):
            for kind, block_days in (("days", 1), ("weeks", 7)):
                known, events = dealt(rows, seed, block_days)
                calibrator = Calibrator.fit(known.predictions, known.labels, center="smooth")
                yield Run(kind, known, events, calibrator)
            for faulty in with_faults(known, events.take(events.days < FAULT_DAY + FAULT_DAYS)):
                if covered(calibrator, faulty)[faulty.days >= FAULT_DAY].mean() < HARMFUL_COVERAGE:
                    yield Run("fault", known, faulty, calibrator)


def covered(calibrator: Calibrator, rows: Rows) -> np.ndarray:
    served = calibrator.predict(rows.predictions)
    return (served.lower <= rows.labels) & (rows.labels <= served.upper)


def rolling_coverage(calibrator: Calibrator, rows: Rows, days: int) -> np.ndarray:
    """At the end of each day that has rows; NaN until so many have passed."""
    _, day_of_row = np.unique(rows.days, return_inverse=True)
    hits = np.convolve(np.bincount(day_of_row, covered(calibrator, rows)), np.ones(days), "valid")
    labels = np.convolve(np.bincount(day_of_row), np.ones(days), "valid")
    return np.append(np.full(days - 1, np.nan), hits / labels)


def reports_of(calibrator: Calibrator, events: pa.Table, baseline: pa.Table | None) -> list[Report]:
    monitor = CoverageMonitor(calibrator, window="1d", baseline=baseline, change_detector=None)
    monitor.update(events)
    return monitor.reports()


def follow(reports: list[Report]) -> tuple[IncidentLog, np.ndarray]:
    """The log, and for each day whether the headline is red at its end."""
    log = IncidentLog()
    is_red = []
    for windows in by_time(map(Window.of, reports)):
        log.add(windows)
        is_red.append(bool(log.standing()))
    return log, np.array(is_red)


class Figures:
    """By monitor. A fault counts as found if the monitor is raised on any of its first days."""

    def __init__(self) -> None:
        self._found: dict[str, list[list[bool]]] = defaultdict(list)
        self._healthy: dict[tuple[str, str], list[list[int]]] = defaultdict(list)

    def add(self, monitor: str, kind: str, raised: np.ndarray, count: int | None = None) -> None:
        """`count` is its incidents. Without it, each run of raised days is one."""
        if kind == "fault":
            during = raised[FAULT_DAY:]
            self._found[monitor].append([during[:FAULT_DAYS].any(), during[:RULE_DAYS].any()])
            return
        if count is None:
            count = int((np.diff(raised.astype(int), prepend=0) > 0).sum())
        self._healthy[monitor, kind].append([count, int(raised.sum()), len(raised)])

    def show(self) -> None:
        for monitor, found in self._found.items():
            in_30, in_14 = np.mean(found, axis=0)
            parts = [f"of {len(found)} harmful faults {in_30:.0%} in 30 days, {in_14:.0%} in 14"]
            for kind in ("days", "weeks"):
                count, raised, days = np.sum(self._healthy[monitor, kind], axis=0)
                false = f"{365 * count / days:.2f} false a year, {raised / days:.1%} of days"
                parts.append(f"{kind} dealt {false}")
            print(f"{monitor}: {'; '.join(parts)}", flush=True)


def trial(args: argparse.Namespace) -> None:
    figures = Figures()
    for kind, known, events, calibrator in runs(args):
        for name, baseline in (("with a baseline", known.table()), ("without", None)):
            reports = reports_of(calibrator, events.table(), baseline)
            log, is_red = follow(reports)
            figures.add(f"incidents {name}", kind, is_red, count=len(log.incidents()))
            if baseline:
                figures.add("any alert", kind, np.array([bool(r["alerts"]) for r in reports]))
        is_low = rolling_coverage(calibrator, events, RULE_DAYS) < HARMFUL_COVERAGE
        figures.add("14-day rule", kind, is_low)
    figures.show()


def nannyml(args: argparse.Namespace) -> None:
    if args.nannyml is None:
        print("Left out, since no --nannyml was given: NannyML")
        return
    figures = Figures()
    with subprocess.Popen(
        [args.nannyml, Path(__file__).with_name("nannyml_peer.py")],
        env=os.environ | {"NML_DISABLE_USAGE_LOGGING": "1", "PYTHONPATH": ""},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as peer:
        for kind, known, events, _ in runs(args):
            sides = [[column.tolist() for column in rows] for rows in (known, events)]
            print(json.dumps(sides), file=peer.stdin, flush=True)
            alarms = np.array(json.loads(peer.stdout.readline()))
            figures.add("NannyML", kind, alarms)
            figures.add("NannyML, two days running", kind, alarms & np.append(False, alarms[:-1]))
    figures.show()


def true_order(args: argparse.Namespace) -> None:
    for name in args.streams:
        known, events = load(args.data, name)
        calibrator = Calibrator.fit(known.predictions, known.labels, center="smooth")
        log, is_red = follow(reports_of(calibrator, events.table(), known.table()))
        is_low = rolling_coverage(calibrator, events, FAULT_DAYS) < HARMFUL_COVERAGE
        print(
            f"{name}, true order: {len(log.incidents())} incidents, on {is_red.mean():.0%} of days "
            f"and on {(is_red & is_low).sum()} of the {is_low.sum()} whose last 30 cover under 80%"
            f"\n  {headline(log).text}"
        )


def many_groups(args: argparse.Namespace) -> None:
    """Each group is a stream's days, dealt in its own way. Then all lose a little, from day 20."""
    streams = [whole(args.data, name) for name in args.streams]
    deals = [dealt(streams[n % len(streams)], args.seed + n, 1) for n in range(args.groups)]

    def joined(parts: list[Rows]) -> pa.Table:
        tables = [part.table() for part in parts]
        return pa.concat_tables(
            table.append_column("group", [np.full(len(table), number)])
            for number, table in enumerate(tables)
        )

    known = joined([known for known, _ in deals])
    calibrator = Calibrator.fit(
        known["prediction"], known["label"], groups=known["group"], center="smooth"
    )
    for growth in (0, 0.2):
        parts = []
        for _, events in deals:
            residuals = (events.labels - events.predictions) * (events.days >= FAULT_DAY)
            grown = events._replace(labels=events.labels + growth * residuals)
            parts.append(grown.take(events.days < args.days))
        for name, baseline in (("with a baseline", known), ("without", None)):
            log, is_red = follow(reports_of(calibrator, joined(parts), baseline))
            first = f"from day {is_red.argmax()}" if is_red.any() else "never"
            print(
                f"{args.groups} groups {name}, residuals grown by {growth:.0%}: rolling coverage "
                f"{log.rolling().coverage:.1%}, red on {is_red.mean():.1%} of days, {first}",
                flush=True,
            )


def main() -> None:
    cases = {case.__name__: case for case in (trial, nannyml, true_order, many_groups)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--deals", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0, help="that of the first deal")
    parser.add_argument("--streams", nargs="+", choices=STREAMS, default=list(STREAMS))
    parser.add_argument("--groups", type=int, default=200)
    parser.add_argument("--days", type=int, default=365, help="the most for which groups are run")
    parser.add_argument("--nannyml", metavar="PYTHON", help="of an environment that has NannyML")
    parser.add_argument("--only", nargs="+", choices=cases, default=list(cases))
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # of fits, which are not the subject here
    for name in args.only:
        cases[name](args)


if __name__ == "__main__":
    main()
