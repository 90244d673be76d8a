"""Follows report files, folders and globs, and reads only the files that are new or changed."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Self

import pyarrow as pa

from icp_transforms.core.monitor.shape import ChangePoint, Report
from icp_transforms.dashboard.store import Origin
from icp_transforms.dashboard.tracker import HealthTracker
from icp_transforms.errors import IcpError
from icp_transforms.io import storage
from icp_transforms.io.read.reports import (
    INCIDENTS_SUFFIX,
    NotJsonError,
    StoredRow,
    parse_row,
    rows_by_file,
)

_SUFFIXES = (".jsonl", ".parquet")
# Output that is still staged, and rows that were set aside.
_NOT_REPORTS = re.compile(r"(^|/)beam-temp|\.(rejected|late|unmatched)\.[^/]*$")


@dataclass
class _File:
    """A file that has been read. Its *faults* are bad content, which is not read again."""

    entry: storage.Entry
    origin: Origin
    faults: int = 0
    first_fault: str = ""

    def add_fault(self, fault: str) -> None:
        self.faults += 1
        self.first_fault = self.first_fault or fault


class ReportSource:
    """Brings `tracker` up to date at each `refresh`. What cannot be read is listed in `problems`.

    Args:
        patterns: Files, folders or globs.
        growing: Whether they are still being written. If so, a bad record is passed over, and a
            last line that has no line break and does not parse is no fault. If not, a file is read
            as far as its first bad record.

    Attributes:
        unmatched: The patterns that match no file.
    """

    def __init__(self, patterns: Sequence[str], *, growing: bool = False) -> None:
        self.tracker = HealthTracker()
        self.unmatched: list[str] = []
        self._patterns = patterns
        self._growing = growing
        self._listings: dict[str, list[storage.Entry]] = {}  # by pattern, the last that worked
        self._files: dict[str, _File] = {}  # by path
        self._failures: dict[str, str] = {}  # of listings and reads, which are tried again
        self._reading_numbers = count()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.tracker.close()

    @property
    def problems(self) -> list[str]:
        """Each failure, and the first fault of each file."""
        first_faults = [file.first_fault for file in self._files.values() if file.faults]
        return [*self._failures.values(), *first_faults]

    @property
    def problem_count(self) -> int:
        return len(self._failures) + sum(file.faults for file in self._files.values())

    def refresh(self) -> bool:
        """True if anything changed."""
        earlier_failures = self._failures
        self._failures = {}
        self.unmatched = []
        entries = {entry.path: entry for pattern in self._patterns for entry in self._list(pattern)}

        gone = self._files.keys() - entries.keys()
        for path in gone:
            self.tracker.drop(self._files.pop(path).origin)
        has_changed = bool(gone)

        unread = [entry for entry in entries.values() if not self._has_read(entry)]
        for entry, rows in rows_by_file(unread):
            if self._load(entry, rows):
                has_changed = True
        return has_changed or self._failures != earlier_failures

    def _has_read(self, entry: storage.Entry) -> bool:
        """Whether this very version of the file has been."""
        return entry.path in self._files and self._files[entry.path].entry == entry

    def _list(self, pattern: str) -> list[storage.Entry]:
        """The pattern's report files, or those that it had if it cannot be listed now."""
        try:
            entries = storage.match(pattern)
            if Path(pattern).is_fifo():
                entries = [storage.Entry(pattern, 0, 0)]  # A pipe has no size and no age.
            elif not entries and not Path(pattern).is_dir():
                self.unmatched.append(pattern)
            elif pattern.endswith(_SUFFIXES):
                stem, _, _ = pattern.rpartition(".")
                entries += storage.match(f"{stem}.change_points.jsonl")
            self._listings[pattern] = [
                entry for entry in entries if self._holds_reports(entry.path, pattern)
            ]
        except (OSError, IcpError) as error:
            self._failures[pattern] = f"{pattern}: {error}"
        return self._listings.get(pattern, [])

    def _holds_reports(self, path: str, pattern: str) -> bool:
        """Whether a file that matches is meant, and is not just in the same folder."""
        if path.endswith(INCIDENTS_SUFFIX):  # even if it is named, as a shell's glob would
            return False
        if path in self._files or path == pattern:
            return True
        _, _, extension = path.rpartition(".")
        has_right_suffix = pattern.endswith(f".{extension}") or path.lower().endswith(_SUFFIXES)
        return has_right_suffix and not _NOT_REPORTS.search(path.removeprefix(pattern))

    def _load(self, entry: storage.Entry, rows: Iterable[StoredRow]) -> bool:
        """Replaces the file's records. False if it could not be read, and the old ones are kept."""
        file = _File(entry, Origin(next(self._reading_numbers), entry.modified))
        try:
            self.tracker.add(self._records(file, rows), file.origin)
        except OSError as error:
            self.tracker.drop(file.origin)
            was_just_removed = self._growing and isinstance(error, FileNotFoundError)
            if not was_just_removed:
                self._failures[entry.path] = f"{entry.path}: {error}"
            return False
        except pa.ArrowException as error:
            file.add_fault(f"{entry.path}: {error}")
        if entry.path in self._files:
            self.tracker.drop(self._files[entry.path].origin)
        self._files[entry.path] = file
        return True

    def _records(self, file: _File, rows: Iterable[StoredRow]) -> Iterator[Report | ChangePoint]:
        """The good records. The others are added to the file's faults."""
        for number, row in enumerate(rows, start=1):
            try:
                record = parse_row(row)
            except IcpError as error:
                if self._growing and _is_unfinished(row, error):
                    continue
                file.add_fault(f"{file.entry.path}:{number}: {error}")
                if not self._growing:
                    return
            else:
                if record is not None:
                    yield record


def _is_unfinished(row: StoredRow, error: IcpError) -> bool:
    """Whether a bad row is a last line that its writer has not come to the end of."""
    return isinstance(error, NotJsonError) and isinstance(row, bytes) and not row.endswith(b"\n")
