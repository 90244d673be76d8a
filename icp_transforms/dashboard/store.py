"""The records read so far, in a temporary database, so that memory does not grow with them."""

import sqlite3
from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple, cast

import orjson
import pyarrow as pa

from icp_transforms.core.monitor.incidents.observing import Window
from icp_transforms.core.monitor.report_times import epoch_seconds
from icp_transforms.core.monitor.shape import DETAIL_FIELDS, ChangePoint, Report
from icp_transforms.errors import IcpError

END_OF_TIME = float("inf")

_CODEC = pa.Codec("zstd", 1)
_TABLES = """
    PRAGMA journal_mode = OFF;
    CREATE TABLE windows (
        file, grp, end, start, revision, rows, modified, summary, bands, details_length, details
    );
    CREATE INDEX of_group ON windows (grp, end, start, revision, rows, modified);
    CREATE INDEX in_order ON windows (end, start, grp, revision, rows, modified);
    CREATE INDEX windows_of_file ON windows (file);
    CREATE TABLE points (file, grp, time, point);
    CREATE INDEX points_of_group ON points (grp, time);
    CREATE INDEX points_of_file ON points (file);
"""
_WINDOW_OF_ROW = itemgetter(0, 1, 2)  # its end, start and group, which all its versions share


class Origin(NamedTuple):
    """One reading of one file."""

    file: int  # a number that no other reading has
    modified: float  # when the file was, in epoch seconds


class Edit(NamedTuple):
    """A group whose windows have changed, from the one with this end on."""

    group: str
    window_end: float  # `END_OF_TIME` if only its change points have


class ReportStore:
    """Groups go by their name, or "" for none. Times are in epoch seconds.

    Of several reports of a window, the highest revision counts, then the one with the most events
    and labels, and then the one written last.
    """

    def __init__(self) -> None:
        # With no name, SQLite spills to a temporary file that goes when the process does.
        self._db = sqlite3.connect("", check_same_thread=False)
        self._db.executescript(_TABLES)

    def close(self) -> None:
        self._db.close()

    def add(self, record: Report | ChangePoint, origin: Origin) -> Edit:
        try:
            if "signal" in record:
                return self._add_change_point(cast(ChangePoint, record), origin)
            return self._add_report(record, origin)
        except sqlite3.OperationalError as error:
            raise IcpError(
                f"cannot keep the reports in a temporary file: {error}. "
                "Point TMPDIR at a folder with room for about half their size as JSON Lines"
            ) from error

    def drop(self, origin: Origin) -> list[Edit]:
        """Removes every record of one reading."""
        file = (origin.file,)
        first_ends = self._db.execute(
            "SELECT grp, min(end) FROM windows WHERE file = ? GROUP BY grp", file
        )
        edits = [Edit(group, end) for group, end in first_ends]
        with_points = self._db.execute("SELECT DISTINCT grp FROM points WHERE file = ?", file)
        edits += [Edit(group, END_OF_TIME) for (group,) in with_points]
        self._db.execute("DELETE FROM windows WHERE file = ?", file)
        self._db.execute("DELETE FROM points WHERE file = ?", file)
        return edits

    def windows_after(self, end: float) -> Iterator[Window]:
        """Those of all groups that end later, by time and then by group."""
        return self._windows("end > ?", end)

    def windows_of(self, group: str) -> Iterator[Window]:
        """Oldest first."""
        return self._windows("grp = ?", group)

    def _windows(self, condition: str, value: str | float) -> Iterator[Window]:
        rows = self._db.execute(
            f"SELECT end, start, grp, summary, bands FROM windows WHERE {condition}"
            " ORDER BY end, start, grp, revision, rows, modified, rowid",
            (value,),
        )
        for _, versions in groupby(rows, key=_WINDOW_OF_ROW):
            *_, summary, bands = list(versions)[-1]
            yield Window.from_json(summary, bands)

    def newest_first(self, group: str, until: float = END_OF_TIME) -> Iterator[Report]:
        """The whole reports that end by that time."""
        rows = self._db.execute(
            "SELECT end, start, grp, summary, details_length, details FROM windows"
            " WHERE grp = ? AND end <= ?"
            " ORDER BY end DESC, start DESC, revision DESC, rows DESC, modified DESC, rowid DESC",
            (group, until),
        )
        for _, versions in groupby(rows, key=_WINDOW_OF_ROW):
            *_, summary, length, compressed = next(versions)
            details = _CODEC.decompress(compressed, length, asbytes=True)
            yield orjson.loads(summary) | orjson.loads(details)

    def change_points(self, group: str, since: float = -END_OF_TIME) -> Iterator[ChangePoint]:
        """Oldest first, and each once."""
        rows = self._db.execute(
            "SELECT DISTINCT time, point FROM points WHERE grp = ? AND time >= ?"
            " ORDER BY time, point",
            (group, since),
        )
        return (orjson.loads(point) for _, point in rows)

    def _add_change_point(self, point: ChangePoint, origin: Origin) -> Edit:
        group = point["group"] or ""
        row = origin.file, group, epoch_seconds(point["time"]), orjson.dumps(point)
        self._db.execute("INSERT INTO points VALUES (?, ?, ?, ?)", row)
        return Edit(group, END_OF_TIME)

    def _add_report(self, report: Report, origin: Origin) -> Edit:
        group = report["group"] or ""
        end = epoch_seconds(report["window_end"])
        fields = dict(report)
        details = orjson.dumps({name: fields[name] for name in DETAIL_FIELDS})
        row = (
            origin.file,
            group,
            end,
            epoch_seconds(report["window_start"]),
            float(report["revision"]),  # SQLite's integers end at 64 bits.
            float(report["events"] + report["labelled"]),
            origin.modified,
            *Window.of(report).to_json(),
            len(details),
            _CODEC.compress(details, asbytes=True),
        )
        self._db.execute("INSERT INTO windows VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
        return Edit(group, end)
