"""An input file, and its content whatever it is compressed with."""

import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, NamedTuple, TypeAlias

import pyarrow as pa

from icp_transforms.errors import IcpError
from icp_transforms.io import storage
from icp_transforms.io.read import hadoop_codecs

MAX_LINE_BYTES = 16 << 20  # so that a quote which is never closed cannot fill the memory
MAX_LINE_AND_BREAK_BYTES = MAX_LINE_BYTES + len(b"\r\n")
HEAD_BYTES = 1 << 20  # of a file's start, from which its format and its header are told
_MAGIC_OF_COMPRESSION = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "lz4": rb"\x04\x22\x4d\x18",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK\x03\x04",
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}  # A workbook is a zip archive too.
_FOLDER_OR_HIDDEN = re.compile(r"/$|(^|/)(\.|__)")  # within an archive, such as __MACOSX/
_DAMAGE = (pa.ArrowException, OSError, EOFError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)

Partition: TypeAlias = tuple[tuple[str, object], ...]  # names and values of columns


class Source(NamedTuple):
    """An input file."""

    path: str
    size: int
    partition: Partition = ()  # the columns that its folders stand for
    compression: str | None = None

    def peek(self) -> tuple["Source", bytes]:
        """This file with its compression, and the start of its content."""
        head = storage.read_bytes(self.path, HEAD_BYTES) if self.size else b""
        compression = _compression_of(head) or hadoop_codecs.codec_of(self.path, head)
        if compression is None or (compression == "zip" and self._is_workbook()):
            return self, head
        file = self._replace(compression=compression)
        with file.open() as stream:
            return file, stream.read(HEAD_BYTES)

    @contextmanager
    def open(self, span: range | None = None) -> Iterator[IO[bytes]]:
        """The content, decompressed, or the whole lines that begin in a span of its bytes."""
        with ExitStack() as stack:
            file = stack.enter_context(storage.open_raw(self.path))
            if span is not None:
                file = io.BytesIO(self._lines_in(file, span))
            elif self.compression == "xz":
                file = stack.enter_context(lzma.open(file))
            elif self.compression == "zip":
                file = stack.enter_context(self._only_member(zipfile.ZipFile(file)))
            elif self.compression in _MAGIC_OF_COMPRESSION:
                file = stack.enter_context(pa.input_stream(file, compression=self.compression))
            elif self.compression:
                file = hadoop_codecs.unpacked(file, self.compression)
            yield file

    def open_seekable(self) -> pa.NativeFile:
        """For formats that are read from their end. A compressed file is unpacked in memory."""
        if not self.compression:
            return storage.open_arrow(self.path)
        with self.open() as stream:
            return pa.BufferReader(stream.read())

    def _lines_in(self, file: IO[bytes], span: range) -> bytes:
        if span.start:  # A line that began before the span is another span's.
            file.seek(span.start - 1)
            file.readline(MAX_LINE_AND_BREAK_BYTES)
        data = file.read(max(span.stop - file.tell(), 0))
        if not data or data.endswith(b"\n"):
            return data
        rest = file.readline(MAX_LINE_AND_BREAK_BYTES)
        if len(rest) == MAX_LINE_AND_BREAK_BYTES:
            raise too_long(self.path)
        return data + rest

    def _is_workbook(self) -> bool:
        with storage.open_raw(self.path) as file:
            return not _WORKBOOK_PARTS.isdisjoint(zipfile.ZipFile(file).namelist())

    def _only_member(self, archive: zipfile.ZipFile) -> IO[bytes]:
        names = [name for name in archive.namelist() if not _FOLDER_OR_HIDDEN.search(name)]
        if len(names) != 1:
            raise IcpError(f"{self.path} is a zip archive of {len(names):,} files. Unpack it.")
        try:
            return archive.open(names[0])
        except RuntimeError as error:  # a password, or a rare compression
            raise IcpError(f"Cannot unpack {self.path}: {error}.") from error


def _compression_of(head: bytes) -> str | None:
    for name, magic in _MAGIC_OF_COMPRESSION.items():
        if re.match(magic, head):
            return name
    return None


def too_long(path: str) -> IcpError:
    return IcpError(f"{path} has a row of over {MAX_LINE_BYTES >> 20} MB, or an unclosed quote.")


@contextmanager
def explained(path: str) -> Iterator[None]:
    """Turns a failure to read the file into an error that names it."""
    try:
        yield
    except _DAMAGE as error:
        cause = getattr(error, "strerror", None) or error
        raise IcpError(f"Cannot read {path}: {cause}") from error
