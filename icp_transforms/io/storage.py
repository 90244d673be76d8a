"""Opens, reads and atomically writes files, locally or on any Beam file system."""

import os
import uuid
from pathlib import Path
from typing import IO

from icp_transforms.errors import IcpError


def open_raw(path: str) -> IO[bytes]:
    """A local file opens without Beam, which is slow to import."""
    if "://" not in path:
        return open(path, "rb")
    from apache_beam.io.filesystem import CompressionTypes
    from apache_beam.io.filesystems import FileSystems

    return FileSystems.open(path, compression_type=CompressionTypes.UNCOMPRESSED)


def read_bytes(path: str | os.PathLike[str], limit: int = -1) -> bytes:
    """The file's bytes, or its first `limit`. Raises OSError if it cannot be read."""
    name = os.fspath(path)
    if "://" not in name:
        with open(name, "rb") as file:
            return file.read(limit if 0 <= limit < os.fstat(file.fileno()).st_size else -1)
    try:
        with open_raw(name) as remote:
            chunks, size = [], 0
            while (limit < 0 or size < limit) and (chunk := remote.read(1 << 24)):
                chunks.append(chunk)
                size += len(chunk)
            return b"".join(chunks)
    except Exception as error:  # Each file system raises its own client's errors.
        raise OSError(str(error)) from error


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Readers see the old file or the new one, never a part of either."""
    name = os.fspath(path)
    try:
        if "://" in name:
            _write_remote(name, data)
        else:
            _write_local(Path(name), data)
    except OSError as error:
        raise IcpError(f"Cannot write {name}: {error.strerror or error}.") from error


def _write_local(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.parent / f".{path.name}.{uuid.uuid4().hex}.tmp"
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _write_remote(path: str, data: bytes) -> None:
    from apache_beam.io.filesystem import CompressionTypes
    from apache_beam.io.filesystems import FileSystems

    draft = f"{path}.{uuid.uuid4().hex}.tmp"
    try:
        with FileSystems.create(draft, compression_type=CompressionTypes.UNCOMPRESSED) as file:
            file.write(data)
        FileSystems.rename([draft], [path])
    except Exception as error:  # Each file system raises its own client's errors.
        raise OSError(str(error)) from error
