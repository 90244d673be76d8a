"""One group's slices as event time passes: what to report now, and what to forget."""

import numpy as np

from icp_transforms.monitoring.change_points import ChangeFinder
from icp_transforms.monitoring.counts import Counts, merge
from icp_transforms.monitoring.judge import Judge
from icp_transforms.monitoring.schedule import Schedule
from icp_transforms.monitoring.shape import ChangePoint


class Timeline:
    """Holds the slices of open windows only, so its size does not grow with the stream.

    A window is due at its end, and again after each late slice until `lateness` has passed too.
    """

    def __init__(self, schedule: Schedule, lateness: int, changes: ChangeFinder) -> None:
        self._schedule = schedule
        self._lateness = lateness
        self._changes = changes
        self._clock = float("-inf")
        self._slices: dict[int, Counts] = {}
        self._unsettled: set[int] = set()  # slices that the change detectors have yet to see
        self._changed: set[int] = set()  # windows with counts that no report has shown
        self._revisions: dict[int, int] = {}

    def is_too_late(self, start: int) -> bool:
        return self._schedule.last_end(start) + self._lateness <= self._clock

    def add(self, start: int, counts: Counts) -> set[int]:
        """Take a slice's counts, and return the new times at which `advance` has work to do."""
        schedule, times = self._schedule, set()
        if start not in self._slices:
            times.add(schedule.last_end(start) + self._lateness)
            if (settled := start + schedule.slice + self._lateness) > self._clock:
                self._unsettled.add(start)
                times.add(settled)
        self._slices[start] = (
            merge([self._slices[start], counts]) if start in self._slices else counts
        )
        for window in schedule.windows_over(start):
            if window not in self._changed and not self._is_closed(window):
                self._changed.add(window)
                times.add(window + schedule.window)
        return times

    def advance(
        self, now: int, judge: Judge
    ) -> tuple[list[tuple[Counts, list[int]]], list[ChangePoint]]:
        """The windows that are due, as (counts, revisions), and any change points."""
        schedule = self._schedule
        self._clock = max(self._clock, now)
        due = []
        for window in sorted(w for w in self._changed if w + schedule.window <= self._clock):
            self._changed.remove(window)
            self._revisions[window] = self._revisions.get(window, -1) + 1
            held = (c for s, c in self._slices.items() if window <= s < window + schedule.window)
            counts = merge(each.moved(np.full(len(each), window)) for each in held)
            due.append((counts, [self._revisions[window]]))

        found = []
        last_settled = self._clock - self._lateness - schedule.slice
        for start in sorted(start for start in self._unsettled if start <= last_settled):
            self._unsettled.remove(start)
            found += self._changes.update(start, judge.scores(self._slices[start])[0].tolist())

        self._slices = {s: counts for s, counts in self._slices.items() if not self.is_too_late(s)}
        self._revisions = {w: n for w, n in self._revisions.items() if not self._is_closed(w)}
        return due, found

    def _is_closed(self, window: int) -> bool:
        return window + self._schedule.window + self._lateness <= self._clock
