"""Times that are written as numbers: counts since 1970, spreadsheet days, or a date's digits."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from icp_transforms.values.durations import DAY, SECOND
from icp_transforms.values.spellings.votes import Ambiguous, prevailing

# In microseconds.
_LARGEST = 9e18  # that an int64 holds
_YEAR_1990 = 631e12
_YEAR_2100 = 4102e12
WALL_CLOCK_UNITS = ("days", "spreadsheet")  # They count dates, in no zone.
_UNITS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}

# An epoch number below the first limit is in seconds, then milli-, micro- and nanoseconds.
_UNIT_LIMITS = np.array([1e11, 1e14, 1e17, _LARGEST])
_UNIT_SCALES = np.array([*_UNITS.values(), np.nan])
_SPREADSHEET_1970 = 25_569  # a spreadsheet's number for 1 January 1970
_DIGITS_TO_SECONDS = len("YYYYMMDDhhmmss")

# These two bound the time that voting takes.
_SAMPLE = 5000  # numbers of one batch
_ENOUGH = 1000  # numbers, after which more would not change their reading

# Microseconds, and a mask of the valid ones. A named record would slow the reading of one value.
Counted = tuple[np.ndarray, np.ndarray]


def counted(values: np.ndarray, unit: str) -> Counted:
    """Reads counts of a unit. For "epoch", each number's size gives its unit."""
    if unit == "epoch":
        units = np.searchsorted(_UNIT_LIMITS, np.abs(values), "right")
        micros = values * _UNIT_SCALES[units]
    elif unit == "spreadsheet":  # A day's fraction is only good for about a millisecond.
        days = values.clip(-1e9, 1e9) - _SPREADSHEET_1970  # clipped, so that nothing overflows
        micros = np.rint(days * (DAY / 1000)) * 1000
    else:
        micros = values.clip(-1e30, 1e30) * _UNITS.get(unit, DAY)
    valid = np.abs(micros) < _LARGEST
    return np.rint(np.where(valid, micros, 0)).astype(np.int64), valid


