"""What is committed to a consumer group, and when."""

import threading
from collections import deque
from typing import Generic, NamedTuple, TypeVar

import orjson

from icp_transforms.errors import IcpError
from icp_transforms.transforms.connectors.kafka.progress import PartitionProgress
from icp_transforms.transforms.state.timers import HELD_BACK_SECONDS

Candidate = TypeVar("Candidate")
# The join, the adaptation, the monitor and a sink may each hold a row back in turn.
SETTLE_SECONDS = 4 * HELD_BACK_SECONDS + 1
_KIND = "icp"
_VERSION = 1


class Note(NamedTuple):
    """What an earlier job stored with a committed offset."""

    progress: PartitionProgress
    watermark: int | None  # in microseconds


def commit_note(progress: PartitionProgress, watermark: int | None) -> str:
    """The text that is stored with a committed offset."""
    marks = [list(mark) for mark in progress.marks]
    calibrators = [list(change) for change in progress.calibrators]
    return orjson.dumps([_KIND, _VERSION, watermark, marks, calibrators]).decode()


def read_note(offset: int, text: str | None) -> Note | None:
    """None if release 0.1.0 or another tool made the commit."""
    if not text or not text.startswith(f'["{_KIND}",'):
        return None
    _, version, *content = orjson.loads(text)
    if version > _VERSION:
        raise IcpError(f"The group's offsets have version {version}: upgrade icp-transforms.")
    watermark, marks, calibrators = content
    return Note(PartitionProgress.from_plain([offset, marks, calibrators]), watermark)


class Settling(Generic[Candidate]):
    """Holds a checkpointed position back until its output has surely been written.

    A checkpoint may hold rows that wait in a sink's buffer, and a cancelled job loses those. They
    are written within `SETTLE_SECONDS`, as a checkpoint of a later poll then proves.
    """

    def __init__(self) -> None:
        self._waiting: deque[tuple[float, Candidate]] = deque()
        self._lock = threading.Lock()

    def add(self, candidate: Candidate, polled_at: float, now: float) -> Candidate | None:
        """Takes a position whose checkpoint has just ended. Gives the newest that is now safe."""
        safe = None
        with self._lock:
            self._waiting.append((now + SETTLE_SECONDS, candidate))
            while self._waiting:
                settled_at, oldest = self._waiting[0]
                if settled_at > polled_at:
                    break
                safe = oldest
                self._waiting.popleft()
        return safe

    def close(self) -> None:
        """What still waits is never committed, so the next job reads it again."""
