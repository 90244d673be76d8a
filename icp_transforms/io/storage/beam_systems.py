"""Beam's file systems, such as hdfs:// and azfs://."""

import io
import shutil
import sys
import uuid
from collections.abc import Iterator
from typing import IO

from icp_transforms.io.storage.base import UNFINISHED_SUFFIX, WILDCARD, Entry

_CHUNK_BYTES = 16 << 20  # A read sets its whole limit aside first.
_STATUS_OF_ERROR: dict[type, int] = {FileNotFoundError: 404, PermissionError: 403}


class BeamClient:
    """For the schemes that have no client of their own here."""

    def __init__(self) -> None:
        from apache_beam.io.filesystem import CompressionTypes
        from apache_beam.io.filesystems import FileSystems

        self._systems = FileSystems
        self._uncompressed = CompressionTypes.UNCOMPRESSED

    def head(self, path: str) -> Entry:
        for entry in self._match(path):
            if entry.path == path:
                return entry
        raise FileNotFoundError("No such file")

    def list(self, prefix: str) -> Iterator[Entry]:
        return (entry for entry in self._match(prefix, "**") if entry.path.startswith(prefix))

    def get(self, path: str, start: int, stop: int | None, version: str) -> bytes:
        with self._systems.open(path, compression_type=self._uncompressed) as file:
            file.seek(start)
            chunks = []
            left = (stop or sys.maxsize) - start
            while chunk := file.read(min(left, _CHUNK_BYTES)):
                chunks.append(chunk)
                left -= len(chunk)
            return b"".join(chunks)

    def put(self, path: str, file: IO[bytes], size: int) -> None:
        draft = f"{path}.{uuid.uuid4().hex}{UNFINISHED_SUFFIX}"
        with self._systems.create(draft, compression_type=self._uncompressed) as target:
            shutil.copyfileobj(file, target)
        self._systems.rename([draft], [path])

    def put_over(self, path: str, data: bytes, version: str | None) -> None:
        """Beam's file systems take no condition, so only the caller's check guards this."""
        self.put(path, io.BytesIO(data), len(data))

    def copy(self, source: str, target: str) -> None:
        with self._systems.open(source, compression_type=self._uncompressed) as file:
            self.put(target, file, size=-1)

    def remove(self, path: str) -> None:
        if self._systems.exists(path):
            self._systems.delete([path])

    def explain(self, error: Exception) -> tuple[int | None, str]:
        return _STATUS_OF_ERROR.get(type(error)), str(error)

    def _match(self, name: str, ending: str = "") -> Iterator[Entry]:
        pattern = WILDCARD.sub("?", name) + ending  # Beam cannot escape a wildcard.
        for found in self._systems.match([pattern])[0].metadata_list:
            yield Entry(found.path, found.size_in_bytes, found.last_updated_in_seconds)
