"""Times that are written as text."""

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from itertools import product
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from icp_transforms.values.arrays import FIRST_FEW, ArrowColumn, cast_or_none, matches

# A date such as 01/02/2024, maybe after a weekday or a time of day. RE2 and `re` both read this.
YEAR_LAST = (
    r"^(?P<before>\s*(?:(?i:mon|tue|wed|thu|fri|sat|sun)[a-zA-Z]*\.?,? )?"
    r"(?:\d\d?:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?,? )?)"
    r"(?P<first>\d\d?)(?:[./-] ?| )(?P<second>\d\d?)(?:[./-] ?| )(?P<year>\d\d(?:\d\d)?)"
    r"(?P<after>(?:[^\d:].*)?)$"
)
_LONGEST = 100  # characters. No time is longer, and dateutil is slow on long texts.
_FIRST_SHORT_YEAR = 70  # A year of two digits is one of 1970 to 2069.
# Only those that name one offset. CST, IST and BST each name several.
_ZONE_HOURS = {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "WET": 0}
_ZONE_HOURS |= {"WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3, "HKT": 8, "SGT": 8}
_ZONE_HOURS |= {"JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}

_ISO = re.compile(r"[\dW-]{7,10}([T :-]\d\d[\d:.,]*(Z|[+-][\d:]+)?)?")
_TIME_OF_DAY = r"\d:\d\d(?:[.,]\d+)? ?(?:[AP]M ?)?"
# CET-1 has two meanings, 240305 has three, and in "12:00 02:00" a plus sign was lost.
_UNCLEAR = re.compile(rf"(?i){_TIME_OF_DAY}(?:(?![AP]M)[A-Z]+ ?[+-]\d|(?<= )\d\d:\d\d)|^\d{{6}}\D")
_NAMED_ZONE = re.compile(r" ?\[?([A-Z][a-z]+(?:/[A-Za-z_-]+)+)\]?$")  # [Europe/London]
_QUARTER = re.compile(r"(?:(\d{4})[- ]?Q([1-4])|Q([1-4])[- /]?(\d{4}))")  # 2024Q1 or Q1 2024
# Two that differ in every part show whether dateutil filled in a missing year, month or day.
_ONE_DEFAULT = datetime(2000, 1, 1)
_OTHER_DEFAULT = datetime(2004, 3, 2)
# In this order, they respell what dateutil would misread or refuse.
_REWRITES = [
    (re.compile(pattern, re.IGNORECASE), replacement)
    for pattern, replacement in [
        ("\N{MINUS SIGN}", "-"),
        (r"\s+", " "),
        (r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", r"\1"),  # a week, as pandas writes it
        (r"^(\d{4})(?:[./-] ?|年)(\d\d?)(?:[./-] ?|月)(\d\d?)(?!\d)日?", r"\1-\2-\3"),
        (r"^(\d{4})[/-](\d\d?)$", r"\1-\2-01"),  # 2024/3
        (r"^(\d\d?)[/-](\d{4})$", r"\2-\1-01"),  # 3/2024
        (r"^([a-z]{3,9})[ -](\d{4})$", r"1 \1 \2"),  # March 2024
        # 2024-03-05_12.30.00
        (r"^(\d{4}-\d\d?-\d\d?|\d{8})[-T_ ](\d\d)[.-](\d\d)[.-](\d\d)", r"\1 \2:\3:\4"),
        (r"^(\d{4}-\d\d?-\d\d?)[T_ ](\d\d?)[.h](\d\d)$", r"\1 \2:\3"),  # 2024-03-05 12h30
        (r"^(\d{4}-\d\d-\d\d)(Z|\+\d\d:\d\d)$", r"\1T00:00\2"),  # 2024-03-05Z
        (r"^([\d-]{8,10})_(\d\d)-(\d\d)$", r"\1T\2:\3"),  # 2024-03-05_12-30
        (r"^([\d-]{8,10})_(?=\d)", r"\1T"),  # 20240305_1230
        (r"^(\d\d?/[a-z]{3}/\d{4}):", r"\1 "),  # a web server's log
        # dateutil reads GMT+2 as POSIX does, two hours behind. People and programs mean ahead.
        (r"(?<![a-z/])(?:GMT|UTC|UT) ?(?=[+-]\d)", " "),
        (r"(\d) ?\([^()]*\)$", r"\1"),  # +0100 (Central European Time)
        (r"(:\d\d(?:\.\d+)? ?[+-]\d\d:?\d\d) [a-z]{3,5}$", r"\1"),  # 12:30 +0100 CET
        (r"\[(?:UTC|GMT)\]$", ""),
    ]
]


def iso_timestamps(texts: ArrowColumn) -> ArrowColumn | None:
    """As timestamps, if the whole column is in one of the ISO 8601 forms that Arrow reads.

    They have no zone if the texts have none.
    """
    # As BigQuery and many locales write them.
    if matches(texts[:FIRST_FEW], r" UTC$|^\d{4}/").any():
        texts = pc.replace_substring_regex(texts, r"^(\d{4})/(\d\d)/", r"\1-\2-")
        texts = pc.replace_substring_regex(texts, " UTC$", "Z")
    for unit, zone in product(("us", "ns"), ("UTC", None)):
        times = cast_or_none(texts, pa.timestamp(unit, zone))
        if times is not None:
            return times
    return None


def as_iso(texts: ArrowColumn, date_order: str) -> ArrowColumn:
    """Respells 1/2/2024 9:30 for `iso_timestamps`, a hundred times as fast as `parse_text`."""
    year_first = r"\3-\2-\1" if date_order == "dmy" else r"\3-\1-\2"
    texts = pc.replace_substring_regex(texts, r"^(\d\d?)[./-](\d\d?)[./-](\d{4})", year_first)
    texts = pc.replace_substring_regex(texts, r"^(\d{4})-(\d)-", r"\1-0\2-")
    texts = pc.replace_substring_regex(texts, r"^(\d{4}-\d\d)-(\d)( |$)", r"\1-0\2\3")
    return pc.replace_substring_regex(texts, r" (\d):", r" 0\1:")


def parse_text(text: str, date_order: str | None) -> datetime | None:
    """The moment that a text names, or the start of its week, month or quarter.

    >>> parse_text("Jan 15 2024 12:00:00 GMT+0200", None).isoformat()
    '2024-01-15T12:00:00+02:00'
    """
    text = text.strip()
    if len(text) > _LONGEST:
        return None
    if _ISO.fullmatch(text):
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    text = _with_year_first(text, date_order)
    try:
        if quarter := _QUARTER.fullmatch(text):
            year = int(quarter[1] or quarter[4])
            number = int(quarter[2] or quarter[3])
            return datetime(year, month=3 * number - 2, day=1)
        for pattern, replacement in _REWRITES:
            text = pattern.sub(replacement, text)
        return _parse_zoned(text)
    except (ValueError, ArithmeticError, KeyError, OSError):
        return None


def parse_pattern(text: str, pattern: str) -> datetime | None:
    """Reads by a `strptime` pattern. A week stands for its Monday."""
    if text.isdecimal():  # A number has lost its leading zero.
        text = text.zfill(len(datetime(2000, 1, 1).strftime(pattern)))
    has_week = re.search("%[VWU]", pattern)
    if has_week and not re.search("%[uwaA]", pattern):  # but no weekday
        text += " 1"
        pattern += " %u"
    try:
        return datetime.strptime(text, pattern)
    except (ValueError, re.error):
        return None


def _with_year_first(text: str, date_order: str | None) -> str:
    """Respells a date such as 01/02/24. Any other text stays as it is."""
    date = re.match(YEAR_LAST, text, re.ASCII)
    if not date:
        return text
    before, first, second, year, after = date.groups()
    if len(year) == 2:
        century = "20" if int(year) < _FIRST_SHORT_YEAR else "19"
        year = century + year
    month_and_day = f"{second}-{first}" if date_order == "dmy" else f"{first}-{second}"
    return f"{year}-{month_and_day}{after} {before}".strip()


def _parse_zoned(text: str) -> datetime | None:
    """Reads with dateutil, but gives None wherever that would guess."""
    named_zone = _NAMED_ZONE.search(text)
    if named_zone:
        text = text[: named_zone.start()]
    year_first = re.match(r"\d{4}-(\d+)-", text)
    # dateutil would swap month and day rather than refuse a thirteenth month.
    if year_first and int(year_first[1]) > 12:
        return None
    if _UNCLEAR.search(text):
        return None
    moment = parser.parse(text, default=_ONE_DEFAULT, tzinfos=_zone)
    if moment != parser.parse(text, default=_OTHER_DEFAULT, tzinfos=_zone):
        return None
    if named_zone and not moment.tzinfo:
        return moment.replace(tzinfo=ZoneInfo(named_zone[1]))
    return moment


def _zone(name: str | None, offset: int | None) -> tzinfo | None:
    if offset is not None:
        return timezone(timedelta(seconds=offset))
    return timezone(timedelta(hours=_ZONE_HOURS[name])) if name else None
