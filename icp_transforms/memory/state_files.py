"""Reads and writes the files of a job's state, on a disk or in an object store."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from icp_transforms.core.adaptive import state
from icp_transforms.core.adaptive.adapter import Adapter
from icp_transforms.core.adaptive.state import State
from icp_transforms.errors import CalibratorFileError, IcpError
from icp_transforms.io import storage
from icp_transforms.io.locks import try_lock
from icp_transforms.io.scratch import publish


class StateFile:
    """The file that each run of a job reads and then replaces. `claim_state` gives it.

    Replace it before the run's other output is published. A run that is refused has then written
    nothing, and one that is killed in between need only be run again.
    """

    def __init__(self, path: str) -> None:
        self.path = path
        self._entry: storage.Entry | None = None
        self._content: bytes | None = None

    def read(self) -> bytes | None:
        """What the last run left, or None if there was none."""
        try:
            # In this order, a write in between makes the entry stale, and `replace` refuse.
            self._entry = storage.stat(self.path)
            self._content = storage.read_bytes(self.path) if self._entry else None
        except OSError as error:
            cause = error.strerror or error
            raise IcpError(f"Cannot read the state {self.path}: {cause}.") from error
        return self._content

    def replace(self, content: bytes) -> None:
        """Writes the file atomically, or raises `IcpError` if it is no longer what `read` gave."""
        if content == self._content:
            return
        if storage.is_local(self.path):
            is_written = storage.stat(self.path) == self._entry  # for a writer that took no lock
            if is_written:
                publish(os.path.realpath(self.path), content)
        else:
            is_written = storage.write_over(self.path, content, self._entry)
        if not is_written:
            raise IcpError(
                f"Another run has changed {self.path} since this one read it, so this one was not "
                "kept. Run it again."
            )


@contextmanager
def claim_state(path: str) -> Iterator[StateFile]:
    """The state file, for this run alone. A run that is killed leaves no claim behind.

    A second run is refused at once if it can see the first one's lock: on the same disk, or on the
    same machine. Otherwise the one that ends second is refused by `StateFile.replace`.
    """
    with try_lock(path) as is_ours:
        if not is_ours:
            raise IcpError(f"Another run is using {path}. Run this one again when that has ended.")
        yield StateFile(path)


def save_state(path: str | os.PathLike[str], content: State) -> None:
    """Writes the file atomically."""
    storage.write_atomically(path, state.encode_state(content))


def load_state(path: str | os.PathLike[str]) -> State:
    """Reads what `save_state` wrote, or raises `CalibratorFileError`."""
    return state.decode_state(_read(path), source=str(path))


def save_shard(path: str, adapter: Adapter) -> None:
    """Writes one adapter alone, as a stream's worker does."""
    storage.write_atomically(path, state.encode_shard(adapter))


def load_shard(path: str) -> Adapter:
    """Reads what `save_shard` wrote, or raises `CalibratorFileError`."""
    return state.decode_shard(_read(path), source=path)


def _read(path: str | os.PathLike[str]) -> bytes:
    try:
        return storage.read_bytes(path)
    except OSError as error:
        cause = error.strerror or error
        raise CalibratorFileError(f"Cannot read the adaptive state {path}: {cause}.") from error
