"""Event times as microseconds since the epoch.

A time with no zone is in the reader's zone, or else in UTC, whatever the machine's own zone.
"""

import json
import re
from collections.abc import Container, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from icp_transforms.errors import IcpError
from icp_transforms.values import arrays
from icp_transforms.values.arrays import ArrowColumn
from icp_transforms.values.columns import Column
from icp_transforms.values.numbers import NULL, PROBLEMS, Numbers, parse_number, parse_numbers
from icp_transforms.values.spellings import time_texts
from icp_transforms.values.spellings.date_order import DateVotes
from icp_transforms.values.spellings.time_numbers import (
    WALL_CLOCK_UNITS,
    Lookalike,
    NumberVotes,
    counted,
)
from icp_transforms.values.spellings.votes import Ambiguous
from icp_transforms.values.zones import instants_of

NOT_A_TIME = 4  # a code in `Times.problems`, as `NULL` is
_YEAR = 31_557_600_000_000
# About the years 170 to 9870: every window around such a time has an ISO 8601 start and end.
EARLIEST = -1800 * _YEAR
LATEST = 7900 * _YEAR
ARROW_TIME = pa.timestamp("us", "UTC")  # the type of a column of such times

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEAR_LAST = re.compile(time_texts.YEAR_LAST, re.ASCII)
_PERIOD = "pandas.period"
_EXTENSION_NAME = b"ARROW:extension:name"
_EXTENSION_METADATA = b"ARROW:extension:metadata"
_FEW = 10  # numbers, which could all be dates by chance
_NEAR_SECONDS = 3600  # No other reading of a number comes this close to its epoch time.


class Times(NamedTuple):
    """`problems` is None if every value is a time, and else not zero where one is not."""

    micros: np.ndarray
    problems: np.ndarray | None


