"""Turns JSON messages into a narrow Arrow table. Each row keeps its message's bytes."""

import codecs
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from types import NoneType
from typing import Any, NamedTuple

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from icp_transforms.errors import IcpError
from icp_transforms.io.formats.jsonl import (
    MAX_NESTING,
    could_be_too_deep,
    field_values,
    parse_object,
)
from icp_transforms.values.columns import overwrite_reason
from icp_transforms.values.keys import group_key
from icp_transforms.values.rows import Rejected, RowCheck
from icp_transforms.values.times import parse_timestamp

MAX_MESSAGE_BYTES = 1_000_000  # With its interval, a message still fits Kafka's default limit.
MESSAGE, KEY = "icp.message", "icp.key"
NEEDS_TIDYING = "icp.needs_tidying"  # The message may not be strict JSON: see `as_strict_json`.
_CHUNK = 500  # messages parsed at a time, so that their objects stay in the cache
_MAX_KEY_BYTES = 10_000
_CLOCK_EVENTS = 100
_DAY = 86_400_000_000


class Decoded(NamedTuple):
    table: pa.Table
    rejected: list[Rejected]  # each with the message's bytes as its row
    newest: int | None  # the event time that these messages show the stream has reached
    is_labels: bool


@dataclass(frozen=True)
class Decoder:
    """
    Args:
        fields: What the table holds besides the time, the message and its key.
        added: The fields that scoring will add, which a message must not have.
        is_labels: A label need not have a time. It then gets the time at which it is read.
    """

    fields: tuple[str, ...]
    timestamp: str
    date_order: str | None = None
    added: tuple[str, ...] = ()
    is_labels: bool = False

    def __call__(
        self, messages: Sequence[bytes], keys: Sequence[bytes | None] | None = None
    ) -> Decoded:
        values, reasons, needs_tidying = self._extract(messages)
        now, stamps = time.time_ns() // 1000, values[self.timestamp]
        is_timed = np.array([stamp is not None for stamp in stamps]) if self.is_labels else True
        check, times = self._check_times(stamps, reasons, now)
        table = pa.table(
            {name: _column(values[name]) for name in self.fields}
            | {
                self.timestamp: pa.array(times, pa.timestamp("us", "UTC")),
                MESSAGE: pa.array(messages, pa.large_binary()),
                KEY: pa.array(keys or [None] * len(messages), pa.binary()),
                NEEDS_TIDYING: pa.array(needs_tidying),
            }
        )
        long_keys = pc.greater(pc.binary_length(table[KEY]), _MAX_KEY_BYTES).fill_null(False)
        check.reject(np.flatnonzero(long_keys), f"its key is over {_MAX_KEY_BYTES:,} bytes")
        usable = check.usable()
        table = table.filter(usable) if check.reasons else table
        newest = _reached(times[usable & is_timed], now)
        return Decoded(table, check.rejected(messages), newest, self.is_labels)

    def _extract(
        self, messages: Sequence[bytes]
    ) -> tuple[dict[str, list[Any]], dict[int, str], np.ndarray]:
        """Each field's values, the reasons against messages, and `NEEDS_TIDYING`."""
        values: dict[str, list[Any]] = {name: [] for name in (*self.fields, self.timestamp)}
        reasons: dict[int, str] = {}
        needs_tidying = np.zeros(len(messages), bool)
        for start in range(0, len(messages), _CHUNK):
            objects, is_strict = _parse_all(messages[start : start + _CHUNK])
            needs_tidying[start : start + _CHUNK] = not is_strict
            if not is_strict or not set().union(*objects).isdisjoint(self.added):
                for position, record in enumerate(objects):
                    if isinstance(record, str):
                        reasons[start + position], objects[position] = f"the message {record}", {}
                    elif reason := overwrite_reason(list(record), self.added):
                        reasons[start + position] = reason
            for name, found in values.items():
                found += field_values(objects, name)
        return values, reasons, needs_tidying

    def _check_times(
        self, stamps: list[Any], reasons: dict[int, str], now: int
    ) -> tuple[RowCheck, np.ndarray]:
        """A check that starts from `reasons`, and each message's time."""
        if not _is_uniform(stamps):  # As text, `true` would pass for a number.
            stamps = ["?" if isinstance(each, bool | list | dict) else each for each in stamps]
        column = _column(stamps)
        check = RowCheck(pa.table({self.timestamp: column}))
        check.reasons |= reasons
        try:
            times = check.times(self.timestamp, self.date_order)
        except IcpError:  # An ambiguous date must not stop the messages around it.
            unclear = {at for at, stamp in enumerate(column.to_pylist()) if _is_ambiguous(stamp)}
            reason = f"{self.timestamp} could be day-month or month-day: set date_order"
            clear = [0 if at in unclear else stamp for at, stamp in enumerate(stamps)]
            return self._check_times(clear, dict.fromkeys(unclear, reason) | reasons, now)
        if self.is_labels and (untimed := [at for at, each in enumerate(stamps) if each is None]):
            times = times.copy()
            times[untimed] = now
            for position in set(untimed) - reasons.keys():
                del check.reasons[position]
        return check, times


def _is_ambiguous(stamp: object) -> bool:
    try:
        parse_timestamp(stamp)
    except IcpError:
        return True
    return False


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
    if len(message) <= MAX_MESSAGE_BYTES:
        record = parse_object(message.removeprefix(codecs.BOM_UTF8))
        if isinstance(record, str) or len(as_strict_json(message)) <= MAX_MESSAGE_BYTES:
            return record
    return f"is over {MAX_MESSAGE_BYTES:,} bytes"


def _column(values: list[Any]) -> pa.Array:
    """Mixed values become text one by one, so that no message changes how another is read."""
    if _is_uniform(values):
        with suppress(pa.ArrowException, OverflowError):
            return pa.array(values)
    return pa.array([group_key([value]) for value in values], pa.string())


def _is_uniform(values: list[Any]) -> bool:
    kinds = set(map(type, values)) - {NoneType}
    return kinds <= {int, float} or kinds == {str}


def _reached(times: np.ndarray, now: int) -> int | None:
    """One wrong time could close every window before it. Only a batch's last events are asked."""
    plausible = times[times <= now + _DAY][-_CLOCK_EVENTS:]
    return min(int(plausible.max()), now) if len(plausible) else None


def as_strict_json(message: bytes) -> bytes:
    """A decoded message on one line, and otherwise as it came unless it holds a bare NaN."""
    message = message.removeprefix(codecs.BOM_UTF8).strip()
    if b"NaN" in message or b"Infinity" in message:
        try:
            orjson.loads(message)
        except orjson.JSONDecodeError:
            return orjson.dumps(parse_object(message))
    return message.replace(b"\n", b" ").replace(b"\r", b" ")
