"""Tells the scopes that stand as incidents.

One fault sets off several checks. So a check that stands while a worse one's incident does is part
of that incident, and a worse check takes over the incident of a lesser one that saw it first.
"""

import copy
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple, Self

from icp_transforms.core.monitor.checks import CHECKS
from icp_transforms.core.monitor.checks.bias import Bias
from icp_transforms.core.monitor.checks.level_undercoverage import LevelUndercoverage
from icp_transforms.core.monitor.checks.undercoverage import Undercoverage
from icp_transforms.core.monitor.incidents.observing import ALERTS, ONE_BAND, Band
from icp_transforms.core.monitor.incidents.scope import (
    Betting,
    Milestone,
    Observed,
    Scope,
    ScopeSums,
    Step,
)
from icp_transforms.core.monitor.incidents.totals import Totals

_CHECK_ORDER = {name: position for position, name in enumerate(CHECKS)}
_ALL_LABELS = "labels"  # the name of that scope. The others are "band 0" and "bias alerts".


class BandLoss(NamedTuple):
    """The band that lost most in an incident."""

    low: float | None
    high: float | None
    tally: ScopeSums


class FaultSpan(NamedTuple):
    """From where a fault seems to have begun to where it was last seen."""

    onset: Milestone
    peak: Milestone


class Incident(NamedTuple):
    """A fault that lasted. Its figures reach from its onset to its peak."""

    check: str
    group: str | None
    is_shared: bool  # whether it was found in all groups together
    onset: Milestone
    peak: Milestone
    raised: datetime
    ended: datetime | None = None
    is_recovering: bool = False
    band: BandLoss | None = None
    also: tuple[str, ...] = ()  # the lesser checks that it has stood for
    inputs: str = ""  # the last message on watched inputs in its time
    is_adaptive: bool = False

    @property
    def start(self) -> datetime:
        return self.onset.time

    @property
    def totals(self) -> Totals:
        return self.peak.totals.minus(self.onset.totals)

    @property
    def coverage(self) -> float | None:
        return self.band.tally.coverage if self.band else self.totals.coverage

    @property
    def priority(self) -> int:
        return _priority(self.check, self.peak.totals)