@dataclass
class TimeReader:
    """Reads one column of times, batch after batch, by what all its values so far have shown.

    >>> reader = TimeReader()
    >>> [iso_time(reader.read_one(text)) for text in ("18/12/2011", "01/02/2012")]
    ['2011-12-18T00:00:00Z', '2012-02-01T00:00:00Z']
    """

    date_order: str | None = None
    time_format: str | None = None
    name: str = "timestamp"
    time_zone: str | None = None
    numbers: NumberVotes = field(default_factory=NumberVotes, repr=False)
    dates: DateVotes = field(default_factory=DateVotes, repr=False)

    def read(self, column: Column) -> Times:
        """Raises `Ambiguous` if the values still have two readings."""
        array = arrays.to_arrow(column)
        if array is None:
            return self._read_each(arrays.to_list(column))
        if getattr(array.type, "extension_name", None) == _PERIOD:
            array = _period_starts(array, array.type.__arrow_ext_serialize__())
        if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
            return self._read_typed(array)
        if arrays.is_numeric(array.type) and not self._pattern:
            return self._read_numbers(parse_numbers(array))
        if arrays.is_text(array.type):
            times = self.read_uniform_text(array)
            if times is not None:
                return times
        try:
            codes, values = arrays.distinct(array)
        except pa.ArrowException:
            return self._read_each(array.to_pylist())
        micros, problems = self._read_each(values.to_pylist())
        return Times(micros[codes], None if problems is None else problems[codes])

    def read_one(self, value: object) -> int | str:
        """Microseconds, or the words that say why the value is no time."""
        micros, problems = self._read_each([value])
        if problems is None:
            return int(micros[0])
        return PROBLEMS[NULL] if problems[0] == NULL else "is not a time"

    def compare(self, value: object, micros: int) -> None:
        """A number near a time that is known otherwise, such as its element's, counts seconds."""
        seconds = parse_number(value)
        if isinstance(seconds, float) and abs(seconds - micros / 1e6) < _NEAR_SECONDS:
            self.time_format = self.time_format or "epoch"

    def see(self, column: ArrowColumn) -> None:
        """Counts the votes of a part of the column."""
        with suppress(Ambiguous):
            self.read(column)

    @property
    def is_open(self) -> bool:
        """Whether more values could settle what those seen so far leave in doubt."""
        return isinstance(self.numbers.reading(), Lookalike) or self.dates.order() is None

    def borrow(self, others: Iterable[Self]) -> None:
        """Takes the votes of the same column in other files, where its own are too few."""
        has_few_numbers = 0 < self.numbers.count < _FEW
        if not self.is_open and not has_few_numbers:
            return
        for other in others:
            self.numbers.add(other.numbers)
            self.dates.add(other.dates)

    def settle(self) -> str | None:
        """Raises `Ambiguous`, or else gives what was assumed, if anything."""
        digits = self.numbers.sure_reading(self.name)
        order = self._order()
        if digits:
            return f"{self.name} is written {digits.pattern}"
        if example := self.dates.examples.get(order):
            first = "day" if order == "dmy" else "month"
            return f"{self.name} has the {first} first, as {example} shows"
        if self.numbers.is_odd:
            return f"{self.name} counts from 1970 (if it does not, say how with `time_format`)"
        return None

    def read_uniform_text(self, texts: ArrowColumn) -> Times | None:
        """`read` at Arrow's speed, or None unless all the texts are spelled in one common way."""
        if self._pattern:
            return None
        shortest = pc.min(pc.binary_length(texts)).as_py()
        if shortest == 0:
            texts = pc.if_else(pc.equal(texts, ""), None, texts)
        timestamps = time_texts.iso_timestamps(texts)
        if timestamps is not None:
            return self._read_typed(timestamps)
        floats = arrays.cast_or_none(texts, pa.float64())
        if floats is not None:
            return self._read_numbers(parse_numbers(floats))
        if not arrays.matches(texts[: arrays.FIRST_FEW], time_texts.YEAR_LAST).any():
            return None
        codes, dates = arrays.distinct(texts)
        respelled = time_texts.as_iso(dates, self._order(dates))
        timestamps = time_texts.iso_timestamps(respelled)
        return None if timestamps is None else self._read_typed(timestamps.take(codes))

    def takes_as_they_are(self, kind: pa.DataType) -> bool:
        """Whether values of this type are the instants that any other reader would take."""
        return pa.types.is_timestamp(kind) and (kind.tz is not None or self.time_zone is None)

    @property
    def _pattern(self) -> str | None:
        """`time_format`, if it is a pattern for `strptime` and not a unit."""
        return self.time_format if "%" in (self.time_format or "") else None

    def _read_typed(self, column: ArrowColumn) -> Times:
        """For timestamps or dates, whose only problems are their nulls."""
        micros = column.cast(ARROW_TIME, safe=False).cast(pa.int64())
        problems = None
        if micros.null_count:
            is_null = micros.is_null().to_numpy(zero_copy_only=False)
            problems = np.where(is_null, np.uint8(NULL), np.uint8(0))
            micros = micros.fill_null(0)
        if self.takes_as_they_are(column.type):
            return Times(micros.to_numpy(), problems)
        return Times(instants_of(micros.to_numpy(), self.time_zone), problems)

    def _read_each(self, values: Sequence[object]) -> Times:
        """Reads values of any types: first those that are numbers, and then the rest."""
        values = list(map(_plain, values))
        if pattern := self._pattern:
            values = [_by_pattern(value, pattern) for value in values]
        numbers = parse_numbers([_as_number(value) for value in values])
        times = self._read_numbers(numbers)
        micros, problems = times
        if problems is None:
            return times

        is_left = np.isnan(numbers.values) & (problems != NULL)
        rest = {position: values[position] for position in np.flatnonzero(is_left)}
        order = self._order_among(rest.values())
        without_zone = []
        for position, value in rest.items():
            moment = time_texts.parse_text(value, order) if isinstance(value, str) else value
            if isinstance(moment, datetime):
                aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
                micros[position] = (aware - _EPOCH) // timedelta(microseconds=1)
                problems[position] = 0
                if not moment.tzinfo:
                    without_zone.append(position)
        if self.time_zone:
            micros[without_zone] = instants_of(micros[without_zone], self.time_zone)
        return Times(micros, problems if problems.any() else None)

    def _read_numbers(self, numbers: Numbers) -> Times:
        values, problems = numbers
        finite = values if problems is None else values[problems == 0]
        digits = None
        if len(finite) and not self.time_format:
            self.numbers.see(finite)
            digits = self.numbers.sure_reading(self.name)

        if digits:
            micros, valid = digits.read(values)
        elif self.time_format and not self._pattern:
            micros, valid = counted(values, self.time_format)
        else:
            micros, valid = counted(values, "epoch")
        if digits or self.time_format in WALL_CLOCK_UNITS:
            micros = instants_of(micros, self.time_zone)
        if valid.all():
            return Times(micros, None)

        codes = np.full(len(values), NOT_A_TIME, np.uint8)
        if problems is not None:
            codes[problems == NULL] = NULL
        codes[valid] = 0
        return Times(np.where(valid, micros, 0), codes)

    def _order_among(self, values: Iterable[object]) -> str | None:
        """As `_order`, or None if no value is a date such as 01/02/2024."""
        dates = [value for value in values if isinstance(value, str) and _YEAR_LAST.match(value)]
        if not dates:
            return None
        encoded = [text.encode(errors="replace") for text in dates]
        return self._order(pa.array(encoded, pa.string()))

    def _order(self, texts: pa.Array | None = None) -> str:
        """Gives "dmy" or "mdy" once any `texts` have voted too, or raises `Ambiguous`."""
        if texts is not None and not self.date_order:
            self.dates.see(texts)
        if order := self.date_order or self.dates.order():
            return order
        raise self.dates.question()


