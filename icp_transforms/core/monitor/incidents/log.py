"""Every group's health, one window of time after another, and the incidents so far.

Among many groups, some score high by chance. So with G groups, the k highest scores of a check
stand only if each reaches `patience * G / k`: the e-BH procedure (Wang and Ramdas, 2022). And a
loss that is too small to show in any one group is looked for in all their labels together.
"""

import copy
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import groupby
from typing import NamedTuple, Self

from icp_transforms.core.monitor.checks.undercoverage import Undercoverage
from icp_transforms.core.monitor.incidents.correlation import correlation_warning, doubts_of
from icp_transforms.core.monitor.incidents.detector import Detector, Incident
from icp_transforms.core.monitor.incidents.health import GroupHealth, step_after
from icp_transforms.core.monitor.incidents.observing import (
    ALL_GROUPS,
    Company,
    Misses,
    Window,
    misses_by_band,
    observe_misses,
)
from icp_transforms.core.monitor.incidents.scope import ScopeSums
from icp_transforms.core.monitor.incidents.totals import Totals
from icp_transforms.core.monitor.report_times import parse_time
from icp_transforms.core.monitor.shape import Report
from icp_transforms.options.monitor import USUAL_PATIENCE

_MOST_WARNINGS = 3


class Ruling(NamedTuple):
    """What all groups together settled in one window. With it, one group can be replayed alone."""

    company: Company
    bars: dict[str, float]  # by check that has any evidence


@dataclass
class IncidentLog:
    """Takes the windows of one time together, and the times in order.

    Attributes:
        groups: By name, "" for none.
        shared: Follows the labels of all groups together, if there are several.
        shared_totals: Of the windows that it has seen.
        end: That of the newest window.
        ended: The incidents that have, in that order.
    """

    groups: dict[str, GroupHealth] = field(default_factory=dict)
    shared: Detector = field(default_factory=lambda: Detector(None, is_shared=True))
    shared_totals: Totals = Totals()  # noqa: RUF009
    end: datetime | None = None
    ended: tuple[Incident, ...] = ()

    @classmethod
    def of(cls, reports: Iterable[Report]) -> Self:
        """From reports in time order, one revision of each."""
        log = cls()
        for windows in by_time(map(Window.of, reports)):
            log.add(windows)
        return log

    def copy(self) -> Self:
        """A checkpoint: what is added to one leaves the other as it was."""
        twin = copy.copy(self)
        twin.groups = {name: health.copy() for name, health in self.groups.items()}
        twin.shared = self.shared.copy()
        return twin

    def add(self, windows: Sequence[Window]) -> Ruling:
        """Takes at least one window, each of another group, and all of the same time."""
        reports = [window.report for window in windows]
        for report in reports:
            if (report["group"] or "") not in self.groups:
                self.groups[report["group"] or ""] = GroupHealth.before(report)
        present = [self.groups[report["group"] or ""] for report in reports]
        doubts = doubts_of([health.correlation for health in present], reports)
        company = Company(len(self.groups), doubts)
        patience = reports[0].get("patience") or USUAL_PATIENCE

        steps = [health.add(each, company) for health, each in zip(present, windows, strict=True)]
        bars = _bars([health.detector for health in present], company.groups, patience)
        ended = []
        for health, step in zip(present, steps, strict=True):
            ended += health.decide(step, bars)
        if company.groups > 1:
            ended += self._add_together(windows, patience)
        self.end = steps[0].end
        if ended:
            self.ended += tuple(ended)
        return Ruling(company, bars)

    def totals(self) -> Totals:
        """Of all groups together."""
        return Totals().plus(*(health.totals for health in self.groups.values()))

    def rolling(self) -> ScopeSums:
        """Of each group's recent windows with labels, added up."""
        total = ScopeSums()
        for health in self.groups.values():
            total = total.plus(health.detector.rolling())
        return total

    def standing(self) -> list[Incident]:
        """The worst first."""
        incidents = [each for name in sorted(self.groups) for each in self.groups[name].incidents]
        incidents += self.shared.incidents
        return sorted(incidents, key=lambda each: (each.priority, -each.totals.shortfall))

    def incidents(self) -> list[Incident]:
        """All of them, by when they were raised and then by group."""
        incidents = [*self.ended, *self.standing()]
        return sorted(incidents, key=lambda each: (each.raised, each.group or "", each.priority))

    def warnings(self) -> list[str]:
        """What the intervals leave out, and why the stated false-alarm rate may not hold."""
        groups = [self.groups[name] for name in sorted(self.groups)]
        texts = [
            self.totals().positives_warning(),
            correlation_warning(health.correlation for health in groups),
        ]
        for health in groups:
            texts += health.newest.get("warnings") or ()
        distinct = [text for text in dict.fromkeys(texts) if text]
        return distinct[:_MOST_WARNINGS]

    def _add_together(self, windows: Sequence[Window], patience: int) -> list[Incident]:
        """A group's own incident must not raise a shared one, so its labels wait for that."""
        first = windows[0].report
        if not self.shared.incidents:
            windows = [each for each in windows if not self._misses_labels(each.report["group"])]
        total = Misses(0, 0, 0, 0)
        for window in windows:
            if misses := misses_by_band(window._replace(bands=[])):
                total = total.plus(misses[None])
        own = Totals().plus(*(Totals.of(window.report) for window in windows))
        last_end = self.end or parse_time(first["window_start"])
        step = step_after(last_end, first, self.shared_totals, own._replace(windows=1))
        if not total.labels or step.fresh_share <= 0:
            return []

        self.shared_totals = step.after
        loss = first.get("tolerated_loss")
        observed = observe_misses(total, is_band=False, tolerated_loss=loss, groups=1)
        self.shared.add_labels(step, observed, ALL_GROUPS)
        return self.shared.decide(step, {Undercoverage.name: patience})

    def _misses_labels(self, group: str | None) -> bool:
        health = self.groups[group or ""]
        return any(incident.totals.shortfall for incident in health.incidents)


def by_time(windows: Iterable[Window]) -> Iterator[list[Window]]:
    """Puts together the neighbours that are of the same time."""
    for _, same_time in groupby(windows, key=time_of):
        yield list(same_time)


def time_of(window: Window) -> tuple[str, str]:
    return window.report["window_start"], window.report["window_end"]


def _bars(detectors: Sequence[Detector], groups: int, patience: int) -> dict[str, float]:
    """By check, the score that e-BH asks for."""
    scores_of: dict[str, list[float]] = defaultdict(list)
    for detector in detectors:
        for check, score in detector.scores().items():
            scores_of[check].append(score)
    bars = {}
    for check, scores in scores_of.items():
        ranked = enumerate(sorted(scores, reverse=True), start=1)
        passing = [k for k, score in ranked if score >= patience * groups / k]
        bars[check] = patience * groups / max(passing, default=1)
    return bars
