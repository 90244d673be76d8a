"""Unpacks the text files that Spark and Hadoop compress as .snappy, .lz4 and .deflate.

The first two are not those libraries' own file formats, and have no magic bytes. Each is a run of
blocks. A block gives its unpacked size, and then chunks that each give their packed size.
"""

import io
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO

import cramjam

_SIZE_BYTES = 4  # big-endian
_LARGEST_BLOCK = 64 << 20  # Hadoop's usual ones have 256 kB. Text read as a size is far above this.
_DEFLATE_STEP = 1 << 16  # bytes, which unpack to a thousand times as many at most
_UNPACK_CHUNK: dict[str, Callable[[bytes, bytearray], int]] = {
    "hadoop.snappy": cramjam.snappy.decompress_raw_into,
    "hadoop.lz4": cramjam.lz4.decompress_block_into,
}


def codec_of(path: str, head: bytes) -> str | None:
    """By the file's name, if its first bytes allow that."""
    codec = "hadoop." + path.rpartition(".")[2].lower()
    if codec == "hadoop.deflate":
        is_zlib_header = head.startswith(b"\x78") and int.from_bytes(head[:2]) % 31 == 0
        return codec if is_zlib_header else None
    if codec in _UNPACK_CHUNK and head and int.from_bytes(head[:_SIZE_BYTES]) <= _LARGEST_BLOCK:
        return codec
    return None


def unpacked(file: IO[bytes], codec: str) -> IO[bytes]:
    """The file's content. Reading it raises `OSError`, `EOFError` or `zlib.error` at damage."""
    if codec in _UNPACK_CHUNK:
        return io.BufferedReader(_Joined(_chunks(file, codec)))
    return io.BufferedReader(_Joined(_inflated(file)))


def _chunks(file: IO[bytes], codec: str) -> Iterator[bytes]:
    while header := file.read(_SIZE_BYTES):
        left_in_block = _size(header)
        while left_in_block > 0:
            packed_size = _size(file.read(_SIZE_BYTES))
            packed = file.read(packed_size)
            room = bytearray(left_in_block)
            try:
                size = _UNPACK_CHUNK[codec](packed, room)
            except cramjam.DecompressionError as error:
                raise OSError(f"a compressed block is damaged ({error})") from error
            left_in_block -= size
            yield bytes(room[:size])


def _size(header: bytes) -> int:
    size = int.from_bytes(header)
    if len(header) < _SIZE_BYTES or size > _LARGEST_BLOCK:
        raise EOFError("a compressed block is cut short or damaged")
    return size


def _inflated(file: IO[bytes]) -> Iterator[bytes]:
    """Files that were joined hold several streams."""
    stream = zlib.decompressobj()
    for packed in iter(partial(file.read, _DEFLATE_STEP), b""):
        while packed:
            if stream.eof:
                stream = zlib.decompressobj()
            yield stream.decompress(packed)
            packed = stream.unused_data
    if not stream.eof:
        raise EOFError("the compressed data is cut short")


class _Joined(io.RawIOBase):
    """Pieces of bytes, as one file."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = filter(None, pieces)
        self._piece = io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        size = self._piece.readinto(buffer)
        if size:
            return size
        self._piece = io.BytesIO(next(self._pieces, b""))
        return self._piece.readinto(buffer)