def iso_time(microseconds: int) -> str:
    moment = _EPOCH + timedelta(microseconds=microseconds)
    return moment.replace(tzinfo=None).isoformat() + "Z"


def with_dated_periods(table: pa.Table, names: Container[str] | None = None) -> pa.Table:
    """Puts its start in the place of each pandas Period, in all columns or the named ones."""
    for position, column in enumerate(table.schema):
        metadata = _period_metadata(column)
        is_wanted = names is None or column.name in names
        if metadata is not None and is_wanted:
            starts = _period_starts(table[position], metadata)
            table = table.set_column(position, column.name, starts)
    return table


def _period_metadata(column: pa.Field) -> bytes | None:
    """None unless the column holds pandas Periods."""
    if getattr(column.type, "extension_name", None) == _PERIOD:
        return column.type.__arrow_ext_serialize__()
    # Until pandas is loaded, only a field's metadata tells a Period from a plain count.
    metadata = column.metadata or {}
    if metadata.get(_EXTENSION_NAME) == _PERIOD.encode():
        return metadata[_EXTENSION_METADATA]
    return None


def _period_starts(ordinals: ArrowColumn, metadata: bytes) -> pa.Array:
    """When each pandas Period starts. Arrow holds it as a count, with its length in `metadata`."""
    try:
        import pandas
    except ImportError as error:
        raise IcpError("The times are pandas Periods. Install pandas to read them.") from error
    counts = ordinals.cast(pa.int64()).fill_null(pandas.NaT.value).to_numpy()
    periods = pandas.PeriodIndex.from_ordinals(counts, freq=json.loads(metadata)["freq"])
    return pa.array(periods.start_time)


def _plain(value: object) -> object:
    """Other libraries' times as a datetime, or None for their nulls."""
    if isinstance(value, np.datetime64):
        return value.astype("datetime64[us]").item()
    if hasattr(value, "micros"):  # Beam's Timestamp
        # Its extremes are more than a datetime holds, and must still be out of range.
        micros = min(max(value.micros, EARLIEST - 1), LATEST + 1)
        return _EPOCH + timedelta(microseconds=micros)
    value = getattr(value, "start_time", value)  # pandas' Period
    if isinstance(value, date):
        if value != value:  # pandas' NaT
            return None
        if not isinstance(value, datetime):
            return datetime(value.year, value.month, value.day)
    return value


def _as_number(value: object) -> object:
    """Readies a value for `parse_numbers`, which would take a truth value for 0 or 1."""
    if isinstance(value, bool | np.bool_ | datetime) or str(value).lower() in ("true", "false"):
        return "no number"
    # Days and seconds are not written with a thousands mark, but they are with a decimal comma.
    is_decimal = isinstance(value, str) and value.find(",") > 3
    return str(value).replace(",", ".") if is_decimal else value


def _by_pattern(value: object, pattern: str) -> object:
    """A value that does not fit the pattern may still be a time in words or in ISO 8601."""
    number = parse_number(value)
    if isinstance(value, datetime) or number == PROBLEMS[NULL]:
        return value
    text = str(value).strip()
    is_whole = isinstance(number, float) and number.is_integer()
    moment = time_texts.parse_pattern(text.removesuffix(".0") if is_whole else text, pattern)
    if moment:
        return moment
    may_be_iso = text[4:5] == "-"
    return text if may_be_iso else "no time"
