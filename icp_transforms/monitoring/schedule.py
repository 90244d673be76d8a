"""Event-time windows, built from slices so that an event is counted once however they overlap."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    """Windows of `window` microseconds that start at every multiple of `period`.

    Windows and slices are named by their start.
    """

    window: int
    period: int

    @property
    def slice(self) -> int:
        """The period, unless the window is not a whole number of periods."""
        return math.gcd(self.window, self.period)

    def windows_over(self, start: int) -> range:
        """The windows that hold the slice at `start`."""
        first = ((start - self.window) // self.period + 1) * self.period
        return range(first, start + 1, self.period)

    def slices_in(self, start: int) -> range:
        return range(start, start + self.window, self.slice)

    def last_end(self, start: int) -> int:
        """When the last window over the slice at `start` ends."""
        return start // self.period * self.period + self.window
