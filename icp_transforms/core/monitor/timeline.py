"""Some groups' slices as event time passes: what to report now, and what to forget.

A window *ends*, and is reported. Late counts revise it until it *closes*, `lateness` after its end.
A slice *settles* `lateness` after its own end, and the change detectors then get it. It closes with
the last window that holds it, and is then forgotten. All times are in microseconds.
"""

import time
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from icp_transforms.core.monitor.change_points import ChangeFinder
from icp_transforms.core.monitor.counts.counts import Counts, merge
from icp_transforms.core.monitor.judge import Judge
from icp_transforms.core.monitor.shape import ChangePoint
from icp_transforms.values.keys import positions_by_value
from icp_transforms.values.schedule import Schedule

Entry: TypeAlias = dict[str, Any]  # one change, as plain data; saved state depends on its keys

LONG_AGO = -(2**62)
_ITEM_BYTES = 2000  # about what a record, or a group's detectors, take in memory


class Due(NamedTuple):
    """A window's merged counts, with the revision of each group's report."""

    counts: Counts
    revisions: list[int]


class Added(NamedTuple):
    """What came of `Timeline.add`.

    Attributes:
        too_late: The records whose windows have all closed.
        too_early: Those to give again later: no counts have brought their fit's reference yet.
        ends: When to `advance`: the ends, still to come, of the windows that now have news.
    """

    too_late: Counts
    too_early: Counts
    ends: list[int]


class SavedDetectors(NamedTuple):
    """A group's `ChangeFinder.state()`. It has seen the slices that had settled by `watermark`."""

    state: bytes
    watermark: int


def revision_of(report: Mapping[str, Any]) -> int:
    """A revision that needs no memory of earlier ones: the report's events plus its labels.

    It is above any count of revisions, as each adds a row. So the highest stays the fullest when a
    restarted job cuts the same rows into other revisions.
    """
    return report["events"] + report["labelled"]


def wake_times(schedule: Schedule, lateness: int, start: int) -> set[int]:
    """When the slice at `start` is first reported, when it settles, and when it closes."""
    return {
        schedule.first_end(start),
        schedule.slice_end(start) + lateness,
        schedule.last_end(start) + lateness,
    }


