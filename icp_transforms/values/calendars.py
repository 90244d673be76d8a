"""Calendars, which let a schedule count in local days or in months as if they were all one length.

A calendar gives each instant a *reading*, in microseconds. By the readings every day has 24 hours
and every month 31 days: where the real one is shorter, they leap. Times are one `int` or an int64
array, as in `schedule.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, TypeVar

import numpy as np

from icp_transforms.values.durations import DAY, HOUR, MONTH
from icp_transforms.values.zones import FURTHEST, instants_of, wall_times

Times = TypeVar("Times", int, np.ndarray)
_Conversion = Callable[[np.ndarray], np.ndarray]

_FIRST_MONDAY = 4 * DAY  # 1 January 1970 was a Thursday.
_A_MONDAY_OF_2024 = 19_723 * DAY  # 1 January. Zones' offsets were odder in 1970.
_SHORTEST_MONTH = 28 * DAY
_CACHED_TIMES = 4096  # A stream asks again and again about the few windows that are open.


@dataclass(frozen=True)
class Calendar:
    """Elapsed time: a reading is the time since `origin`, and so all periods are equally long."""

    origin: int = 0
    leeway: ClassVar[int] = 0  # the most by which a stretch of time outlasts its readings

    def reading(self, times: Times) -> Times:
        return times - self.origin if self.origin else times  # A plain array is spared a copy.

    def time_of(self, readings: Times) -> Times:
        """The first instant at which each reading has been reached."""
        return readings + self.origin if self.origin else readings

    def longest_reading(self, duration: int) -> int:
        """The most by which the reading can advance in a length of time."""
        return duration


@dataclass(frozen=True)
class LocalDays(Calendar):
    """The clock on the wall of a zone, counted from a Monday's midnight."""

    zone: str | None = None
    leeway = 2 * HOUR  # No zone puts its clocks back by more.

    def reading(self, times: Times) -> Times:
        return _converted(times, self._readings)

    def time_of(self, readings: Times) -> Times:
        return _converted(readings, self._times)

    def longest_reading(self, duration: int) -> int:
        return duration + self.leeway

    def _readings(self, times: np.ndarray) -> np.ndarray:
        return wall_times(times, self.zone) - _FIRST_MONDAY

    def _times(self, readings: np.ndarray) -> np.ndarray:
        return instants_of(readings + _FIRST_MONDAY, self.zone)


@dataclass(frozen=True)
class Months(LocalDays):
    """The zone's months, counted from January 1970."""

    def longest_reading(self, duration: int) -> int:
        month_ends = (duration + self.leeway) // _SHORTEST_MONTH + 1
        return duration + self.leeway + month_ends * (MONTH - _SHORTEST_MONTH)

    def _readings(self, times: np.ndarray) -> np.ndarray:
        walls = wall_times(times, self.zone)
        months = walls.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)
        return months * MONTH + (walls - _month_starts(months))

    def _times(self, readings: np.ndarray) -> np.ndarray:
        months, into_month = np.divmod(readings, MONTH)
        walls = np.minimum(_month_starts(months) + into_month, _month_starts(months + 1))
        return instants_of(walls, self.zone)


ELAPSED = Calendar()


def calendar_for(slice_length: int, zone: str | None) -> Calendar:
    """The calendar for windows that start and end at multiples of that many microseconds.

    Those of an hour or less keep their length when the clocks change, so autumn's long day has 25
    hourly windows. They only start on the zone's own hours.
    """
    if zone is None:
        return ELAPSED
    if slice_length > HOUR:
        return LocalDays(zone=zone)
    [local_midnight] = instants_of(np.array([_A_MONDAY_OF_2024]), zone).tolist()
    return Calendar(origin=_FIRST_MONDAY + local_midnight - _A_MONDAY_OF_2024)


def _month_starts(months: np.ndarray) -> np.ndarray:
    """As wall times, for months that are numbered from January 1970."""
    return months.astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)


def _converted(values: Times, convert: _Conversion) -> Times:
    """Beyond `FURTHEST`, where a watermark can be, time goes on evenly."""
    if isinstance(values, np.ndarray):
        within = values.clip(-FURTHEST, FURTHEST).astype(np.int64, copy=False)
        return convert(within) + (values - within)
    return _converted_one(int(values), convert)


@lru_cache(_CACHED_TIMES)
def _converted_one(value: int, convert: _Conversion) -> int:
    within = min(max(value, -FURTHEST), FURTHEST)
    [converted] = convert(np.array([within], np.int64)).tolist()
    return converted + (value - within)
