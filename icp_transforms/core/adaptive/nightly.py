"""Tells a batch job's next night from its last night run again, by the times of the events."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from icp_transforms.core.adaptive.adapter import BEGINNING
from icp_transforms.core.adaptive.state import State


class Span(NamedTuple):
    """Some events' number, and their oldest and newest time."""

    events: int = 0
    first: int = -BEGINNING
    last: int = BEGINNING

    @classmethod
    def of(cls, times: np.ndarray) -> "Span":
        """The span of events at those times."""
        return cls(len(times), int(times.min()), int(times.max())) if len(times) else cls()

    @classmethod
    def merge(cls, spans: Iterable["Span"]) -> "Span":
        """The span of all their events."""
        events, firsts, lasts = zip(cls(), *spans, strict=True)
        return cls(sum(events), min(firsts), max(lasts))


class Survey(NamedTuple):
    """An input's events, by the run that would have been the first to see their time."""

    earlier_runs: Span = Span()
    last_run: Span = Span()
    this_run: Span = Span()

    @classmethod
    def merge(cls, surveys: Iterable["Survey"]) -> "Survey":
        """The survey of all their events."""
        return cls(*map(Span.merge, zip(cls(), *surveys, strict=True)))


class Start(NamedTuple):
    """Where a run starts from."""

    is_rerun: bool  # If so, it starts from the state before the last run, which it replaces.
    learnt_to: int  # the newest event's time in that state
    new: Span  # the events after that time
    old_events: int

    @property
    def latest(self) -> int:
        """The newest event's time once the run is over."""
        return max(self.learnt_to, self.new.last)


class History(NamedTuple):
    """The little that a state says about earlier runs."""

    before_last_run: int
    last_run: Span

    @classmethod
    def of(cls, state: State) -> "History":
        """Reads it off a state."""
        if (run := state.last_run) is None:
            return cls(state.now.latest, Span(last=state.now.latest))
        return cls(run.before.latest, Span(run.events, run.first, state.now.latest))

    def survey(self, times: np.ndarray) -> Survey:
        """Sorts events by the run whose time they fall in."""
        run = np.searchsorted([self.before_last_run, self.last_run.last], times)
        return Survey(*(Span.of(times[run == each]) for each in range(3)))

    def start(self, survey: Survey) -> Start:
        """A rerun begins where the last run did, and has most of its events: stragglers do not."""
        earlier, again, new = survey
        if again.first == self.last_run.first and 2 * again.events > self.last_run.events:
            return Start(True, self.before_last_run, Span.merge([again, new]), earlier.events)
        return Start(False, self.last_run.last, new, earlier.events + again.events)