@dataclass
class Detector:
    """The scopes and the standing incidents of one group, or of all groups together.

    Attributes:
        scopes: By name.
        bands: The newest that each band's scope saw, by that name.
        bars: By check, the score at which a scope stood in the newest window.
        incidents: Those that stand, the worst first.
    """

    group: str | None
    is_shared: bool = False
    scopes: dict[str, Scope] = field(default_factory=dict)
    bands: dict[str, Band] = field(default_factory=dict)
    bars: dict[str, float] = field(default_factory=dict)
    incidents: tuple[Incident, ...] = ()

    def copy(self) -> Self:
        """A checkpoint: what is added to one leaves the other as it was."""
        twin = copy.copy(self)
        twin.scopes = {name: copy.copy(scope) for name, scope in self.scopes.items()}
        twin.bands = dict(self.bands)
        return twin

    def add_labels(self, step: Step, observed: Observed, betting: Betting) -> None:
        self._scope(_ALL_LABELS, Undercoverage.name, betting).add(step, observed)

    def add_band(self, step: Step, observed: Observed, band: Band) -> None:
        name = f"band {band.number}"
        self.bands[name] = band
        self._scope(name, LevelUndercoverage.name, ONE_BAND).add(step, observed)

    def add_verdict(self, step: Step, observed: Observed, check: str) -> None:
        scope = self._scope(f"{check} alerts", check, ALERTS)
        if observed.bad or not scope.is_idle:  # Most windows pass, and then nothing would change.
            scope.add(step, observed)

    def rolling(self) -> ScopeSums:
        """Of all the labels of the recent windows."""
        scope = self.scopes.get(_ALL_LABELS)
        return scope.rolling() if scope else ScopeSums()

    def rolling_by_band(self) -> dict[int, ScopeSums]:
        return {band.number: self.scopes[name].rolling() for name, band in self.bands.items()}

    def scores(self) -> dict[str, float]:
        """By check, the highest of its scopes that have any. One that stands has infinity."""
        scores: dict[str, float] = {}
        for scope in self.scopes.values():
            if not scope.is_idle:
                score = float("inf") if scope.fault else scope.score
                scores[scope.check] = max(score, scores.get(scope.check, 0))
        return scores

    def progress(self) -> dict[str, float]:
        """By check, how far the evidence has come towards an incident, from 0 to 1."""
        found: dict[str, float] = {}
        for scope in self.scopes.values():
            progress = 0.0 if scope.is_idle else scope.progress(self.bars[scope.check])
            found[scope.check] = max(progress, found.get(scope.check, 0))
        return found

    def spans(self) -> dict[str, FaultSpan]:
        """By check that stands."""
        return {check: _span(scopes) for check, scopes in self._standing().items()}

    def decide(self, step: Step, bars: dict[str, float]) -> list[Incident]:
        """Lets the scopes stand that have reached their check's bar. Gives incidents that end."""
        self.bars = bars
        for scope in self.scopes.values():
            if scope.wealth and not scope.fault and scope.score >= bars[scope.check]:
                scope.stand(step)
        ended = self._end_incidents(step)
        standing = self._standing()
        for check in sorted(standing, key=lambda check: _priority(check, step.after)):
            self._tell(check, standing[check], step)
        return ended

    def _scope(self, name: str, check: str, betting: Betting) -> Scope:
        if name not in self.scopes:
            self.scopes[name] = Scope(check, betting)
        return self.scopes[name]

    def _standing(self) -> dict[str, list[Scope]]:
        """The scopes that stand, by check."""
        by_check: dict[str, list[Scope]] = {}
        for scope in self.scopes.values():
            if scope.fault:
                by_check.setdefault(scope.check, []).append(scope)
        return by_check

    def _end_incidents(self, step: Step) -> list[Incident]:
        """Lesser checks end with the incident that stood for them, unless they go on failing."""
        if not self.incidents:
            return []
        standing = self._standing()
        ended = [each for each in self.incidents if each.check not in standing]
        self.incidents = tuple(each for each in self.incidents if each.check in standing)
        with_own = {incident.check for incident in self.incidents}
        for check in {check for incident in ended for check in incident.also} - with_own:
            for scope in standing.get(check, ()):
                if scope.fault and step.after.windows - scope.fault.peak.totals.windows > 1:
                    scope.start_again()
        return [incident._replace(ended=step.end, is_recovering=False) for incident in ended]

    def _tell(self, check: str, scopes: list[Scope], step: Step) -> None:
        """Finds the incident that these standing scopes belong to, and brings it up to date."""
        onset, peak = _span(scopes)
        by_check = {incident.check: incident for incident in self.incidents}
        priority = _priority(check, step.after)

        if check in by_check:
            incident = by_check[check]
        elif self.incidents and self.incidents[0].priority < priority:
            worst, *others = self.incidents
            self.incidents = (worst._replace(also=_distinct(*worst.also, check)), *others)
            return
        elif self.incidents and self.incidents[0].raised > onset.time:
            lesser = by_check.pop(self.incidents[0].check)
            also = _distinct(lesser.check, *lesser.also)
            onset = min(onset, lesser.onset, key=_time)
            incident = lesser._replace(check=check, also=also, peak=peak, band=None)
        else:
            incident = Incident(check, self.group, self.is_shared, onset, peak, raised=step.end)

        band = self._worst_band() if check == LevelUndercoverage.name else None
        by_check[check] = incident._replace(
            onset=min(onset, incident.onset, key=_time),
            peak=max(peak, incident.peak, key=_time),
            is_recovering=all(scope.is_recovering for scope in scopes),
            band=band or incident.band,
        )
        self.incidents = tuple(sorted(by_check.values(), key=lambda each: each.priority))

    def _worst_band(self) -> BandLoss | None:
        losses = []
        for name, band in self.bands.items():
            if fault := self.scopes[name].fault:
                tally = fault.peak.tally.minus(fault.onset.tally)
                losses.append(BandLoss(band.low, band.high, tally))
        return max(losses, key=lambda loss: loss.tally.excess, default=None)


def _priority(check: str, totals: Totals) -> int:
    """The lower, the more a check matters. With 0/1 labels, calibration comes first."""
    if totals.binary and check == Bias.name:
        return -1
    return _CHECK_ORDER.get(check, len(_CHECK_ORDER))  # A later release may have more.


def _span(scopes: list[Scope]) -> FaultSpan:
    faults = [scope.fault for scope in scopes if scope.fault]
    return FaultSpan(
        onset=min((fault.onset for fault in faults), key=_time),
        peak=max((fault.peak for fault in faults), key=_time),
    )


def _time(mark: Milestone) -> datetime:
    return mark.time


def _distinct(*checks: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(checks))
