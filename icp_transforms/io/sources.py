"""Finds and opens input files, locally without Beam and elsewhere through it."""

import glob
import os
from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from icp_transforms.errors import IcpError
from icp_transforms.io.storage import open_raw

MAX_LINE_BYTES = 16 << 20
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd"}


class InputFile(NamedTuple):
    path: str
    size: int


def find_files(patterns: Sequence[str]) -> list[InputFile]:
    """The files behind paths, globs and folders: each once, in name order within a pattern."""
    found: dict[str, int] = {}
    for pattern in map(os.fspath, patterns):
        matches = _remote_matches(pattern) if "://" in pattern else _local_matches(pattern)
        if not matches:
            raise IcpError(f"No file matches {pattern}.")
        found.update(sorted(matches))
    return [InputFile(path, size) for path, size in found.items()]


def compression_of(path: str) -> str | None:
    with open_raw(path) as file:
        start = file.read(4)
    return next((name for magic, name in _COMPRESSIONS.items() if start.startswith(magic)), None)


def open_stream(path: str) -> pa.NativeFile:
    """The file's content, decompressed."""
    source = open_raw(path) if "://" in path else path
    return pa.input_stream(source, compression=compression_of(path))


def read_lines_between(path: str, start: int, stop: int) -> bytes:
    """The whole lines that begin in [start, stop) of an uncompressed file."""
    with open_raw(path) as file:
        if start:
            file.seek(start - 1)
            file.readline(MAX_LINE_BYTES)
        data = file.read(max(stop - file.tell(), 0))
        if not data or data.endswith(b"\n"):
            return data
        rest = file.readline(MAX_LINE_BYTES)
    if len(rest) == MAX_LINE_BYTES:
        raise IcpError(f"{path} has a line of over {MAX_LINE_BYTES >> 20} MB.")
    return data + rest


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
