"""Files and folders by one set of rules, on the local disk and on object stores.

Reading and listing raise OSError. Writing raises IcpError, which names the file and the cause.
A new kind of store is one `Client` and one line in `_CLIENTS`.

>>> import tempfile
>>> with tempfile.TemporaryDirectory() as folder:
...     write_atomically(f"{folder}/day=1/a.csv", b"prediction")
...     [(read_bytes(entry.path, limit=4), entry.size) for entry in match(f"{folder}/day=*")]
[(b'pred', 10)]
"""

import os
import posixpath
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import IO, TYPE_CHECKING, TypeAlias

from icp_transforms.errors import IcpError
from icp_transforms.io.beam_internals import file_system_options
from icp_transforms.io.storage.base import UNFINISHED_SUFFIX as UNFINISHED_SUFFIX
from icp_transforms.io.storage.base import WILDCARD, Store
from icp_transforms.io.storage.base import Entry as Entry
from icp_transforms.io.storage.beam_systems import BeamClient
from icp_transforms.io.storage.gcs import GcsClient
from icp_transforms.io.storage.local import LocalDisk
from icp_transforms.io.storage.remote import INCOMPLETE, Client, ObjectStore, has_key
from icp_transforms.io.storage.s3 import S3Client

if TYPE_CHECKING:
    import pyarrow as pa

AnyPath: TypeAlias = str | os.PathLike[str]

_CLIENTS: dict[str, Callable[[], Client]] = {"gs": GcsClient, "s3": S3Client}
_SCHEME = re.compile(r"([a-zA-Z][\w+.-]*)://")
# As a job names its shards. Spark's are named otherwise, which saves a request for each partition.
_SHARD = re.compile(r"/part-([\d-]+|empty)\.parquet$")


def is_local(path: AnyPath) -> bool:
    """For choices of cost, such as how often to list. The rules are the same everywhere."""
    return not _SCHEME.match(os.fspath(path))


def is_bucket(path: str) -> bool:
    """Whether the path is the top of a store, with nothing beside it."""
    return not is_local(path) and not has_key(path)


def absolute(path: AnyPath) -> str:
    """The path as any process would name it, with no slash at its end."""
    return os.path.abspath(path) if is_local(path) else os.fspath(path).rstrip("/")


def stat(path: AnyPath) -> Entry | None:
    """The file's entry, or None if it is absent or a folder."""
    return _store(path).stat(os.fspath(path))


def list_files(folder: AnyPath, hidden: bool = False) -> list[Entry]:
    """The files at any depth in name order, or none if the folder is absent.

    Args:
        folder: With or without a slash at its end.
        hidden: Also give the files and subfolders whose names start with `.` or `_`.
    """
    return sorted(_store(folder).list_files(os.fspath(folder), hidden))


def glob(pattern: str, hidden: bool = False) -> list[Entry]:
    """The files that a glob matches, and those in the folders that it matches, in name order."""
    return sorted(set(_store(pattern).glob(pattern, hidden)))


def match(pattern: AnyPath, hidden: bool = False) -> list[Entry]:
    """The files behind a path, a folder or a glob, in name order. A glob may match folders.

    Args:
        pattern: A name that exists is taken as it is, even with `*`, `?` or `[` in it.
        hidden: As in `list_files`, for the files within a folder.

    Raises:
        IcpError: If the files are shards that a job has only partly replaced.
    """
    name = os.fspath(pattern)
    entry = stat(name)
    if entry:
        return [entry]
    found = list_files(name, hidden)
    if not found and WILDCARD.search(name):
        found = glob(name, hidden)
    if found and not is_local(name):
        _refuse_incomplete(found)
    return found


def open_raw(path: AnyPath) -> IO[bytes]:
    """The file as it is stored, open for reading and seeking."""
    return _store(path).open(os.fspath(path))


