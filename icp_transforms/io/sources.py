"""Finds and opens input files, locally without Beam and elsewhere through it."""

import glob
import os
from collections.abc import Sequence
from typing import IO, NamedTuple

import pyarrow as pa

from icp_transforms.errors import IcpError
from icp_transforms.io.storage import open_raw, read_bytes

MAX_LINE_BYTES = 16 << 20
_HEAD_BYTES = 1 << 20
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd"}


class Source(NamedTuple):
    """An input file."""

    path: str
    size: int
    compression: str | None = None

    def open_raw(self) -> IO[bytes]:
        return open_raw(self.path) if "://" in self.path else pa.OSFile(self.path)

    def open(self, span: range | None = None) -> pa.NativeFile:
        """The content, decompressed, or the whole lines that begin in a span of its bytes."""
        if span is None:
            return pa.input_stream(self.open_raw(), compression=self.compression)
        with open_raw(self.path) as file:
            if span.start:
                file.seek(span.start - 1)
                file.readline(MAX_LINE_BYTES)
            data = file.read(max(span.stop - file.tell(), 0))
            rest = file.readline(MAX_LINE_BYTES) if data and not data.endswith(b"\n") else b""
        if len(rest) == MAX_LINE_BYTES:
            raise IcpError(f"{self.path} has a line of over {MAX_LINE_BYTES >> 20} MB.")
        return pa.BufferReader(data + rest)

    def peek(self) -> tuple["Source", bytes]:
        """This file with its compression, and the start of its content."""
        head = read_bytes(self.path, _HEAD_BYTES)
        found = (name for magic, name in _COMPRESSIONS.items() if head.startswith(magic))
        file = self._replace(compression=next(found, None))
        if not file.compression:
            return file, head
        with file.open() as stream:
            return file, stream.read(_HEAD_BYTES)


def find_files(patterns: Sequence[str]) -> list[Source]:
    """The files behind paths, globs and folders: each once, in name order within a pattern."""
    found: dict[str, int] = {}
    for pattern in map(os.fspath, patterns):
        matches = _remote_matches(pattern) if "://" in pattern else _local_matches(pattern)
        if not matches:
            raise IcpError(f"No file matches {pattern}.")
        found.update(sorted(matches))
    return [Source(path, size) for path, size in found.items()]


def _local_matches(pattern: str) -> list[tuple[str, int]]:
    if os.path.isdir(pattern):
        paths = glob.glob(os.path.join(glob.escape(pattern), "[!_]*"))
    else:
        paths = [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)
    return [
        (os.path.abspath(path), os.path.getsize(path)) for path in paths if os.path.isfile(path)
    ]


def _remote_matches(pattern: str) -> list[tuple[str, int]]:
    from apache_beam.io.filesystems import FileSystems

    try:
        (result,) = FileSystems.match([pattern])
    except (OSError, ValueError) as error:
        raise IcpError(f"Cannot list {pattern}: {error}") from error
    return [(match.path, match.size_in_bytes) for match in result.metadata_list]
