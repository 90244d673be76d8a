"""Turns JSON messages into a narrow Arrow table. Each row keeps its message's bytes."""

import codecs
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from types import NoneType
from typing import Any, NamedTuple

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from icp_transforms.io.read.formats.jsonl import (
    MAX_NESTING,
    could_be_too_deep,
    parse_object,
)
from icp_transforms.io.read.formats.records import field_values
from icp_transforms.options.spelling import as_config
from icp_transforms.transforms.connectors.framing import Unframed, needs_registry, schema_id
from icp_transforms.values.columns import overwrite_reason
from icp_transforms.values.keys import group_key
from icp_transforms.values.rows import Rejected, RowCheck
from icp_transforms.values.spellings.votes import Ambiguous
from icp_transforms.values.times import ARROW_TIME, TimeReader

MAX_MESSAGE_BYTES = 1_000_000  # With its interval, a message still fits Kafka's default limit.

# The columns that a table has besides the messages' own fields.
MESSAGE = "icp.message"
KEY = "icp.key"
AS_JSON = "icp.as_json"  # An event's JSON, if its message is in Schema Registry's framing.
NEEDS_TIDYING = "icp.needs_tidying"  # The message may not be strict JSON: see `as_strict_json`.
REPLAYED = "icp.replayed"  # An earlier job has written the row's output.

_CHUNK = 500  # messages parsed at a time, so that their objects stay in the cache
_MAX_KEY_BYTES = 10_000  # so that a message and its key still fit Kafka's limit together
_LAST_EVENTS = 100  # of a batch, whose times may move the watermark
_MOST_AHEAD = 86_400_000_000  # A time more than a day after the wall clock's is plainly wrong.
_LONGEST_LEAD = 366 * _MOST_AHEAD  # so that a mistyped forecast does not hold replays back for good


class Decoded(NamedTuple):
    """A batch of messages. Times are in microseconds. Savepoints hold these fields in order."""

    table: pa.Table
    rejected: list[Rejected]  # each with the message's bytes as its row
    newest: int | None  # the event time that these messages show the stream has reached
    is_labels: bool
    latest: int | None = None  # the highest time, unless it is plainly wrong
    is_replayed: bool = False
    calibrator_id: str | None = None  # of the one to score them with


class _Fields(NamedTuple):
    """What was parsed out of a batch of messages."""

    values: dict[str, list[Any]]  # by field, with one for every message
    reasons: dict[int, str]  # against messages, by their position
    needs_tidying: np.ndarray  # a mask: see `NEEDS_TIDYING`