class Timeline:
    """Holds the slices of open windows only, so its size does not grow with the stream.

    Every change is made by applying an `Entry`. So a new timeline that is given the entries from
    `take_changes` or from `snapshot` is the same as this one.

    It keeps three event times, none of which ever goes back, and one by the wall clock:

    - `_watermark`: as far as timers have shown it. Counts of slices closed by then are too late.
    - `_closed_until`: windows closed by then take no more counts. It equals the watermark, except
      while entries of version 1 are applied, which kept a slower one for labels.
    - `_detected_until`: slices settled by then are in the detectors. It trails the watermark while
      there is no judge, and no slice is forgotten until it has passed too.
    - `_restored_at`: when this was last rebuilt from entries. A window that could be reported
      before then may have had revisions that the entries do not show.

    Args:
        schedule: The windows.
        lateness: How long after its end a window takes counts.
        detector: As `ChangeFinder` takes it.
        saved: The detectors of an earlier job, by group.
        reports_open: Whether `report_open` is ever called.
    """

    def __init__(
        self,
        schedule: Schedule,
        lateness: int,
        detector: object,
        saved: Mapping[str, SavedDetectors],
        reports_open: bool,
    ) -> None:
        self._schedule = schedule
        self._lateness = lateness
        self._detector = detector
        self._saved = saved
        self._reports_open = reports_open

        self._watermark = LONG_AGO
        self._closed_until = LONG_AGO
        self._detected_until = LONG_AGO
        self._restored_at = LONG_AGO

        # Slices and windows are known by their start.
        self._slices: dict[int, Counts] = {}
        self._references: dict[str, bytes] = {}  # by fit
        self._finder_states: dict[str, bytes] = {}  # by group
        self._unreported: dict[int, set[str]] = {}  # by window, the groups with counts yet to show
        self._report_counts: dict[int, Counter[str]] = {}  # by window and group
        self._new_entries: list[Entry] = []

    def __len__(self) -> int:
        """How many records, and groups' detectors, it holds."""
        return len(self._finder_states) + sum(len(counts) for counts in self._slices.values())

    @property
    def nbytes(self) -> int:
        return _ITEM_BYTES * len(self)

    def add(self, counts: Counts) -> Added:
        """Takes merged counts, by slice."""
        new_references = {
            fit: data for fit, data in counts.references.items() if fit not in self._references
        }
        if new_references:
            self._record({"references": new_references})

        is_late = self._schedule.last_end(counts.starts) + self._lateness <= self._watermark
        has_reference = np.array([fit in self._references for fit in counts.fits], bool)
        usable = counts.take(has_reference & ~is_late)
        already_waiting = set(self._unreported)
        if len(usable):
            # As `_record`, without decoding what has just been encoded.
            self._new_entries.append({"counts": usable.to_bytes(references=False)})
            self._add_counts(usable)

        newly_waiting = self._unreported.keys() - already_waiting
        ends = [self._schedule.window_end(window) for window in newly_waiting]
        return Added(
            too_late=counts.take(is_late),
            too_early=counts.take(~is_late & ~has_reference),
            ends=[end for end in ends if end > self._watermark],
        )

    def advance(self, now: int, judge: Judge | None) -> tuple[list[Due], list[ChangePoint]]:
        """Moves the watermark to `now`. Gives the windows that end or close, and any change points.

        Change points need the judge. Without one, their slices wait for a later call.
        """
        now = max(self._watermark, now)
        due = self._report(window for window in self._unreported if self._is_due(window, now))

        points = []
        detected_until = self._detected_until
        if judge is not None:
            for start in sorted(self._slices):
                if self._detected_until < self._settles(start) <= now:
                    points += self._detect(start, judge)
            detected_until = now
        self._record({"closed_until": now})
        self._record({"clock": now, "detected_until": detected_until})
        return due, points

    def revise(self) -> list[Due]:
        """The windows that have ended, and have had late counts since their last report."""
        end_of = self._schedule.window_end
        return self._report(each for each in self._unreported if end_of(each) <= self._watermark)

    def report_open(self) -> list[Due]:
        """Every window with counts that no report has shown, even if it has not ended."""
        return self._report(self._unreported)

    def apply(self, entry: Entry) -> None:
        """Rebuilds the timeline, from an entry that an earlier one gave."""
        self._restored_at = time.time_ns() // 1000
        self._apply(entry)

    def take_changes(self) -> list[Entry]:
        """The entries since the last call."""
        entries = self._new_entries
        self._new_entries = []
        return entries

    def snapshot(self) -> list[Entry]:
        """A few entries that stand for all those so far."""
        entries: list[Entry] = [
            {"closed_until": self._closed_until},
            {"clock": self._watermark, "detected_until": self._detected_until},
            {"references": self._references},
        ]
        for counts in self._slices.values():
            entries.append({"counts": counts.to_bytes(references=False)})
        unreported = [(window, list(groups)) for window, groups in self._unreported.items()]
        revisions = [(window, list(made.items())) for window, made in self._report_counts.items()]
        entries.append({"changed": unreported, "revisions": revisions})
        entries.append({"finders": list(self._finder_states.items())})
        return entries

    def _settles(self, slice_start: int) -> int:
        return self._schedule.slice_end(slice_start) + self._lateness

    def _slice_closes(self, slice_start: int) -> int:
        return self._schedule.last_end(slice_start) + self._lateness

    def _window_closes(self, window: int) -> int:
        return self._schedule.window_end(window) + self._lateness

    def _is_due(self, window: int, now: int) -> bool:
        """Whether a step to `now` reports the window's news. Between times, `revise` does."""
        end = self._schedule.window_end(window)
        if end > now:
            return False
        ends_in_this_step = self._watermark < end
        is_first_report = window not in self._report_counts
        return ends_in_this_step or is_first_report or self._window_closes(window) <= now

    def _report(self, windows: Iterable[int]) -> list[Due]:
        """Takes windows with unreported counts, and notes that they have been reported."""
        in_order = sorted(windows)
        due = [self._due(window) for window in in_order]
        if due:
            self._record({"reported": in_order})
        return due

    def _due(self, window: int) -> Due:
        """The window's counts so far, for the groups that have news."""
        end = self._schedule.window_end(window)
        own_slices = (counts for start, counts in self._slices.items() if window <= start < end)
        counts = merge(each.moved(np.full(len(each), window)) for each in own_slices)
        with_news = self._unreported[window]
        counts = counts.take(np.array([group in with_news for group in counts.groups], bool))

        firsts = counts.firsts()
        if self._may_have_lost_revisions(window):
            # As `revision_of` each report.
            revisions = np.add.reduceat(counts.events + counts.labelled, firsts).tolist()
        else:
            made = self._report_counts.get(window, Counter())
            revisions = [made[group] for group in counts.groups[firsts]]
        return Due(counts.with_references(self._references), revisions)

    def _may_have_lost_revisions(self, window: int) -> bool:
        """Those that were made between the last checkpoint and a restart are forgotten."""
        if self._reports_open:
            return window <= self._restored_at
        return self._lateness > 0 and self._schedule.window_end(window) <= self._restored_at

    def _detect(self, start: int, judge: Judge) -> list[ChangePoint]:
        """Gives one settled slice to the detectors of each of its groups."""
        if self._detector is None:
            return []
        counts = self._slices[start].with_references(self._references)
        groups = counts.groups[counts.firsts()]
        points = []
        states = []
        for group, scores in zip(groups, judge.scores(counts).tolist(), strict=True):
            saved = self._saved.get(group)
            if saved and self._settles(start) <= saved.watermark:
                continue  # a replayed slice, which the saved detectors have seen
            finder = self._finder(group)
            points += finder.update(start, scores)
            states.append((group, finder.state()))
        self._record({"finders": states})
        return points

    def _finder(self, group: str) -> ChangeFinder:
        if group in self._finder_states:
            return ChangeFinder.restore(group or None, self._finder_states[group])
        if group in self._saved:
            return ChangeFinder.restore(group or None, self._saved[group].state)
        return ChangeFinder(group or None, self._detector)

    def _record(self, entry: Entry) -> None:
        self._apply(entry)
        self._new_entries.append(entry)

    def _apply(self, entry: Entry) -> None:
        match entry:
            case {"references": references}:
                self._references |= references
            case {"counts": data}:
                self._add_counts(Counts.from_bytes(data))
            case {"reported": windows}:
                for window in windows:
                    groups = self._unreported.pop(window)
                    self._report_counts.setdefault(window, Counter()).update(groups)
            case {"finders": states}:
                self._finder_states.update(states)
            case {"closed_until": until} | {"label_clock": until}:  # the second in version 1
                self._closed_until = until
            case {"clock": watermark, "detected_until": detected_until}:
                self._watermark = watermark
                self._detected_until = detected_until
                self._forget_closed()
            case {"changed": unreported, "revisions": revisions}:
                self._unreported = {window: set(groups) for window, groups in unreported}
                self._report_counts = {window: Counter(dict(made)) for window, made in revisions}

    def _add_counts(self, counts: Counts) -> None:
        for start, records in positions_by_value(counts.starts):
            new = counts.take(records)
            groups = set(new.groups.tolist())
            for window in self._schedule.windows_over(start):
                if self._window_closes(window) > self._closed_until:
                    self._unreported.setdefault(window, set()).update(groups)
            earlier = self._slices.get(start)
            self._slices[start] = new if earlier is None else merge([earlier, new])

    def _forget_closed(self) -> None:
        until = min(self._closed_until, self._detected_until)
        self._report_counts = {
            window: made
            for window, made in self._report_counts.items()
            if self._window_closes(window) > until
        }
        closed = [start for start in self._slices if self._slice_closes(start) <= until]
        if not closed:
            return
        for start in closed:
            del self._slices[start]
        used = {fit for counts in self._slices.values() for fit in counts.fits.tolist()}
        self._references = {fit: data for fit, data in self._references.items() if fit in used}
