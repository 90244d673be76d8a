"""A lock on a path, which the system lets go when its process dies, however it dies."""

import fcntl
import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from icp_transforms.io import storage

_NAME_DIGITS = 16  # hexadecimal


@contextmanager
def try_lock(path: str) -> Iterator[bool]:
    """Holds the lock within the block. Gives False, and does not wait, if another holds it.

    An object store has no locks, so one on its path is seen only on this machine. A disk may have
    none at all. Then nothing is held, and it gives True.
    """
    lock_file = _lock_file(path)
    with storage.writing(path):
        lock_file.parent.mkdir(parents=True, exist_ok=True)
        descriptor = _open_locked(lock_file)
    if descriptor is None:
        yield False
        return
    try:
        yield True
    finally:
        with suppress(OSError):
            lock_file.unlink()
        os.close(descriptor)


def _lock_file(path: str) -> Path:
    if storage.is_local(path):
        target = Path(path).resolve()
        return target.with_name(f".{target.name}.lock")
    digest = hashlib.sha256(path.encode()).hexdigest()[:_NAME_DIGITS]
    return Path(tempfile.gettempdir(), f".icp-{os.getuid()}-{digest}.lock")


def _open_locked(lock_file: Path) -> int | None:
    """A descriptor that holds the file's lock, or None if another does."""
    while True:
        descriptor = os.open(lock_file, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            return None
        except OSError:  # This disk has no locks.
            return descriptor
        # The last holder deletes the file, and may have done so since it was opened here.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock_file.stat()):
                return descriptor
        os.close(descriptor)