@dataclass(frozen=True)
class Decoder:
    """Decodes the batches of one source.

    Args:
        fields: What the table holds besides the time, the message and its key.
        added: The fields that scoring will add, which a message must not have.
        is_labels: A label need not have a time. It then gets `sent_at(position)`, or the present.
        needs_time: If so, a label must have a time all the same.
        issued: The field that says when a forecast was made. The stream's clock follows it.
    """

    fields: tuple[str, ...]
    timestamp: str
    date_order: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    added: tuple[str, ...] = ()
    is_labels: bool = False
    needs_time: bool = False
    issued: str | None = None

    def __call__(
        self,
        messages: Sequence[bytes],
        keys: Sequence[bytes | None] | None = None,
        sent_at: Callable[[int], int] | None = None,
        unframed: Unframed | None = None,
    ) -> Decoded:
        """With `unframed` the fields come from its texts. Dead letters still hold `messages`."""
        fields = self._extract(unframed.texts if unframed else messages)
        if unframed:
            fields.reasons.update(unframed.reasons)
        now = time.time_ns() // 1000
        stamps = fields.values[self.timestamp]
        check, times = self._check_times(stamps, self.timestamp)
        issue_times = None
        if self.issued:
            issue_check, issue_times = self._check_times(fields.values[self.issued], self.issued)
            check.reasons = issue_check.reasons | check.reasons
        check.reasons |= fields.reasons

        has_own_time = np.ones(len(stamps), bool)
        if self.is_labels and not self.needs_time and None in stamps:
            times = times.copy()  # Arrow's memory is read-only.
            for position, stamp in enumerate(stamps):
                if stamp is None and position not in fields.reasons:
                    del check.reasons[position]
                    has_own_time[position] = False
                    sent = sent_at(position) if sent_at else now
                    times[position] = sent if 0 < sent < now else now

        table = self._table(fields, times, messages, keys)
        if issue_times is not None:
            table = table.append_column(self.issued, pa.array(issue_times, ARROW_TIME))
        if unframed and not self.is_labels:
            table = table.append_column(AS_JSON, _changed(unframed.texts, messages))
        long_keys = pc.greater(pc.binary_length(table[KEY]), _MAX_KEY_BYTES).fill_null(False)
        check.reject(np.flatnonzero(long_keys), f"its key is over {_MAX_KEY_BYTES:,} bytes")
        usable = check.usable()
        if check.reasons:
            table = table.filter(usable)

        clock_times = times if issue_times is None else issue_times
        plausible = usable & (clock_times <= now + _MOST_AHEAD)
        # A new job reads a forecast again for as long as the time that it is for is open.
        open_until = np.minimum(times, clock_times + _LONGEST_LEAD)[plausible]
        latest = int(open_until.max()) if plausible.any() else None
        # One wrong time could close every window before it, so only the last events are asked.
        last_times = clock_times[plausible & has_own_time][-_LAST_EVENTS:]
        newest = min(int(last_times.max()), now) if len(last_times) else None
        return Decoded(table, check.rejected(messages), newest, self.is_labels, latest)

    def _table(
        self,
        fields: _Fields,
        times: np.ndarray,
        messages: Sequence[bytes],
        keys: Sequence[bytes | None] | None,
    ) -> pa.Table:
        """A row for every message, usable or not."""
        columns = {
            name: _column(fields.values[name]) for name in self.fields if name != self.issued
        }
        columns[self.timestamp] = pa.array(times, ARROW_TIME)
        columns[MESSAGE] = pa.array(messages, pa.large_binary())
        columns[KEY] = pa.array(keys or [None] * len(messages), pa.binary())
        columns[NEEDS_TIDYING] = pa.array(fields.needs_tidying)
        return pa.table(columns)

    def _extract(self, messages: Sequence[bytes]) -> _Fields:
        values: dict[str, list[Any]] = {name: [] for name in (*self.fields, *self._readers)}
        reasons: dict[int, str] = {}
        needs_tidying = np.zeros(len(messages), bool)
        for start in range(0, len(messages), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            objects, is_strict = _parse_all(messages[chunk])
            needs_tidying[chunk] = not is_strict
            # Most chunks have no fault, and are spared a look at each message.
            if not is_strict or self._has_added_field(objects):
                for position, record in enumerate(objects):
                    if isinstance(record, str):
                        reasons[start + position] = f"the message {record}"
                        objects[position] = {}
                    elif reason := overwrite_reason(list(record), self.added):
                        reasons[start + position] = reason
            for name, found in values.items():
                found.extend(field_values(objects, name))
        return _Fields(values, reasons, needs_tidying)

    def _has_added_field(self, objects: list[dict[str, Any]]) -> bool:
        names: set[str] = set().union(*objects)
        return not names.isdisjoint(self.added)

    @cached_property
    def _readers(self) -> dict[str, TimeReader]:
        """Each remembers what earlier messages settled, such as the order of day and month."""
        names = [self.timestamp, self.issued] if self.issued else [self.timestamp]
        return {
            name: TimeReader(self.date_order, self.time_format, name, self.time_zone)
            for name in names
        }

    def _check_times(self, stamps: list[Any], name: str) -> tuple[RowCheck, np.ndarray]:
        """The reasons against the stamps, and their times in microseconds.

        An ambiguous time must not stop the messages around it, so halves are tried until it is
        alone with its like.
        """
        check = RowCheck(pa.table({name: _column(stamps)}))
        try:
            return check, check.times(name, self._readers[name])
        except Ambiguous as error:
            are_all_alike = stamps.count(stamps[0]) == len(stamps)
            if are_all_alike:
                check.reject(np.arange(len(stamps)), as_config(str(error)))
                return check, np.zeros(len(stamps), np.int64)

        half = len(stamps) // 2
        first_check, first_times = self._check_times(stamps[:half], name)
        second_check, second_times = self._check_times(stamps[half:], name)
        check.reasons = first_check.reasons
        for position, reason in second_check.reasons.items():
            check.reasons[half + position] = reason
        return check, np.concatenate([first_times, second_times])


def _changed(texts: Sequence[bytes], messages: Sequence[bytes]) -> pa.Array:
    """Null where the text is the message itself, which the table holds already."""
    pairs = zip(texts, messages, strict=True)
    return pa.array([None if text is given else text for text, given in pairs], pa.large_binary())


def _parse_all(messages: Sequence[bytes]) -> tuple[list[Any], bool]:
    """`_parse` of each, and whether all are surely objects in strict JSON, which is far quicker."""
    longest = max(map(len, messages))
    is_shallow = longest <= 2 * MAX_NESTING or not any(map(could_be_too_deep, messages))
    if longest <= MAX_MESSAGE_BYTES and is_shallow:
        with suppress(orjson.JSONDecodeError):
            objects = list(map(orjson.loads, messages))
            if set(map(type, objects)) == {dict}:
                return objects, True
    return list(map(_parse, messages)), False


def _parse(message: bytes) -> dict[str, Any] | str:
    """The message's object, or else what is wrong with it, in words that follow "the message"."""
    if schema_id(message) is not None:
        return needs_registry(message)
    if len(message) <= MAX_MESSAGE_BYTES:
        record = parse_object(message.removeprefix(codecs.BOM_UTF8))
        if isinstance(record, str) or len(as_strict_json(message)) <= MAX_MESSAGE_BYTES:
            return record
    return f"is over {MAX_MESSAGE_BYTES:,} bytes"


def _column(values: list[Any]) -> pa.Array:
    """Mixed values become text one by one, so that no message changes how another is read."""
    kinds = set(map(type, values)) - {NoneType}
    if kinds <= {int, float} or kinds == {str}:
        with suppress(pa.ArrowException, OverflowError):
            return pa.array(values)
    return pa.array([group_key([value]) for value in values], pa.string())


def as_strict_json(message: bytes) -> bytes:
    """A decoded message on one line, and otherwise as it came unless it holds a bare NaN."""
    message = message.removeprefix(codecs.BOM_UTF8).strip()
    if b"NaN" in message or b"Infinity" in message:
        try:
            orjson.loads(message)
        except orjson.JSONDecodeError:
            return orjson.dumps(parse_object(message))
    return message.replace(b"\n", b" ").replace(b"\r", b" ")
