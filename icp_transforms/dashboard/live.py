"""What the server answers with, kept up to date by one thread so that a scrape never waits long."""

import threading
import time
import uuid
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple

import orjson

from icp_transforms.core.monitor.incidents.log import IncidentLog
from icp_transforms.dashboard.metrics import Sample, render_metrics, render_samples
from icp_transforms.dashboard.page import group_data
from icp_transforms.dashboard.report_source import ReportSource
from icp_transforms.dashboard.status import Json, status_data
from icp_transforms.dashboard.tracker import Status
from icp_transforms.io.heartbeat import last_event_at
from icp_transforms.options.dashboard import PageOptions


class Refreshed(NamedTuple):
    """What the files held at one refresh."""

    version: str  # changes whenever they do
    status: Status
    metrics: bytes


_NOTHING_READ = Refreshed(version="", status=Status(IncidentLog(), []), metrics=b"")


class LiveReports:
    """Looks at the files only when asked, so it does no work while nobody watches.

    After the first `refresh`, only one worker thread touches the files and their store. At most one
    refresh runs there, and one more waits its turn.

    Args:
        patterns: The report files, folders or globs.
        options: How much the page draws.
        patience: How many seconds a request waits for a refresh.
    """

    def __init__(self, patterns: Sequence[str], options: PageOptions, patience: float) -> None:
        self._patterns = patterns
        self._options = options
        self._patience = patience
        self._source = ReportSource(patterns, growing=True)
        self._worker = ThreadPoolExecutor(1)
        self._lock = threading.Lock()  # over `_last_refresh`
        self._last_refresh: Future[None] | None = None
        self._last_event_at: float | None = None  # in epoch seconds
        self._snapshot = _NOTHING_READ

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)
        self._source.tracker.close()

    def refresh(self) -> None:
        has_changed = self._source.refresh()
        if has_changed or self._snapshot is _NOTHING_READ:
            status = self._source.tracker.status()
            metrics = render_metrics(status, self._source.problem_count)
            self._snapshot = Refreshed(uuid.uuid4().hex[:16], status, metrics)
        heartbeats = [last_event_at(pattern) for pattern in self._patterns]
        self._last_event_at = max((at for at in heartbeats if at), default=None)

    def snapshot(self) -> Refreshed:
        """Up to date, or the one before if a refresh takes longer than the patience."""
        refresh = self._coming_refresh()
        if wait([refresh], self._patience).done:
            refresh.result()  # to raise its error
        return self._snapshot

    def metrics(self) -> bytes:
        """The text for /metrics."""
        text = self.snapshot().metrics
        event_at = self._last_event_at
        age = None if event_at is None else max(time.time() - event_at, 0)
        return text + render_samples([Sample("icp_last_event_age_seconds", age)])

    def data(self, wanted: Sequence[str] | None) -> Json:
        """The status, and the details of the `wanted` groups, or with None those of the worst."""
        return self._worker.submit(self._data, wanted).result()

    def _coming_refresh(self) -> Future[None]:
        """One that has not begun yet, and so will see every file that is there now."""
        with self._lock:
            last = self._last_refresh
            if last is not None and last.done():
                last.result()  # After a failure, nothing more can be trusted.
            elif last is not None and not last.running() and not last.done():
                return last
            self._last_refresh = self._worker.submit(self.refresh)
            return self._last_refresh

    def _data(self, wanted: Sequence[str] | None) -> Json:
        status = self._snapshot.status
        groups = status.groups
        if wanted is None:
            drawn = groups[: self._options.max_groups]
        else:
            drawn = [group for group in groups if (group.health.name or "") in wanted]
        tracker = self._source.tracker
        details = [group_data(tracker, status.log, each.health, self._options) for each in drawn]
        problems = self._source.problems
        return status_data(status) | {
            "groups": [orjson.Fragment(json) for json in details],
            "problem_count": self._source.problem_count,
            "first_problem": problems[0] if problems else None,
        }
