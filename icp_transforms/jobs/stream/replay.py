"""Keeps a job that replays its source from saying again what an earlier job has said."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.pvalue import TaggedOutput

from icp_transforms.core.monitor.report_times import epoch_microseconds
from icp_transforms.core.monitor.timeline import revision_of
from icp_transforms.options.stream import StreamOptions
from icp_transforms.transforms.connectors.connector import StreamSource
from icp_transforms.transforms.connectors.decoding import REPLAYED
from icp_transforms.values.durations import parse_delay
from icp_transforms.values.rows import Rejected


def is_not_replayed(rejected: Rejected) -> bool:
    is_replayed = isinstance(rejected.row, dict) and rejected.row.get(REPLAYED)
    return not is_replayed


class EarlierJob:
    """What it left unfinished is this job's to write. Without one, everything is.

    It wrote all that was due by the watermark `source.written_until`, which is None if unknown.
    """

    def __init__(self, source: StreamSource, options: StreamOptions) -> None:
        self._written_until = source.written_until
        self._timestamp = options.timestamp
        self._served_at = options.issued or options.timestamp
        self._schedule = options.windows()
        self._lateness = options.lateness
        self._horizon = parse_delay(options.horizon)
        self._adapt_periods = options.adapt_arguments().schedule() if options.adapt else None
        # By the wall clock. It cannot have reported a window that starts after this.
        self._ended_by = time.time_ns() // 1000 if source.is_resumed else None

    def left_unwritten(self, scored: pa.Table) -> list[pa.Table]:
        """The rows that are new, and those that its adaptation may still have been holding."""
        if self._adapt_periods is None or not _has_replayed_rows(scored):
            return _unless_empty(_new_rows(scored))
        if self._written_until is None:
            return [scored]
        period_starts = self._adapt_periods.period_start(_times(scored, self._served_at))
        may_have_been_held = period_starts > self._written_until
        is_new = ~scored[REPLAYED].to_numpy()
        return _unless_empty(scored.filter(is_new | may_have_been_held))

    def in_open_windows(self, table: pa.Table) -> Iterator[Any]:
        """The rows whose windows it had not closed. Of the others, the new ones are "late".

        The monitor could not tell, because a replay holds this job's own watermark back.
        """
        if self._written_until is not None:
            closes = self._schedule.last_end(_times(table, self._timestamp)) + self._lateness
            is_open = closes > self._written_until
            if not is_open.all():
                for late in _unless_empty(_new_rows(table.filter(~is_open))):
                    yield TaggedOutput("late", late)
                table = table.filter(is_open)
        yield from _unless_empty(table)

    def open_reports(self, report: dict[str, Any]) -> list[dict[str, Any]]:
        """Drops a closed window's, which only a part of its events was replayed for.

        A revision is numbered by its counts, so that the highest is the fullest of any job's.
        """
        start = epoch_microseconds(report["window_start"])
        closes = self._schedule.window_end(start) + self._lateness
        if self._written_until is not None and closes <= self._written_until:
            return []
        may_have_been_reported = self._ended_by is not None and start < self._ended_by
        if report["revision"] or may_have_been_reported:
            return [report | {"revision": revision_of(report)}]
        return [report]

    def left_unmatched(self, rejected: Rejected) -> bool:
        """Whether a label's dead letter is still to be written."""
        if self._written_until is None or is_not_replayed(rejected):
            return True
        label_time = round(rejected.row[self._timestamp].timestamp() * 1e6)
        return label_time + self._horizon > self._written_until


def _times(table: pa.Table, name: str) -> np.ndarray:
    return table[name].cast(pa.int64()).to_numpy()


def _has_replayed_rows(table: pa.Table) -> bool:
    return bool(pc.any(table[REPLAYED]).as_py())


def _new_rows(table: pa.Table) -> pa.Table:
    if not _has_replayed_rows(table):
        return table
    return table.filter(pc.invert(table[REPLAYED]))


def _unless_empty(table: pa.Table) -> list[pa.Table]:
    return [table] if table.num_rows else []
