"""Which slice, period or window a time is in. No other module works that out.

Times are microseconds since 1970 in UTC, as one `int` or as an int64 array. Every stretch of time
holds its start and not its end.
"""

import math
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

import numpy as np

from icp_transforms.errors import IcpError
from icp_transforms.values.calendars import ELAPSED, Calendar, Months, Times, calendar_for
from icp_transforms.values.durations import MONTH, GivenDuration, months_in, parse_duration


@dataclass(frozen=True)
class Schedule:
    """Cuts time into *periods*, and starts a *window* with each.

    Windows overlap if they are longer than the period. Time is also cut into *slices*, as long as
    they can be with no window starting or ending within one. So events are counted once, by slice,
    and a window is the sum of its slices. Periods and slices are numbered from 1970, and a window
    is known by its start.

    Attributes:
        window: A window's length, in microseconds of the calendar's readings.
        period: A period's length, likewise. It is at most the window's.
        calendar: With local days or months, real lengths differ from one period to the next.

    Examples:
        >>> schedule = Schedule(window=30, period=20)
        >>> schedule.slice_start(47), schedule.period_number(47), schedule.windows_over(47)
        (40, 2, [20, 40])
    """

    window: int
    period: int
    calendar: Calendar = ELAPSED

    @classmethod
    def of(
        cls, window: GivenDuration, period: GivenDuration | None = None, zone: str | None = None
    ) -> "Schedule":
        """From the options as a user gave them. Without a period, windows do not overlap."""
        period = period or window
        window_length = parse_duration(window)
        period_length = parse_duration(period)
        if months_in(window) and months_in(period):
            return cls(window_length, period_length, Months(zone=zone))
        if months_in(window) or months_in(period):
            raise IcpError(
                f"a window of {window} cannot start every {period}, since months differ in "
                "length: give both in months, or both in days, such as 30d"
            )
        slice_length = math.gcd(window_length, period_length)
        return cls(window_length, period_length, calendar_for(slice_length, zone))

    @classmethod
    def every(cls, length: int, calendar: Calendar = ELAPSED) -> "Schedule":
        """Without overlap: each period is also a window and a slice."""
        return cls(window=length, period=length, calendar=calendar)

    def period_number(self, times: Times) -> Times:
        numbers = self.calendar.reading(times) // self.period
        if self.calendar.leeway:
            # When clocks go back across a boundary, the period that has ended does not return.
            has_ended = self.start_of_period(numbers + 1) <= times
            return numbers + has_ended
        return numbers

    def start_of_period(self, numbers: Times) -> Times:
        return self.calendar.time_of(numbers * self.period)

    def period_start(self, times: Times) -> Times:
        """The start of the period that each time is in."""
        return self.start_of_period(self.period_number(times))

    def next_period_start(self, times: Times) -> Times:
        """The first boundary between periods that is later than each time."""
        return self.start_of_period(self.period_number(times) + 1)

    def period_later(self, time: int) -> int:
        """As far into the next period as a time is into its own, or else that period's end."""
        number = self.period_number(time)
        into_period = time - self.start_of_period(number)
        last_moment = self.start_of_period(number + 2) - 1
        return min(self.start_of_period(number + 1) + into_period, last_moment)

    def periods_within(self, duration: int) -> int:
        """How many whole periods of the usual length fit in a length of time."""
        return duration // self.period

    def periods_to_cover(self, duration: int) -> int:
        """So many periods always last at least a length of time."""
        return -(-self.calendar.longest_reading(duration) // self.period)

    @property
    def longest_window(self) -> int:
        """No window lasts longer than so many microseconds."""
        return self.window + self.calendar.leeway

    @cached_property
    def slices(self) -> "Schedule":
        """The schedule whose periods are this one's slices."""
        return Schedule.every(math.gcd(self.window, self.period), self.calendar)

    @property
    def slice_duration(self) -> GivenDuration:
        """A slice's length, as an option takes it."""
        if isinstance(self.calendar, Months):
            return f"{self.slices.period // MONTH}mo"
        return timedelta(microseconds=self.slices.period)

    @property
    def end_to_end(self) -> "Schedule":
        """Windows of the same length that do not overlap."""
        return Schedule.every(self.window, self.calendar)

    def slice_number(self, times: Times) -> Times:
        return self.slices.period_number(times)

    def start_of_slice(self, numbers: Times) -> Times:
        return self.slices.start_of_period(numbers)

    def slice_start(self, times: Times) -> Times:
        """The start of the slice that each time is in."""
        return self.slices.period_start(times)

    def slice_end(self, times: Times) -> Times:
        """The end of the slice that each time is in."""
        return self.slices.next_period_start(times)

    @property
    def overlaps(self) -> bool:
        """Whether a time can be in several windows. If not, each window is one slice."""
        return self.window > self.period

    @property
    def periods_a_window(self) -> int:
        """How many windows start before one has ended, itself included."""
        return -(-self.window // self.period)

    def window_offset(self, window_starts: Times) -> Times:
        """A number below `periods_a_window`. Windows that have the same one do not overlap."""
        return self.period_number(window_starts) % self.periods_a_window

    def window_end(self, window_starts: Times) -> Times:
        start_readings = self.period_number(window_starts) * self.period
        return self.calendar.time_of(start_readings + self.window)

    def first_window(self, times: Times) -> Times:
        """The start of the earliest window that holds each time."""
        return self.start_of_period(self._first_window_number(times))

    def _first_window_number(self, times: Times) -> Times:
        slice_readings = self.slice_number(times) * self.slices.period
        return (slice_readings - self.window) // self.period + 1

    def windows_over(self, time: int) -> list[int]:
        """The starts of all the windows that hold a time, and so the whole of its slice."""
        numbers = np.arange(self._first_window_number(time), self.period_number(time) + 1)
        starts = self.start_of_period(numbers).tolist()
        return list(dict.fromkeys(starts))  # A period that the clocks skip starts with the next.

    def first_end(self, times: Times) -> Times:
        """When the earliest window that holds each time ends."""
        return self.window_end(self.first_window(times))

    def last_end(self, times: Times) -> Times:
        """When the latest window that holds each time ends."""
        return self.window_end(self.period_start(times))

    def part_of_window(self, times: np.ndarray, parts: int) -> np.ndarray:
        """Which of a window's equal `parts` each time is in. `parts` is a power of two.

        The numbers go round and round from 1970, so a window that slides may not begin with 0.
        """
        part_length = max(self.window // parts, 1)
        readings = self.calendar.reading(times)
        return (readings // part_length) & (parts - 1)  # as `% parts`, without a second division
