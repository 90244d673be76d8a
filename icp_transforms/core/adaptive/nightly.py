"""Keeps a mistyped date from moving a batch job's state on, past all the real ones to come."""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from icp_transforms.core.adaptive.adapter import BEGINNING
from icp_transforms.core.adaptive.state import State
from icp_transforms.values.keys import positions_by_value

# Events far after the rest are strays only if they are at most this share of a run's events.
# More than that is taken for a real pause.
_MOST_STRAYS = 0.1


class Span(NamedTuple):
    """Some events' number, and their oldest and newest time. The default is that of no event."""

    events: int = 0
    first: int = -BEGINNING
    last: int = BEGINNING

    @classmethod
    def merge(cls, spans: Iterable["Span"]) -> "Span":
        """The span of all their events."""
        merged = cls()
        for span in spans:
            merged = cls(
                events=merged.events + span.events,
                first=min(merged.first, span.first),
                last=max(merged.last, span.last),
            )
        return merged


# An input's events, by their bin of time. A bin is `Clock.far` long, so any longer gap between
# events lies between two spans.
TimeSpans: TypeAlias = dict[int, Span]


def merge_time_spans(parts: Iterable[TimeSpans]) -> TimeSpans:
    """The spans of all their events."""
    merged: TimeSpans = {}
    for part in parts:
        for time_bin, span in part.items():
            merged[time_bin] = Span.merge([merged.get(time_bin, Span()), span])
    return merged


class Start(NamedTuple):
    """Where a run starts from.

    Attributes:
        undoes_leap: If so, from the state as it was before its `Leap`, whose dates were wrong.
        leaps: Whether all its events lie far after those of that state.
        latest: The newest event's time once the run is over.
        events: The run's own, but for the strays.
        strays: A few events far beyond the rest, which must not move the state on.
    """

    undoes_leap: bool
    leaps: bool
    latest: int
    events: Span
    strays: Span


class Clock(NamedTuple):
    """How far in time a state has come. All is in microseconds.

    Attributes:
        latest: The newest event's time.
        far: A longer gap between events may be a typo.
        leap: The gap that the state's last move crossed, if it was that long.
    """

    latest: int
    far: int
    leap: Span | None

    @classmethod
    def of(cls, state: State) -> "Clock":
        leap = None
        if state.leap:
            leap = Span(first=state.leap.before.latest, last=state.leap.landed_at)
        return cls(state.now.latest, state.model.far, leap)

    def time_spans(self, times: np.ndarray) -> TimeSpans:
        """Sums up events at these times."""
        spans = {}
        for time_bin, positions in positions_by_value(times // self.far):
            in_bin = times[positions]
            spans[time_bin] = Span(len(in_bin), first=int(in_bin.min()), last=int(in_bin.max()))
        return spans

    def start(self, spans: TimeSpans) -> Start:
        """Where a run starts from, given all its events."""
        in_order = [spans[time_bin] for time_bin in sorted(spans)]
        first_stray = self._first_stray(in_order)
        events = Span.merge(in_order[:first_stray])
        latest = self.latest
        undoes_leap = False
        if self.leap and self.leap.first < events.last < self.leap.last - self.far:
            undoes_leap = True
            latest = self.leap.first
        return Start(
            undoes_leap=undoes_leap,
            leaps=events.events > 0 and BEGINNING < latest < events.first - self.far,
            latest=max(latest, events.last),
            events=events,
            strays=Span.merge(in_order[first_stray:]),
        )

    def _first_stray(self, spans: list[Span]) -> int:
        """The position of the first span after a long gap that few events follow, or the end."""
        most_strays = max(_MOST_STRAYS * Span.merge(spans).events, 1)
        for position in range(1, len(spans)):
            gap = spans[position].first - max(spans[position - 1].last, self.latest)
            if gap > self.far and Span.merge(spans[position:]).events <= most_strays:
                return position
        return len(spans)
