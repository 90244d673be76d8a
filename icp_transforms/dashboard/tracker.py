"""Every group's health now, worked out again only from the first window that changed."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from icp_transforms.core.monitor.incidents.health import GroupHealth
from icp_transforms.core.monitor.incidents.log import IncidentLog, Ruling, by_time, time_of
from icp_transforms.core.monitor.report_times import epoch_seconds, parse_time
from icp_transforms.core.monitor.shape import ChangePoint, Report
from icp_transforms.dashboard.store import END_OF_TIME, Edit, Origin, ReportStore

# More checkpoints take more memory. A revision that is older than them all replays every report.
_WINDOWS_A_CHECKPOINT = 16
_CHECKPOINTS = 12


class _Severity(NamedTuple):
    """Groups are compared by these, one after the other."""

    has_incident: bool
    lost_coverage: float
    evidence: int  # in whole quarters, so that the order does not change with every window
    alerted_share: float  # of all its windows


class _Details(NamedTuple):
    """What a group's health does not hold."""

    level_coverage: dict[int, float | None]  # by level, in the newest window with labels
    change_times: dict[str, float]  # by signal, of its newest change point, in epoch seconds


@dataclass(frozen=True)
class GroupStatus:
    """What the page's overview and the metrics show of one group."""

    health: GroupHealth
    details: _Details

    def severity(self) -> _Severity:
        health = self.health
        return _Severity(
            has_incident=bool(health.incidents),
            lost_coverage=max((each.totals.shortfall for each in health.incidents), default=0),
            evidence=int(4 * max(health.detector.progress().values(), default=0)),
            alerted_share=health.totals.alerted / health.totals.windows,
        )


class Status(NamedTuple):
    """Of all the reports at one moment. Later ones do not change it."""

    log: IncidentLog
    groups: list[GroupStatus]  # the worst first, and by name among equals


class HealthTracker:
    """Takes records in any order, and gives them up again by the file that they came from.

    `IncidentLog` needs its reports in order, so they are stored and replayed. Each checkpoint is
    the log after all the windows that end by some time, and no others.
    """

    def __init__(self) -> None:
        self._store = ReportStore()
        self._log = IncidentLog()
        self._checkpoints: deque[IncidentLog] = deque(maxlen=_CHECKPOINTS)  # the oldest first
        self._since_checkpoint = 0  # windows of time, in the log
        self._rulings: dict[tuple[str, str], Ruling] = {}  # by `time_of` their windows
        self._stale_from = END_OF_TIME  # the earliest `Edit` that the log lacks
        self._details: dict[str, _Details] = {}  # by the name of each group that has had no edit

    def close(self) -> None:
        self._store.close()

    def add(self, records: Iterable[Report | ChangePoint], origin: Origin) -> None:
        for record in records:
            self._mark_stale(self._store.add(record, origin))

    def drop(self, origin: Origin) -> None:
        for edit in self._store.drop(origin):
            self._mark_stale(edit)

    def status(self) -> Status:
        if self._stale_from < END_OF_TIME:
            self._log = self._replay()
            self._stale_from = END_OF_TIME
        groups = []
        for name, health in sorted(self._log.groups.items()):
            if name not in self._details:
                self._details[name] = self._details_of(name, health)
            groups.append(GroupStatus(health, self._details[name]))
        return Status(self._log, sorted(groups, key=GroupStatus.severity, reverse=True))

    def history(self, group: str | None) -> Iterator[GroupHealth]:
        """The group's health after each of its windows, as of the last `status`.

        It is one object, which changes from one to the next.
        """
        health = None
        for window in self._store.windows_of(group or ""):
            health = health or GroupHealth.before(window.report)
            company, bars = self._rulings[time_of(window)]
            health.decide(health.add(window, company), bars)
            yield health

    def reports(self, group: str | None, most: int) -> list[Report]:
        """The group's newest reports, oldest first."""
        reports = list(islice(self._store.newest_first(group or ""), most))
        reports.reverse()
        return reports

    def change_points(self, group: str | None, since: str) -> list[ChangePoint]:
        """Those from a report's time on, oldest first."""
        return list(self._store.change_points(group or "", epoch_seconds(since)))

    def _mark_stale(self, edit: Edit) -> None:
        self._stale_from = min(self._stale_from, edit.window_end)
        self._details.pop(edit.group, None)

    def _replay(self) -> IncidentLog:
        """From the last log if only later windows are new, or else from a checkpoint that holds."""
        checkpoints = self._checkpoints
        start = self._log
        if _end_of(start) >= self._stale_from:
            while checkpoints and _end_of(checkpoints[-1]) >= self._stale_from:
                checkpoints.pop()
            start = checkpoints[-1] if checkpoints else IncidentLog()
            self._since_checkpoint = 0

        log = start.copy()
        for windows in by_time(self._store.windows_after(_end_of(log))):
            # Windows of different lengths can end together, and a checkpoint must not part them.
            ends_later = parse_time(windows[0].report["window_end"]) != log.end
            if self._since_checkpoint >= _WINDOWS_A_CHECKPOINT and ends_later:
                checkpoints.append(log.copy())
                self._since_checkpoint = 0
            self._rulings[time_of(windows[0])] = log.add(windows)
            self._since_checkpoint += 1
        return log

    def _details_of(self, group: str, health: GroupHealth) -> _Details:
        level_coverage = {}
        if health.newest_labelled is not None:
            end = epoch_seconds(health.newest_labelled["window_end"])
            report = next(self._store.newest_first(group, until=end))
            level_coverage = {level["level"]: level["coverage"] for level in report["levels"]}
        points = self._store.change_points(group)
        change_times = {point["signal"]: epoch_seconds(point["time"]) for point in points}
        return _Details(level_coverage, change_times)


def _end_of(log: IncidentLog) -> float:
    return -END_OF_TIME if log.end is None else log.end.timestamp()
