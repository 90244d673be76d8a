"""The local rules for files, folders and globs, on a store that has only named objects."""

import errno
import io
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from fnmatch import fnmatchcase
from typing import IO, Protocol

from icp_transforms.errors import IcpError
from icp_transforms.io.storage.base import HIDDEN, WILDCARD, Entry

INCOMPLETE = "_INCOMPLETE"  # lies in a folder while its files are being replaced
_PLACEHOLDERS = ("/", "_$folder$")  # how consoles and Hadoop mark an empty folder
_ERRNO_OF_STATUS = {401: errno.EACCES, 403: errno.EACCES, 404: errno.ENOENT}
_CHANGED = 412  # HTTP's status
_PAST_THE_END = 416  # likewise
_LOST_A_RACE = (_CHANGED, 409)  # S3 gives the second while another conditional write is under way.
# Reading further ahead saves requests, and fetches more that may never be wanted.
_LEAST_AHEAD_BYTES = 64 << 10
_MOST_AHEAD_BYTES = 8 << 20
_SPOOL_BYTES = 32 << 20  # A larger file waits for its upload on disk.
_PARALLEL_REQUESTS = 8  # within the 10 connections that the clients pool by default


class Client(Protocol):
    """The few requests that a kind of object store must answer. Each retries what is passing."""

    def head(self, path: str) -> Entry: ...

    def list(self, prefix: str) -> Iterable[Entry]: ...

    def get(self, path: str, start: int, stop: int | None, version: str) -> bytes:
        """The bytes from `start` up to `stop`, and only of `version` if that is given."""

    def put(self, path: str, file: IO[bytes], size: int) -> None:
        """The object appears whole or not at all."""

    def put_over(self, path: str, data: bytes, version: str | None) -> None:
        """As `put`, but it fails unless the object has that version, or with None is absent."""

    def copy(self, source: str, target: str) -> None: ...

    def remove(self, path: str) -> None:
        """An object that is not there is no error."""

    def explain(self, error: Exception) -> tuple[int | None, str]:
        """The HTTP status behind one of this client's errors, and its cause in words."""


class ObjectStore:
    """A folder is the objects whose names start with its own and a slash."""

    def __init__(self, client: Client) -> None:
        self._client = client

    def stat(self, path: str) -> Entry | None:
        if path.endswith("/") or not has_key(path):
            return None
        try:
            with self._os_errors(path):
                return self._client.head(path)
        except FileNotFoundError:
            return None

    def list_files(self, folder: str, hidden: bool) -> list[Entry]:
        prefix = folder.rstrip("/") + "/"
        listed = self._list(prefix)
        if hidden:
            return listed
        return [each for each in listed if _is_visible(each.path.removeprefix(prefix).split("/"))]

    def glob(self, pattern: str, hidden: bool) -> list[Entry]:
        prefix = WILDCARD.split(pattern)[0]
        if prefix.count("/") < "scheme://bucket/".count("/"):
            raise OSError(errno.EINVAL, "A bucket's name cannot hold a wildcard", pattern)
        parts = pattern.split("/")
        listed = self._list(prefix)
        return [entry for entry in listed if _matches(parts, entry.path.split("/"), hidden)]

    def open(self, path: str) -> IO[bytes]:
        with self._os_errors(path):
            return io.BufferedReader(_RangeReader(self, self._client.head(path)))

    def read(self, path: str, start: int, limit: int, version: str = "") -> bytes:
        if limit == 0:
            return b""
        stop = None if limit < 0 else start + limit
        with self._os_errors(path):
            try:
                return self._client.get(path, start, stop, version)
            except Exception as error:
                status, _ = self._client.explain(error)
                if status != _PAST_THE_END:
                    raise
                return b""

    @contextmanager
    def create(self, path: str, durable: bool) -> Iterator[IO[bytes]]:
        if not has_key(path):
            raise IsADirectoryError(errno.EISDIR, "That is a bucket; name a file in it", path)
        # The clients' own writers publish what they have when they are closed after an error.
        with tempfile.SpooledTemporaryFile(_SPOOL_BYTES) as file:
            yield file
            size = file.tell()
            file.seek(0)
            with self._os_errors(path):
                self._client.put(path, file, size)

    def write_over(self, path: str, data: bytes, entry: Entry | None) -> bool:
        if self.stat(path) != entry:  # For the stores that pass over a condition.
            return False
        with self._os_errors(path):
            try:
                self._client.put_over(path, data, entry.version if entry else None)
            except Exception as error:
                status, _ = self._client.explain(error)
                if status not in _LOST_A_RACE:
                    raise
            else:
                return True
        # A write whose answer was lost is sent again, and then loses to itself.
        return self.stat(path) is not None and self.read(path, start=0, limit=-1) == data

    def move(self, source: str, target: str) -> None:
        with self._os_errors(target):
            self._client.copy(source, target)
            self._client.remove(source)

    def replace_folder(self, source: str, target: str, earlier: Sequence[str]) -> None:
        sources = [entry.path for entry in self._list(f"{source}/")]
        targets = [target + path.removeprefix(source) for path in sources]
        marker = f"{target}/{INCOMPLETE}"
        with self.create(marker, durable=True) as file:
            file.write(b"These files are being replaced, or a job was stopped while it did so.\n")
        with self._os_errors(target), ThreadPoolExecutor(_PARALLEL_REQUESTS) as pool:
            list(pool.map(self._client.copy, sources, targets))
            list(pool.map(self._client.remove, set(earlier) - {*targets, marker}))
            self._client.remove(marker)

    def delete(self, path: str) -> None:
        paths = [entry.path for entry in self.list_files(path, hidden=True)] or [path]
        with self._os_errors(path), ThreadPoolExecutor(_PARALLEL_REQUESTS) as pool:
            list(pool.map(self._client.remove, paths))

    def _list(self, prefix: str) -> list[Entry]:
        with self._os_errors(prefix):
            listed = self._client.list(prefix)
            return [entry for entry in listed if not entry.path.endswith(_PLACEHOLDERS)]

    @contextmanager
    def _os_errors(self, path: str) -> Iterator[None]:
        try:
            yield
        except IcpError:
            raise
        except Exception as error:  # A client also raises the errors of what it is built on.
            status, cause = self._client.explain(error)
            if status == _CHANGED:
                cause = "The file was replaced while it was being read"
            code = _ERRNO_OF_STATUS.get(status or 0, errno.EIO)
            raise OSError(code, " ".join(cause.split()).rstrip("."), path) from error