def open_arrow(path: AnyPath) -> "pa.NativeFile":
    """`open_raw` for Arrow's readers, which read a local file without Python's help."""
    import pyarrow as pa

    if is_local(path):
        return pa.OSFile(os.fspath(path))
    return pa.PythonFile(open_raw(path), "r")


def read_bytes(path: AnyPath, limit: int = -1, start: int = 0) -> bytes:
    """The file's bytes from `start` on, or `limit` of them. On a store this is one request."""
    return _store(path).read(os.fspath(path), start, limit)


@contextmanager
def create(path: AnyPath, durable: bool = False) -> Iterator[IO[bytes]]:
    """A file to write, which appears whole when the block ends well, and otherwise not at all.

    Args:
        path: Missing folders are made, and an earlier file is replaced.
        durable: Wait for the disk, so that the file also survives a power cut.
    """
    with writing(path), _store(path).create(os.fspath(path), durable) as file:
        yield file


def write_atomically(path: AnyPath, data: bytes) -> None:
    """Readers see the old file or the new one, never a part of either."""
    with create(path, durable=True) as file:
        file.write(data)


def write_over(path: str, data: bytes, entry: Entry | None) -> bool:
    """Writes an object only if it is still that `entry`, or still absent. Gives whether it did.

    S3 and Cloud Storage check and write in one step. Other stores, and disks, cannot.
    """
    store = _store(path)
    if not isinstance(store, ObjectStore):
        raise ValueError(f"{path} is in no object store")
    with writing(path):
        return store.write_over(path, data, entry)


def move(source: str, target: str) -> None:
    """Replaces the file `target` with `source`, which is on the same disk or store."""
    with writing(target):
        _store(target).move(source, target)


def replace_folder(source: str, target: str, earlier: Sequence[str]) -> None:
    """Puts the files of `source` in the place of the files `earlier`, which are in `target`.

    A store cannot do that in one step, so `_INCOMPLETE` lies in `target` until it is done.
    The caller deletes the folder that holds `source`.
    """
    with writing(target):
        _store(target).replace_folder(source, target, earlier)


def delete(path: AnyPath) -> None:
    """Deletes a file, or a folder with all that it holds. An absent one is no error."""
    with writing(path):
        _store(path).delete(os.fspath(path))


def discard(path: AnyPath) -> None:
    """`delete` for scratch files. It never raises, which would hide why a job failed."""
    with suppress(IcpError):
        delete(path)


@contextmanager
def writing(path: AnyPath) -> Iterator[None]:
    """Reports a failure in the block, even one of a scratch file, as a failure to write `path`."""
    try:
        yield
    except (OSError, _WriteError) as error:
        cause = error.__cause__ if isinstance(error, _WriteError) else error
        words = getattr(cause, "strerror", None) or cause
        raise _WriteError(f"Cannot write {os.fspath(path)}: {words}.") from cause


class _WriteError(IcpError):
    """Its cause is the OSError, so that an outer `writing` can name another file."""


def _refuse_incomplete(found: Sequence[Entry]) -> None:
    shards = [entry.path for entry in found if _SHARD.search(entry.path)]
    for folder in set(map(posixpath.dirname, shards)):
        if stat(f"{folder}/{INCOMPLETE}"):
            raise IcpError(
                f"{folder} holds {INCOMPLETE}: a job is replacing its files, or was stopped while "
                "it did so. Wait for that job, or run it again."
            )


def _store(path: AnyPath) -> Store:
    scheme = _SCHEME.match(os.fspath(path))
    if not scheme:
        return LocalDisk()
    return _remote(scheme[1], file_system_options(), os.getpid())


@lru_cache(8)
def _remote(scheme: str, *renewed_with: object) -> Store:
    """A client is slow to make. New options need a new one, and so does a forked process."""
    try:
        return ObjectStore(_CLIENTS.get(scheme, BeamClient)())
    except Exception as error:  # such as a missing extra, or a profile that does not exist
        raise IcpError(f"Cannot use {scheme}://: {error}") from error
