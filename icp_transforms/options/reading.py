"""What a user can say about input files, where the files themselves do not."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    PlainValidator,
    StringConstraints,
    model_validator,
)

from icp_transforms.options.base import REQUIRED, Options, option
from icp_transforms.options.kinds import OneOrMore
from icp_transforms.values.zones import zone_name

if TYPE_CHECKING:  # `--help` must not wait for Arrow.
    from icp_transforms.values.times import TimeReader

_TITLE = "input files (needed only when a message asks for one)"


def _some(paths: tuple[str, ...]) -> tuple[str, ...]:
    if not paths:
        raise ValueError("must name at least one file")
    return paths


def _time_format(text: str) -> str:
    units = ("epoch", "s", "ms", "us", "ns", "days", "spreadsheet")
    if text not in units and not re.search("%[YyGcx]", text):
        raise ValueError(f"must be {', '.join(units)} or a pattern with a year, not {text!r}")
    return text


# Each is a module in io/read/formats.
FormatName = Literal["csv", "json", "jsonl", "parquet", "arrow", "orc", "avro", "xlsx"]
Paths = Annotated[OneOrMore, AfterValidator(_some)]
_Mark = Annotated[str, StringConstraints(min_length=1, max_length=1)]
_Delimiter = Annotated[
    str,
    StringConstraints(pattern=r"^[\t -~]$"),
    BeforeValidator(lambda text: "\t" if text in ("tab", "\\t") else text),
]


def _zone_or_none(given: object) -> str | None:
    return None if given is None else zone_name(given)


class TimeZone(Options, title="times"):
    time_zone: Annotated[str | None, PlainValidator(_zone_or_none)] = option(
        None,
        "such as Europe/London: for local days, weeks from Monday, and times that have no zone",
        "ZONE",
    )


class DateOrder(TimeZone, title=_TITLE):
    date_order: Annotated[
        Literal["dmy", "mdy"] | None,
        BeforeValidator(lambda text: text.lower() if isinstance(text, str) else text),
    ] = option(None, "for dates like 01/02/2024")
    time_format: Annotated[str, AfterValidator(_time_format)] | None = option(
        None,
        "what times count (epoch, s, ms, us, ns, days, spreadsheet), or a pattern such as %Y%m%d",
        "FORMAT",
    )

    def time_reader(self, column: str = "timestamp") -> "TimeReader":
        from icp_transforms.values.times import TimeReader

        return TimeReader(self.date_order, self.time_format, column, self.time_zone)


class ReadOptions(DateOrder, title=_TITLE):
    """Every field is optional: by default it is read off the file."""

    format: FormatName | None = option(None, "default: by the file's first bytes, or else its name")
    encoding: str | None = option(None, "such as cp1252 (default: UTF-8, or a byte-order mark's)")
    delimiter: _Delimiter | None = option(
        None, "between CSV cells: a character, or tab (default: read off the header)"
    )
    decimal: Literal[".", ","] | None = option(None, "'.' or ','", "MARK")
    thousands: _Mark | None = option(None, "between groups of three digits", "MARK")
    sheet: str | None = option(None, "of a workbook (default: the one with the columns)", "NAME")


class InputFiles(TimeZone):
    input: Paths = option(REQUIRED, "files, folders or globs: CSV, Parquet, JSON and more", "PATH")
    read: ReadOptions = ReadOptions()

    @model_validator(mode="before")
    @classmethod
    def _one_time_zone(cls, given: dict[str, Any]) -> dict[str, Any]:
        """The job's zone is also its files', wherever it was given."""
        read = given.get("read", {})
        if isinstance(read, ReadOptions):
            read = read.as_dict()
        if not isinstance(read, Mapping):
            return given  # for the field's own check to refuse
        zones = {str(zone) for zone in (given.get("time_zone"), read.get("time_zone")) if zone}
        if not zones:
            return given
        if len(zones) > 1:
            raise ValueError("`time_zone` is given twice, with two zones")
        [zone] = zones
        return given | {"time_zone": zone, "read": {**read, "time_zone": zone}}
