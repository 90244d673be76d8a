"""Event-time windows, built from slices so that an event is counted once however they overlap."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta

_EPOCH = datetime(1970, 1, 1)
_YEAR = 31_557_600_000_000
LONGEST_WINDOW = 100 * _YEAR
# About the years 170 to 9870: every window around such a time has an ISO 8601 start and end.
EARLIEST, LATEST = -1800 * _YEAR, 7900 * _YEAR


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


def iso_time(microseconds: int) -> str:
    return (_EPOCH + timedelta(microseconds=microseconds)).isoformat() + "Z"
