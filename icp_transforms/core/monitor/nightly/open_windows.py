"""The windows that a later run may still revise, and what the closed ones added up to.

Each run reports every open window again, and follows them from the closed ones' incidents and
change detectors. So the result does not depend on how the rows were split into runs.

A slice closes once the *clock* is a horizon past the end of its windows, and past the run that
first brought it. So a long stretch can be given region by region. A run's own time is the median
of its new events' times, and the clock is the earliest of the last three runs'. So neither a few
mistyped dates nor a whole misdated run can close anything. All times are in microseconds.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from icp_transforms.core.monitor.change_points import ChangeFinder, scores_by_group
from icp_transforms.core.monitor.counts.counts import NO_COUNTS, Counts, merge
from icp_transforms.core.monitor.counts.windows import Block
from icp_transforms.core.monitor.incidents.log import IncidentLog, by_time
from icp_transforms.core.monitor.incidents.observing import Window
from icp_transforms.core.monitor.judge import Judge
from icp_transforms.core.monitor.report_times import epoch_microseconds
from icp_transforms.core.monitor.shape import ChangePoint, Report
from icp_transforms.core.monitor.timeline import LONG_AGO
from icp_transforms.values.schedule import Schedule

_RUNS_OF_THE_CLOCK = 3
_MOST_ENDED = 1000  # incidents that are remembered, the latest


class Revision(NamedTuple):
    number: int
    rows: int  # the events and the labels that it had


@dataclass
class Progress:
    """How far the runs have come.

    It is stored as JSON, with all that its log holds. So saved states depend on the names of those
    dataclasses' fields, and on the order of the named tuples'.

    Attributes:
        closed_until: Earlier slices take no more rows, and windows that end by then are final.
        run_times: Those of the last few runs that brought new events.
        arrivals: By the start of each open slice, the clock after the run that first brought it.
        revisions: By the start of each open window, and by group.
        log: Of the final windows.
    """

    closed_until: int = LONG_AGO
    run_times: list[int] = field(default_factory=list)
    arrivals: dict[int, int] = field(default_factory=dict)
    revisions: dict[int, dict[str, Revision]] = field(default_factory=dict)
    log: IncidentLog = field(default_factory=IncidentLog)

    @property
    def clock(self) -> int:
        return min(self.run_times, default=LONG_AGO)


@dataclass
class OpenWindows:
    """A run calls `add`, takes all of `reports`, and then calls `change_points` and `close`.

    Attributes:
        counts: Merged, of the slices that are in any open window.
        finders: By group, the `ChangeFinder.state()` after the closed slices.
    """

    schedule: Schedule
    progress: Progress = field(default_factory=Progress)
    counts: Counts = NO_COUNTS
    finders: dict[str, bytes] = field(default_factory=dict)

    def add(self, counts: Counts, run_time: int | None) -> None:
        """Takes a run's new rows, by slice. It has no time if none of them is an event."""
        progress = self.progress
        if run_time is not None:
            progress.run_times = [*progress.run_times, run_time][-_RUNS_OF_THE_CLOCK:]
        for start in np.unique(counts.starts).tolist():
            progress.arrivals.setdefault(start, progress.clock)
        self.counts = merge([self.counts, counts])

    def reports(self, judge: Judge) -> Iterator[Report]:
        """Of every open window, in order. One whose rows have changed gets its next revision."""
        for windows in Block(self.counts).windows(self.schedule):
            is_open = self.schedule.window_end(windows.starts) > self.progress.closed_until
            if is_open.any():
                open_windows = windows.take(is_open)
                yield from judge.reports(open_windows, self._revise(open_windows))

    def change_points(self, judge: Judge) -> list[ChangePoint]:
        """Those of the open slices."""
        points, _ = self._find_changes(judge, until=-LONG_AGO)
        return points

    def close(self, judge: Judge, horizon: int) -> None:
        """Makes final what lies behind the horizon, and forgets its counts."""
        progress = self.progress
        until = self._closing_time(horizon)
        if until == progress.closed_until:
            return
        for windows in by_time(self._windows_that_end_by(until, judge)):
            progress.log.add(windows)
        progress.log.ended = progress.log.ended[-_MOST_ENDED:]
        _, finders = self._find_changes(judge, until)
        self.finders |= finders

        progress.closed_until = until
        progress.arrivals = {at: run for at, run in progress.arrivals.items() if at >= until}
        progress.revisions = {
            start: by_group
            for start, by_group in progress.revisions.items()
            if self.schedule.window_end(start) > until
        }
        self.counts = self.counts.take(self.schedule.last_end(self.counts.starts) > until)

    def _closing_time(self, horizon: int) -> int:
        """The end of the last slice that has expired, with all those before it."""
        until = self.progress.closed_until
        for start, arrival in sorted(self.progress.arrivals.items()):
            if max(self.schedule.last_end(start), arrival) + horizon >= self.progress.clock:
                break
            until = int(self.schedule.slice_end(start))
        return until

    def _windows_that_end_by(self, until: int, judge: Judge) -> Iterator[Window]:
        for report in self.reports(judge):
            if epoch_microseconds(report["window_end"]) > until:
                return
            yield Window.of(report)

    def _revise(self, windows: Counts) -> list[int]:
        """The revision of each window and group."""
        firsts = windows.firsts()
        rows = np.add.reduceat(windows.events + windows.labelled, firsts).tolist()
        starts = windows.starts[firsts].tolist()
        numbers = []
        for start, group, own_rows in zip(starts, windows.groups[firsts], rows, strict=True):
            by_group = self.progress.revisions.setdefault(start, {})
            last = by_group.setdefault(group, Revision(0, own_rows))
            if last.rows != own_rows:
                by_group[group] = Revision(last.number + 1, own_rows)
            numbers.append(by_group[group].number)
        return numbers

    def _find_changes(self, judge: Judge, until: int) -> tuple[list[ChangePoint], dict[str, bytes]]:
        """In the open slices before a time. Gives the detectors' states after them too."""
        starts = self.counts.starts
        slices = self.counts.take((self.progress.closed_until <= starts) & (starts < until))
        points = []
        states = {}
        for group, (own_starts, scores) in scores_by_group(slices, judge.scores(slices)):
            if group in self.finders:
                finder = ChangeFinder.restore(group or None, self.finders[group])
            else:
                finder = ChangeFinder(group or None, "default")
            for start, row in sorted(zip(own_starts.tolist(), scores.tolist(), strict=True)):
                points += finder.update(start, row)
            states[group] = finder.state()
        return points, states
