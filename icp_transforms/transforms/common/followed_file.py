"""A calibrator file that may be replaced while a job runs, and its earlier versions."""

import logging
import re
import threading
import time
from collections.abc import Callable

from apache_beam.utils.shared import Shared
from cachetools import LRUCache, TTLCache

from icp_transforms.errors import IcpError
from icp_transforms.io.storage import read_bytes, write_atomically
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.transforms.common.counters import increase

_LOG = logging.getLogger(__name__)
_REMEMBERED_VERSIONS = 16
_REMEMBERED_MISSES = 1024  # Rows may name any id.
_LONGEST_ID = 64  # hexadecimal digits
_RETRY_SECONDS = 1.0  # between two searches for the same unknown calibrator
_Columns = tuple[str, ...] | None  # None allows any


class FollowedFile:
    """With `refresh_seconds`, each version that is used is also copied to `PATH.versions/`.

    A label may come hours after its event, to a worker that never saw the event's calibrator.
    `group_by`, `hint_columns` and `series_columns` are for a job that was built to read those.
    """

    def __init__(
        self,
        path: str,
        refresh_seconds: float | None,
        group_by: _Columns = None,
        hint_columns: _Columns = None,
        shared: Shared | None = None,
        series_columns: _Columns = None,
    ) -> None:
        self._path = path
        self._refresh_seconds = refresh_seconds
        self._group_by = group_by
        self._hint_columns = hint_columns
        self._series_columns = series_columns
        self._shared = shared or Shared()
        self._archive = f"{path}.versions"
        self._current: Calibrator | None = None
        self._next_poll = 0.0
        self._versions: LRUCache[str, Calibrator] = LRUCache(_REMEMBERED_VERSIONS)
        self._missing: TTLCache[str, None] = TTLCache(_REMEMBERED_MISSES, _RETRY_SECONDS)
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Callable[..., "FollowedFile"], tuple[object, ...]]:
        # Runners copy a DoFn freely, some for every bundle. The copies in a process share this.
        columns = self._group_by, self._hint_columns, self._series_columns
        return _acquire, (self._shared, self._path, self._refresh_seconds, *columns)

    def current(self, side_input: object = None) -> Calibrator:
        if self._current is not None and time.monotonic() < self._next_poll:
            return self._current
        with self._lock:
            calibrator = self._first() if self._current is None else self._newer_than(self._current)
            if calibrator is not self._current:
                self._versions.setdefault(calibrator.id, calibrator)
                self._keep_copy(calibrator)
            self._current = calibrator
            self._next_poll = time.monotonic() + (self._refresh_seconds or float("inf"))
        return calibrator

    def by_id(self, calibrator_id: str, side_input: object = None) -> Calibrator | None:
        with self._lock:
            if calibrator_id not in self._versions and calibrator_id not in self._missing:
                self._missing[calibrator_id] = None
                # Another worker may have seen the file's newest version before this one.
                found = self._archived(calibrator_id) or _load_or_none(self._path)
                if found:
                    self._versions.setdefault(found.id, found)
            return self._versions.get(calibrator_id)

    def _first(self) -> Calibrator:
        """The file's calibrator, or if that is broken, the copy that the job used last."""
        try:
            return self._load(self._group_by, self._hint_columns, self._series_columns)
        except (IcpError, OSError) as error:
            last = self._last_used() if self._refresh_seconds else None
            if last is None:
                raise
            return _keeping(last, error)

    def _newer_than(self, old: Calibrator) -> Calibrator:
        """The file's calibrator if it is another and can be used, and else `old` itself."""
        try:
            new = self._load(old.group_by, old.hint_columns, old.series_columns)
        except (IcpError, OSError) as error:
            return _keeping(old, error)
        if new.id == old.id:
            return old  # Callers cache by identity.
        increase("calibrator_refreshes")
        _LOG.info("Calibrator %s from %s replaces %s", new.id, self._path, old.id)
        return new

    def _load(self, group_by: _Columns, hint_columns: _Columns, series: _Columns) -> Calibrator:
        calibrator = Calibrator.load(self._path)
        if group_by not in (None, calibrator.group_by):
            raise IcpError(f"{self._path} is grouped by other columns, which needs a new job")
        if hint_columns not in (None, calibrator.hint_columns):
            raise IcpError(f"{self._path} takes another scale or band, which needs a new job")
        if series not in (None, calibrator.series_columns):
            raise IcpError(f"{self._path} has its series in other columns, which needs a new job")
        return calibrator

    def _keep_copy(self, calibrator: Calibrator) -> None:
        if self._refresh_seconds:
            try:
                calibrator.save(f"{self._archive}/{calibrator.id}.icp")
                write_atomically(f"{self._archive}/latest", calibrator.id.encode())
            except IcpError as error:
                _LOG.warning("No copy of calibrator %s is kept: %s", calibrator.id, error)

    def _last_used(self) -> Calibrator | None:
        try:
            latest_id = read_bytes(f"{self._archive}/latest", _LONGEST_ID)
        except OSError:
            return None
        return self._archived(latest_id.decode("latin-1"))

    def _archived(self, calibrator_id: str) -> Calibrator | None:
        if not re.fullmatch(f"[0-9a-f]{{1,{_LONGEST_ID}}}", calibrator_id):  # It may be a row's.
            return None
        return _load_or_none(f"{self._archive}/{calibrator_id}.icp")


def _acquire(
    shared: Shared,
    path: str,
    refresh: float | None,
    group_by: _Columns,
    hints: _Columns,
    series: _Columns,
) -> FollowedFile:
    return shared.acquire(lambda: FollowedFile(path, refresh, group_by, hints, shared, series))


def _load_or_none(path: str) -> Calibrator | None:
    try:
        return Calibrator.load(path)
    except (IcpError, OSError):
        return None


def _keeping(old: Calibrator, cause: object) -> Calibrator:
    increase("calibrator_refresh_failures")
    _LOG.warning("Keeping calibrator %s: %s", old.id, cause)
    return old
