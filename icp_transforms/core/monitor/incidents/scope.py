"""The one rule for incidents: a sequential test that too many of some events are bad.

A *scope* is what one test follows: the labels of a group, which are bad if they are missed; those
of one band of its levels; or one check's verdicts, which are bad if they are alerts. In a window it
has `n` events, of which `m` are bad. `u` is its usual `n`, and `r` the rate that is tolerated.

    x   = (m - r * n) / max(n, u)
    S_f = max(1, S_f * (1 + f * x / r))        for each bet f

Its *score* is `weight * mean(S_f)`. This is an e-detector (Shin, Ramdas and Rinaldo, 2022): while
each window's expected rate, given the past, is at most `r`, the mean time until `mean(S_f)` reaches
a number is at least about that many windows, however the events of a window depend on each other.

A window that overlaps the last has its factor raised to the power of its share of new time. By
Hölder's inequality that keeps the bound.
"""

import math
import operator
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple, Self

from icp_transforms.core.monitor.checks.misses import NOTABLE_MISS_RATIO
from icp_transforms.core.monitor.incidents.totals import Totals

RECENT_WINDOWS = 14  # A fault is over once so many have had no more bad events than are tolerated.
_RECOVERING_WINDOWS = RECENT_WINDOWS / 2
_THIN_SHARE = 0.5  # A window with under this share of the usual events counts as less than one.
_FEWEST_ALLOWED = 20  # bad events; with fewer, chance alone can make a notable excess
_MOST_WEALTH = 1e100  # far past any bar, and safe from overflow
_MOST_ONSETS = 32  # Beyond so many, every second is dropped.
_ROUNDING = 1e-9  # Shares of overlapping windows are fractions.


class Betting(NamedTuple):
    """How a kind of scope bets. A bold bet finds a large fault soon, and a timid one a small."""

    bets: tuple[float, ...]
    weight: float


class ScopeSums(NamedTuple):
    """Sums over some of a scope's windows. Overlapping ones count by their share of new time."""

    windows: float = 0
    excess: float = 0  # the sum of x
    events: float = 0
    bad: float = 0
    allowed: float = 0  # the bad events that the target allows

    def plus(self, other: Self) -> Self:
        return type(self)._make(map(operator.add, self, other))

    def minus(self, earlier: Self) -> Self:
        return type(self)._make(map(operator.sub, self, earlier))

    @property
    def coverage(self) -> float | None:
        return 1 - self.bad / self.events if self.events else None

    @property
    def is_clearly_short(self) -> bool:
        """Whether notably more are bad than the target allows, among too many for mere chance."""
        has_enough = round(self.allowed) >= _FEWEST_ALLOWED
        return has_enough and self.bad > NOTABLE_MISS_RATIO * self.allowed

    @property
    def target(self) -> float | None:
        return 1 - self.allowed / self.events if self.events else None


class Step(NamedTuple):
    """One window, as all of a group's scopes see it."""

    start: datetime
    end: datetime
    fresh_share: float  # of its time, which the window before did not hold
    before: Totals  # the group's, up to this window
    after: Totals  # and with it


class Observed(NamedTuple):
    """What one scope saw in one window."""

    events: float
    bad: float
    target_rate: float
    tolerated_rate: float


class Milestone(NamedTuple):
    """A moment in a scope's past, with the sums up to it."""

    time: datetime
    totals: Totals
    tally: ScopeSums


class Fault(NamedTuple):
    """Why a scope stands."""

    onset: Milestone  # where it seems to have begun
    peak: Milestone  # where the excess was highest, and so where it was last seen
    raised_at: float  # in the scope's windows


