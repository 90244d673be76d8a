"""Lengths of time, as people write them."""

import re
from datetime import timedelta
from decimal import Decimal
from numbers import Real
from typing import TypeAlias

import numpy as np

from icp_transforms.errors import IcpError

GivenDuration: TypeAlias = str | float | timedelta  # a number counts seconds

# In microseconds.
SECOND = 10**6
HOUR = 3_600 * SECOND
DAY = 24 * HOUR
MONTH = 31 * DAY  # the longest: whoever waits for a month must not stop early

_MICROSECONDS = {
    "ms": 1000,
    "s": SECOND,
    "m": 60 * SECOND,
    "min": 60 * SECOND,
    "h": HOUR,
    "d": DAY,
    "w": 7 * DAY,
}
_MONTHS = {"mo": 1, "q": 3}
# "M" and "MS" are left out, since pandas means months by them.
_PART = r"(\d{1,12}(?:\.\d{1,9})?) ?(ms|min|m|[sShHdDwW]) ?"
_IN_MONTHS = re.compile(r"(\d{1,4}) ?(mo|q)", re.ASCII | re.IGNORECASE)
_LONGEST = 36_500 * DAY


def parse_duration(duration: GivenDuration) -> int:
    """Microseconds in a text such as "1h30m", a timedelta, or a number of seconds.

    >>> parse_duration("1h30m") == parse_duration(5400)
    True
    """
    total: float | Decimal = 0
    if isinstance(duration, timedelta):
        total = duration // timedelta(microseconds=1)
    elif isinstance(duration, Real) and not isinstance(duration, bool | np.timedelta64):
        seconds = duration.item() if isinstance(duration, np.generic) else duration
        total = seconds * SECOND  # An int32 would overflow.
    elif months := months_in(duration):
        total = months * MONTH
    elif isinstance(duration, str) and re.fullmatch(f"({_PART})+", duration.strip(), re.ASCII):
        parts = re.findall(_PART, duration)
        total = sum(Decimal(count) * _MICROSECONDS[unit.lower()] for count, unit in parts)
    if not 1 <= total <= _LONGEST:
        raise IcpError(
            f"{duration!r} is not a duration above zero and up to 100 years. Write a number and "
            "a unit (ms, s, m for minutes, h, d, w, mo or q), such as 15m, 1h30m or 1mo."
        )
    return round(total)


def parse_delay(duration: GivenDuration | None) -> int:
    """As `parse_duration`, for a length of time that may be zero."""
    if not duration or re.fullmatch(r"(?i)0+ ?(ms|s|m|min|h|d|w|mo|q)?", str(duration)):
        return 0
    return parse_duration(duration)


def months_in(duration: GivenDuration) -> int:
    """The calendar months of "1mo" or "2q", and 0 for any other length."""
    found = _IN_MONTHS.fullmatch(str(duration).strip())
    if not found:
        return 0
    count, unit = found.groups()
    return int(count) * _MONTHS[unit.lower()]