class _RangeReader(io.RawIOBase):
    """Reads further ahead the longer it is read in order, so a header or a footer stays cheap.

    `_fetched` holds the file's bytes from `_fetched_from` on, of the version that was opened.
    """

    def __init__(self, store: ObjectStore, entry: Entry) -> None:
        self._store = store
        self._entry = entry
        self._position = 0
        self._fetched_from = 0
        self._fetched = memoryview(b"")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._entry.size}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        if self._position >= self._entry.size:
            return 0
        if not 0 <= self._position - self._fetched_from < len(self._fetched):
            self._fetch(len(buffer))
        start = self._position - self._fetched_from
        part = self._fetched[start : start + len(buffer)]
        buffer[: len(part)] = part
        self._position += len(part)
        return len(part)

    def _fetch(self, wanted: int) -> None:
        is_in_order = self._position == self._fetched_from + len(self._fetched)
        ahead = min(2 * len(self._fetched), _MOST_AHEAD_BYTES) if is_in_order else 0
        size = max(wanted, ahead, _LEAST_AHEAD_BYTES)
        path = self._entry.path
        data = self._store.read(path, self._position, size, self._entry.version)
        if not data:
            raise OSError(errno.EIO, "The file was cut short while it was being read", path)
        self._fetched_from = self._position
        self._fetched = memoryview(data)


def bucket_and_key(path: str) -> tuple[str, str]:
    """
    >>> bucket_and_key("s3://lake/events/a.csv"), bucket_and_key("gs://lake")
    (('lake', 'events/a.csv'), ('lake', ''))
    """
    bucket, _, key = path.partition("://")[2].partition("/")
    return bucket, key


def has_key(path: str) -> bool:
    """Whether the path names more than a bucket."""
    _, key = bucket_and_key(path)
    return bool(key)


def _is_visible(names: Sequence[str]) -> bool:
    return not any(name.startswith(HIDDEN) for name in names)


def _matches(pattern: Sequence[str], names: Sequence[str], hidden: bool) -> bool:
    """Whether the glob matches this file or a folder above it, as Python's `glob` would.

    Args:
        pattern: The glob, cut at its slashes. If it ends in one, its last part is empty.
        names: The file's path, likewise.
        hidden: Whether the hidden files in a folder that it matches count.
    """
    if not names:
        return False
    first, *rest = pattern
    goes_deeper = any(rest)
    is_skipped = names[0].startswith(".") and not first.startswith(".")
    if first == "**":
        if not is_skipped and _matches(pattern, names[1:], hidden):
            return True
        return _matches(rest if goes_deeper else ["*", *rest], names, hidden)
    if is_skipped or not fnmatchcase(names[0], first):
        return False
    if goes_deeper:
        return _matches(rest, names[1:], hidden)
    is_file = len(names) == 1
    if is_file:
        return not rest  # A glob that ends in a slash matches only folders.
    return hidden or _is_visible(names)
