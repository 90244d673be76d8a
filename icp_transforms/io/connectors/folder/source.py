"""Watched folders of JSON Lines files as a feed. Files may be added, or appended to."""

import logging
import os
import time
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

from apache_beam.io.filesystems import FileSystems

from icp_transforms.io.connectors.decoding import Decoder
from icp_transforms.io.connectors.feed import Polled, newest_of
from icp_transforms.io.formats.jsonl import parse_object
from icp_transforms.io.sources import MAX_LINE_BYTES
from icp_transforms.io.storage import open_raw
from icp_transforms.io.stream_state import Pickled

_LOG = logging.getLogger(__name__)
_BATCH_BYTES = 2 << 20
_HEAD_BYTES = 1024
_LIST_SECONDS = 0.5
_UNFINISHED_SECONDS = 60  # how long a last line that does not parse may wait for its end
_NOT_READY = (".tmp", ".part", "~")


class _File(NamedTuple):
    folder: str
    size: int
    modified: float
    read: int = 0
    head: int = 0  # a checksum of what was read first, which tells a new file under an old name
    has_more: bool = True


class Progress(NamedTuple):
    files: Mapping[str, _File]  # those present at the last listing, so it shrinks with the folder
    listed_at: float = 0
    newest: int | None = None


class FolderFeed:
    def __init__(self, decoders: Mapping[str, Decoder]) -> None:
        self._decoders = decoders

    def start(self) -> list[Progress]:
        return [Progress({})]

    def poll(self, progress: Progress) -> Polled[Progress]:
        files, listed_at, newest = dict(progress.files), progress.listed_at, progress.newest
        if not _unread(files) and time.time() - listed_at >= _LIST_SECONDS:
            files, listed_at = self._listed(files), time.time()
        batches, size = [], 0
        for path in _unread(files):
            lines, files[path] = _read_on(path, files[path], listed_at)
            if lines:
                batches.append(batch := self._decoders[files[path].folder](lines))
                if not batch.is_labels:
                    newest = newest_of(newest, batch.newest)
            if (size := size + sum(map(len, lines))) >= _BATCH_BYTES // 2:
                break
        # Files may overlap in time, so the clock moves only when all that were listed are read.
        return Polled(
            batches, Progress(files, listed_at, newest), None if _unread(files) else newest
        )

    def acknowledge(self, progress: Progress) -> None:
        pass

    def close(self) -> None:
        pass

    def to_plain(self, progress: Progress) -> list[Any]:
        return [[[path, *file] for path, file in progress.files.items()], *progress[1:]]

    def from_plain(self, plain: list[Any]) -> Progress:
        return Progress({path: _File(*file) for path, *file in plain[0]}, *plain[1:])

    def from_pickle(self, old: Pickled) -> Progress:
        files = [[path, *f.items[0].items, *f.items[1:]] for path, f in old.items[0].items()]
        return self.from_plain([files, *old.items[1:]])

    def _listed(self, known: Mapping[str, _File]) -> dict[str, _File]:
        files = {}
        for folder in self._decoders:
            for path, size, modified in sorted(_list(folder)):
                file = known.get(path, _File(folder, size, modified))
                has_more = file.read != size or file.modified != modified
                files[path] = file._replace(size=size, modified=modified, has_more=has_more)
        return files


def _unread(files: Mapping[str, _File]) -> list[str]:
    return [path for path, file in files.items() if file.has_more]


def _list(folder: str) -> list[tuple[str, int, float]]:
    """The files at any depth, less the hidden ones and those that are named as unfinished."""
    found = []
    if "://" in folder:
        (matched,) = FileSystems.match([f"{folder}/**"])
        found = [
            (m.path, m.size_in_bytes, m.last_updated_in_seconds) for m in matched.metadata_list
        ]
    else:
        for parent, _, names in os.walk(folder):
            for path in (os.path.join(parent, name) for name in names):
                try:
                    status = os.stat(path)
                except FileNotFoundError:
                    continue
                found.append((path, status.st_size, status.st_mtime))
    return [each for each in found if _is_ready(each[0].removeprefix(folder))]


def _is_ready(name: str) -> bool:
    return "/." not in name and "/_" not in name and not name.endswith(_NOT_READY)


def _read_on(path: str, file: _File, listed_at: float) -> tuple[list[bytes], _File]:
    """The next whole lines of those that were listed, and the file's state after them."""
    try:
        with open_raw(path) as source:
            head = source.read(_HEAD_BYTES)
            is_same = file.read <= file.size and zlib.crc32(head[: file.read]) == file.head
            start = file.read if is_same else 0
            source.seek(start)
            data = source.read(min(_BATCH_BYTES, file.size - start))
            if not data.endswith(b"\n"):
                data += source.readline(min(MAX_LINE_BYTES, file.size - start - len(data)))
    except Exception as error:  # Each file system raises its own client's errors.
        _LOG.warning("Cannot read %s, and will try again while it is there: %s", path, error)
        return [], file._replace(has_more=False)
    lines, stop = data.split(b"\n"), start + len(data)
    has_more = bool(data) and stop < file.size
    is_recent = listed_at - file.modified < _UNFINISHED_SECONDS
    if lines[-1] and not has_more and is_recent and isinstance(parse_object(lines[-1]), str):
        stop -= len(lines.pop())
    state = file._replace(read=stop, head=zlib.crc32(head[:stop]), has_more=has_more)
    return [line.removesuffix(b"\r") for line in lines if line.strip()], state