@dataclass
class Scope:
    """No field is changed in place, so a shallow copy is a checkpoint.

    Attributes:
        check: The one under whose name it raises an incident.
        wealth: Each bet's `S`.
        level: Their mean, or that of the newest window's factors if it says more on its own.
        usual_events: `u`, a mean that follows the recent windows.
        tally: Of all its windows.
        recent: Of the newest, in parts that are each at least half a window, but for the last.
        onsets: The starts of the bad windows since its wealth was last at 1.
        fault: None unless it stands.
    """

    check: str
    betting: Betting
    wealth: tuple[float, ...] = ()
    level: float = 1.0
    usual_events: float = 0.0
    tally: ScopeSums = ScopeSums()  # noqa: RUF009
    recent: tuple[ScopeSums, ...] = ()
    onsets: tuple[Milestone, ...] = ()
    fault: Fault | None = None

    @property
    def score(self) -> float:
        return self.betting.weight * self.level

    @property
    def is_idle(self) -> bool:
        """Whether it has no evidence at all."""
        return self.fault is None and not self.wealth

    @property
    def is_recovering(self) -> bool:
        if self.fault is None:
            return False
        return self.tally.windows - self.fault.peak.tally.windows >= _RECOVERING_WINDOWS - _ROUNDING

    def progress(self, bar: float) -> float:
        """How far its score has come towards a bar, from 0 to 1. A steady fault adds evenly."""
        if self.fault is not None:
            return 1.0
        return min(math.log(self.level) / math.log(bar / self.betting.weight), 1.0)

    def rolling(self) -> ScopeSums:
        """Of its last `RECENT_WINDOWS`."""
        total = ScopeSums()
        for part in reversed(self.recent):
            total = total.plus(part)
            if total.windows >= RECENT_WINDOWS - _ROUNDING:
                break
        return total

    def add(self, step: Step, observed: Observed) -> None:
        """Takes a window that has events, and some new time."""
        events, bad, target_rate, tolerated_rate = observed
        share = step.fresh_share
        usual_or_more = max(events, self.usual_events)
        x = (bad - tolerated_rate * events) / usual_or_more
        if x > 0 and self.fault is None:
            self._note_onset(step)
        self._bet(x / tolerated_rate, share)

        fullness = min(events / usual_or_more / _THIN_SHARE, 1)
        allowed = target_rate * events
        own = ScopeSums(share * fullness, share * x, share * events, share * bad, share * allowed)
        memory = min(self.tally.windows + share, RECENT_WINDOWS)
        self.usual_events += (events - self.usual_events) * share / memory
        self._count(own)
        if self.fault is not None:
            self._follow_fault(self.fault, step)

    def stand(self, step: Step) -> None:
        """Its score has reached the bar."""
        now = Milestone(step.end, step.after, self.tally)
        onset = max(self.onsets, key=self._likelihood_of_onset)
        self.fault = Fault(onset, peak=now, raised_at=self.tally.windows)

    def start_again(self) -> None:
        self.wealth = ()
        self.level = 1.0
        self.onsets = ()
        self.fault = None

    def _bet(self, gain: float, share: float) -> None:
        """`gain` is `x / r`. No wealth stands for 1 in every bet."""
        if gain <= 0 and not self.wealth:
            return
        bets = self.betting.bets
        factors = [1 + bet * gain for bet in bets]
        before = self.wealth or (1.0,) * len(bets)
        self.wealth = tuple(
            min(max(wealth * factor**share, 1.0), _MOST_WEALTH)
            for wealth, factor in zip(before, factors, strict=True)
        )
        self.level = max(sum(self.wealth), sum(factors)) / len(bets)
        if self.level <= 1:
            self.wealth = ()
            self.onsets = ()

    def _count(self, own: ScopeSums) -> None:
        self.tally = self.tally.plus(own)
        if self.recent and self.recent[-1].windows < _THIN_SHARE:
            self.recent = (*self.recent[:-1], self.recent[-1].plus(own))
        else:
            most_parts = int(RECENT_WINDOWS / _THIN_SHARE)
            self.recent = (*self.recent[-most_parts:], own)

    def _note_onset(self, step: Step) -> None:
        if len(self.onsets) >= _MOST_ONSETS:
            self.onsets = self.onsets[::2]
        self.onsets = (*self.onsets, Milestone(step.start, step.before, self.tally))

    def _likelihood_of_onset(self, onset: Milestone) -> float:
        """The usual statistic for a change in a mean: the sum since, over the root of the time."""
        since = self.tally.minus(onset.tally)
        return since.excess / math.sqrt(max(since.windows, 1))

    def _follow_fault(self, fault: Fault, step: Step) -> None:
        if self.tally.excess > fault.peak.tally.excess:
            self.fault = fault._replace(peak=Milestone(step.end, step.after, self.tally))
        age = self.tally.windows - fault.raised_at
        if age >= RECENT_WINDOWS - _ROUNDING and self.rolling().excess <= 0:
            self.start_again()
