"""Writes a stream to a folder. Every file appears whole, so a reader needs no locking."""

import hashlib
import random
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import orjson

from icp_transforms.io.storage import read_bytes, write_atomically
from icp_transforms.transforms.common.counters import increase
from icp_transforms.transforms.connectors.encoding import Outgoing
from icp_transforms.transforms.state.timers import HELD_BACK_SECONDS
from icp_transforms.values.json_text import json_lines
from icp_transforms.values.keys import positions_by_value
from icp_transforms.values.rows import Rejected
from icp_transforms.values.schedule import Schedule
from icp_transforms.values.times import iso_time

_BUFFER_BATCHES = 200  # More make fewer files, and a larger state.
_BUCKETS = 64  # More let more workers write at once.
_THIS_PROCESS = random.SystemRandom().randrange(_BUCKETS)  # the bucket that gathers its output
_GROUP_HASH_DIGITS = 16  # A group's own name may not suit a file.

_Lines = tuple[int, bytes]  # the start of a subfolder's time in microseconds, and lines for it


class WriteWindowedFiles(beam.PTransform):
    """A subfolder for each period of `subfolders`. Late messages add a file to theirs."""

    def __init__(self, folder: str, subfolders: Schedule) -> None:
        super().__init__()
        self._folder = folder
        self._subfolders = subfolders

    def expand(self, outgoing: beam.PCollection) -> beam.PCollection:
        by_window = beam.FlatMap(_by_window, self._subfolders)
        return (
            outgoing
            | "Split" >> by_window.with_output_types(tuple[int, _Lines])
            | "Buffer" >> beam.GroupIntoBatches(_BUFFER_BATCHES, HELD_BACK_SECONDS)
            | "Write" >> beam.FlatMap(_write_windows, self._folder)
        )


def _by_window(outgoing: Outgoing, subfolders: Schedule) -> Iterator[tuple[int, _Lines]]:
    row_starts = subfolders.period_start(outgoing.times)
    for start, members in positions_by_value(row_starts):
        lines = b"\n".join([outgoing.messages[member] for member in members.tolist()]) + b"\n"
        yield _THIS_PROCESS, (start, lines)


def _write_windows(buffered: tuple[int, Iterable[_Lines]], folder: str) -> list[Rejected]:
    """Writes one new file in each subfolder. A folder refuses no message."""
    _bucket, batches = buffered
    by_start = defaultdict(list)
    for start, lines in batches:
        by_start[start].append(lines)
    for start, parts in by_start.items():
        name = f"{_file_name(iso_time(start))}/{uuid.uuid4().hex}.jsonl"
        write_atomically(f"{folder}/{name}", b"".join(parts))
    return []


def write_record(record: dict[str, Any], folder: str) -> list[Rejected]:
    """One file for a report or change point, which its revisions and any retry replace."""
    name = _file_name(record.get("window_start") or record["time"])
    if record["group"] is not None:
        group_hash = hashlib.sha256(record["group"].encode()).hexdigest()
        name += f"-{group_hash[:_GROUP_HASH_DIGITS]}"
    is_change_point = "signal" in record
    if is_change_point:
        name += f"-{record['signal']}.change_points"
    path = f"{folder}/{name}.jsonl"
    to_write = record if is_change_point else _successor(record, path)
    if to_write:
        write_atomically(path, json_lines([to_write]))
    return []


def _successor(report: dict[str, Any], path: str) -> dict[str, Any] | None:
    """The report, numbered above the one that it replaces. None if that one says as much."""
    try:
        old = orjson.loads(read_bytes(path))
        if old["window_end"] != report["window_end"]:
            return report
        if report["events"] < old["events"] or report["labelled"] < old["labelled"]:
            increase("thinner_reports")
            return None
        renumbered = report | {"revision": old["revision"]}
        if old == orjson.loads(json_lines([renumbered])):  # as it would be read back
            return None
        return report | {"revision": max(report["revision"], old["revision"] + 1)}
    except (FileNotFoundError, ValueError, KeyError, TypeError):  # none, or not a report
        return report


def _file_name(time: str) -> str:
    return time.replace(":", "-")
