"""Event times as microseconds since the epoch. A time with no zone is UTC, on every machine."""

import re
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pyarrow as pa
from dateutil import parser

from icp_transforms.errors import IcpError
from icp_transforms.values.columns import Column
from icp_transforms.values.numbers import NULL, parse_number, parse_numbers

NOT_A_TIME = 4
_YEAR = 31_557_600_000_000
# About the years 170 to 9870: every window around such a time has an ISO 8601 start and end.
EARLIEST, LATEST = -1800 * _YEAR, 7900 * _YEAR

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEAR_LAST = re.compile(r"(\d{1,2})[./-](\d{1,2})[./-]\d{2}(\d{2})?(?!\d)")
# Epoch numbers below the first limit are seconds, then milli-, micro- and nanoseconds.
_UNIT_LIMITS = np.array([1e11, 1e14, 1e17, 9e18])
_TO_MICROSECONDS = np.array([1e6, 1e3, 1, 1e-3, 0])


def iso_time(microseconds: int) -> str:
    return (_EPOCH + timedelta(microseconds=microseconds)).replace(tzinfo=None).isoformat() + "Z"


def parse_timestamp(value: object, date_order: str | None = None) -> int | str:
    """Microseconds, or the words that say why the value is no time.

    >>> parse_timestamp("1970-01-01T01:00:01+01:00"), parse_timestamp("soon")
    (1000000, 'is not a time')
    """
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if hasattr(value, "micros"):  # Beam's Timestamp
        return int(value.micros)
    if isinstance(value, str) and isinstance(parse_number(value), str):
        value = _parse_text(value.strip(), date_order) or value
    if isinstance(value, date) and value == value:
        moment = value if isinstance(value, datetime) else datetime(*value.timetuple()[:3])
        aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
        return (aware - _EPOCH) // timedelta(microseconds=1)
    number = parse_number(value)
    if isinstance(number, str) or isinstance(value, bool) or abs(number) >= _UNIT_LIMITS[-1]:
        return "is null" if number == "is null" else "is not a time"
    return int(_from_epoch(np.array([number]))[0])


def parse_timestamps(
    column: Column, date_order: str | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each value's microseconds, and None or a code for each that is not zero where it is bad."""
    try:
        array = column if isinstance(column, pa.Array | pa.ChunkedArray) else pa.array(column)
    except (pa.ArrowException, OverflowError):
        return _parse_each(list(column), date_order)
    if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
        return _parse_epochs(array)
    temporal = pa.types.is_timestamp(array.type) or pa.types.is_date(array.type)
    if temporal or array.type in (pa.string(), pa.large_string()):
        for zone in ("UTC", None):
            try:
                times = array.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64())
            except pa.ArrowException:
                continue
            nulls = times.is_null().to_numpy(zero_copy_only=False).astype(np.uint8)
            return times.fill_null(0).to_numpy(), nulls * NULL if times.null_count else None
        try:
            return _parse_epochs(array.cast(pa.float64()))
        except pa.ArrowException:
            pass
    return _parse_each(array.to_pylist(), date_order)


def _parse_epochs(array: pa.Array | pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray | None]:
    values, problems = parse_numbers(array)
    usable = np.abs(values) < _UNIT_LIMITS[-1]
    if usable.all():
        return _from_epoch(values), None
    null = problems == NULL if problems is not None else False
    codes = np.where(usable, 0, np.where(null, NULL, NOT_A_TIME)).astype(np.uint8)
    return _from_epoch(np.where(usable, values, 0)), codes


def _from_epoch(values: np.ndarray) -> np.ndarray:
    units = np.searchsorted(_UNIT_LIMITS, np.abs(values), "right")
    return np.rint(values * _TO_MICROSECONDS[units]).astype(np.int64)


def _parse_each(
    values: list[object], date_order: str | None
) -> tuple[np.ndarray, np.ndarray | None]:
    parsed = [parse_timestamp(value, date_order) for value in values]
    codes = [0 if isinstance(x, int) else NULL if x == "is null" else NOT_A_TIME for x in parsed]
    times = np.array([x if isinstance(x, int) else 0 for x in parsed], np.int64)
    return times, np.array(codes, np.uint8) if any(codes) else None


def _parse_text(text: str, date_order: str | None) -> datetime | None:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        pass
    year_last = _YEAR_LAST.match(text)
    if year_last:
        if date_order is None:
            raise IcpError(
                f"The date {text!r} could be in day-month or month-day order. "
                'Say which with `date_order="dmy"` or `date_order="mdy"`.'
            )
        # dateutil would swap the two rather than refuse a thirteenth month.
        if int(year_last[2 if date_order == "dmy" else 1]) > 12:
            return None
    if len(text) > 64:
        return None
    try:
        # Two defaults show whether dateutil filled in a missing year, month or day.
        first, second = (
            parser.parse(
                text,
                default=default,
                dayfirst=bool(year_last) and date_order == "dmy",
                tzinfos=_utc_or_offset,
            )
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 2))
        )
        return first if first == second else None
    except (ValueError, ArithmeticError):
        return None


def _utc_or_offset(name: str | None, offset: int | None) -> int:
    if name and offset is None:
        raise ValueError(f"{name} means different zones in different places")
    if abs(offset or 0) >= 24 * 3600:
        raise ValueError("no zone is a day from UTC")
    return offset or 0