class DateDigits(NamedTuple):
    """A date's digits run together, from the year down, in the years 1900 to 2099."""

    pattern: str

    def read(self, values: np.ndarray) -> Counted:
        digits = len(self.pattern)
        century = 10 ** (digits - 2)
        in_years = (values >= 19 * century) & (values < 21 * century)
        values = np.where(in_years, values, 0)
        if not in_years.any():
            return values.astype(np.int64), in_years

        stamp, fraction = self._to_seconds(values)
        year = stamp // 10**10
        month = stamp // 10**8 % 100
        day = stamp // 10**6 % 100
        hour = stamp // 10**4 % 100
        minute = stamp // 100 % 100
        second = stamp % 100
        months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
        days = months.astype("datetime64[D]") + (day - 1)

        day_is_in_month = days.astype(months.dtype) == months
        is_date = (month >= 1) & (month <= 12) & day_is_in_month
        # Seventeen digits are past a float's, which can round 59.999 seconds up.
        last_second = 60 if digits > _DIGITS_TO_SECONDS else 59
        is_time_of_day = (hour < 24) & (minute < 60) & (second <= last_second)
        valid = in_years & is_date & is_time_of_day
        if digits < _DIGITS_TO_SECONDS:  # Only seconds may have a fraction.
            valid &= fraction == 0

        seconds = days.astype(np.int64) * 86_400 + hour * 3600 + minute * 60 + second
        milliseconds = np.rint(fraction * 1000).astype(np.int64)
        return seconds * SECOND + milliseconds * 1000, valid

    def _to_seconds(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each number cut or padded to YYYYMMDDhhmmss, and the fraction that was cut off."""
        extra_digits = max(len(self.pattern) - _DIGITS_TO_SECONDS, 0)
        missing_digits = max(_DIGITS_TO_SECONDS - len(self.pattern), 0)
        whole, rest = np.divmod(values, 10**extra_digits)
        stamp = whole.astype(np.int64) * 10**missing_digits
        if self.pattern == "YYYYMM":
            stamp += 10**6  # the first day of the month
        return stamp, rest / 10**extra_digits


class Lookalike(NamedTuple):
    """A way to write times that a simulation's seconds can look just like."""

    what: str
    time_format: str
    fits: Callable[[np.ndarray], np.ndarray]


def _has_parts(*ranges: tuple[int, int]) -> Callable[[np.ndarray], np.ndarray]:
    """Whole numbers whose digits fall into these ranges, from the left."""

    def fits(values: np.ndarray) -> np.ndarray:
        found = values == np.floor(values)
        for low, high in reversed(ranges[1:]):
            values, part = np.divmod(values, 10 ** len(str(high)))
            found &= (part >= low) & (part <= high)
        low, high = ranges[0]  # for all the digits that are left
        return found & (values >= low) & (values <= high)

    return fits


def _between(start: int, stop: int) -> Callable[[np.ndarray], np.ndarray]:
    return lambda values: (values >= start) & (values < stop)


_YEAR = (1950, 2069)
_MONTH = (1, 12)
_DAY_OF_MONTH = (1, 31)
_HOUR = (0, 23)
_MINUTE = (0, 59)
_TO_MINUTES = (_MONTH, _DAY_OF_MONTH, _HOUR, _MINUTE)
DATE_DIGITS = [DateDigits("YYYYMMDDhhmmssfff"[:length]) for length in (6, 8, 10, 12, 14, 17)]
LOOKALIKES = [
    Lookalike("a year", "%Y", _has_parts((1900, 2100))),
    # The years 1970 to 2069.
    Lookalike("a spreadsheet's day number", "spreadsheet", _between(_SPREADSHEET_1970, 62_000)),
    # The years 2010 to 2039.
    Lookalike("days since 1970", "days", _between(14_600, _SPREADSHEET_1970)),
    Lookalike("a year and a week", "%G%V", _has_parts(_YEAR, (1, 53))),
    Lookalike("a year and a day", "%Y%j", _has_parts(_YEAR, (1, 366))),
    Lookalike("a date", "%y%m%d", _has_parts((10, 69), _MONTH, _DAY_OF_MONTH)),
    # From 20, since 1801011200 is also a true epoch time of these years.
    Lookalike("a time", "%y%m%d%H%M", _has_parts((20, 69), *_TO_MINUTES)),
    Lookalike("a time", "%y%m%d%H%M%S", _has_parts((10, 69), *_TO_MINUTES, (0, 59))),
    Lookalike("a date", "%d%m%Y", _has_parts(_DAY_OF_MONTH, _MONTH, _YEAR)),
    Lookalike("a date", "%m%d%Y", _has_parts(_MONTH, _DAY_OF_MONTH, _YEAR)),
]


@dataclass
class NumberVotes:
    """How many of a column's numbers fit each way to read them."""

    fitting: Counter[str] = field(default_factory=Counter)  # by pattern or time format
    count: int = 0  # of all that have voted
    odd: int = 0  # of those that, as epoch times, are not in the years 1990 to 2100
    example: str = ""

    def see(self, values: np.ndarray) -> None:
        if self.count >= _ENOUGH and not isinstance(self.reading(), Lookalike):
            return
        self.example = self.example or np.format_float_positional(values[0], trim="-")
        step = len(values) // _SAMPLE + 1
        sample = values[::step]
        micros, _ = counted(sample, "epoch")
        is_odd = (micros < _YEAR_1990) | (micros > _YEAR_2100)
        self.count += len(sample)
        self.odd += int(is_odd.sum())
        for digits in DATE_DIGITS:
            _, valid = digits.read(sample)
            self.fitting[digits.pattern] += int(valid.sum())
        for lookalike in LOOKALIKES:
            self.fitting[lookalike.time_format] += int(lookalike.fits(sample).sum())

    def add(self, other: Self) -> None:
        """Today's epoch times in one file say nothing about small numbers in another."""
        if self.is_odd and other.is_odd:
            self.fitting += other.fitting
            self.count += other.count
            self.odd += other.odd

    @property
    def is_odd(self) -> bool:
        """Whether most of the numbers would be unlikely as epoch times."""
        return 2 * self.odd > self.count

    def reading(self) -> DateDigits | Lookalike | None:
        """None stands for epoch times. Few numbers are dates by chance, so a majority will do."""
        digits = max(DATE_DIGITS, key=lambda each: self.fitting[each.pattern])
        lookalike = max(LOOKALIKES, key=lambda each: self.fitting[each.time_format])
        for_digits = self.fitting[digits.pattern]
        for_lookalike = self.fitting[lookalike.time_format]
        if for_lookalike > for_digits:
            votes = {"yes": for_lookalike, "no": self.count - for_lookalike}
            if prevailing(votes) == "yes":
                return lookalike
        return digits if 2 * for_digits > self.count else None

    def sure_reading(self, name: str) -> DateDigits | None:
        """As `reading`, but a lookalike raises `Ambiguous`, which names the column."""
        reading = self.reading()
        if isinstance(reading, Lookalike):
            raise Ambiguous(
                f"The {name} {self.example} could be {reading.what}, or an epoch time. "
                f'Say which with `time_format="{reading.time_format}"` or `time_format="epoch"`.'
            )
        return reading
