"""A text file as blocks of whole lines in UTF-8, whatever it is encoded in."""

import codecs
import re
from collections.abc import Callable, Iterator
from typing import IO

from icp_transforms.errors import IcpError
from icp_transforms.io.read.sources import HEAD_BYTES, MAX_LINE_BYTES, too_long
from icp_transforms.io.read.text.code_pages import decode, is_whole_utf8, wrong_encoding

UTF8 = "utf-8"
BLOCK_BYTES = 4 << 20  # Larger blocks would save Beam's steps, and cost memory.
SAMPLE_BYTES = 64 << 10  # from which a file's spellings are learnt, unless they leave a doubt
_SMALLEST_LAST_BLOCK = 8  # A last block under an eighth of the others joins the one before.
_BINARY_TEST_BYTES = 512
_MOST_CONTROL_CHARACTERS = 3  # in those, for text
_BYTES_SHOWN = 20  # on each side of one that cannot be decoded
_ENCODING_OF_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: UTF8,
}


def known_encoding(head: bytes, given: str | None) -> str | None:
    """The encoding that the file marks or the user names."""
    for mark, encoding in _ENCODING_OF_MARK.items():
        if head.startswith(mark):
            return encoding
    if given:
        try:
            b"a".decode(given, "ignore")  # refuses a codec that is not for text, such as base64
            return codecs.lookup(given).name
        except (LookupError, ValueError) as error:
            raise IcpError(f"{given!r} is not a known encoding.") from error
    if re.match(rb"([^\0]\0){2}|(\0[^\0]){2}", head):  # Every other byte is zero.
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return None


def decoded(head: bytes, encoding: str, errors: str = "strict") -> str:
    """The start of a file as text. It may end in the middle of a letter."""
    return codecs.getincrementaldecoder(encoding)(errors).decode(head).lstrip("\ufeff")


def opening(head: bytes) -> str:
    """The start of a file as text, well enough to tell its format by."""
    try:
        return decoded(head, known_encoding(head, None) or UTF8, "replace").lstrip()
    except UnicodeError:
        return ""


def is_binary(head: bytes) -> bool:
    control_characters = re.findall(r"[\0-\x08\x0e-\x19]", opening(head[:_BINARY_TEST_BYTES]))
    return len(control_characters) > _MOST_CONTROL_CHARACTERS


def is_utf8(head: bytes) -> bool:
    try:
        return head.isascii() or bool(decoded(head, UTF8))
    except UnicodeError:
        return False


def first_lines(head: bytes, encoding: str, size: int) -> bytes:
    """The whole lines within about `size` bytes, in UTF-8."""
    text = decoded(head[:size], encoding, "replace").encode()
    is_whole_file = len(head) <= size and len(head) < HEAD_BYTES
    return text if is_whole_file else text[: _end_of_lines(text)]


def has_plain_line_ends(encoding: str | None) -> bool:
    """Whether the bytes can be cut at any line feed."""
    if encoding is None:
        return True
    has_modes = "2022" in encoding  # In ISO 2022, what a byte means depends on earlier lines.
    return b"a\n".decode(encoding, "replace") == "a\n" and not has_modes


def blocks(
    stream: IO[bytes], path: str, encoding: str | None, code_page: Callable[[], str]
) -> Iterator[bytes]:
    """With no `encoding` the text is UTF-8, or else in the code page that the callback finds."""
    try:
        is_first = True
        for block in _whole_lines(_chunks(stream, encoding), path):
            if encoding in (None, UTF8) and not is_whole_utf8(block):
                block = decode(block, encoding or code_page()).encode()
            yield block.removeprefix(codecs.BOM_UTF8) if is_first else block
            is_first = False
    except UnicodeError as error:
        raise wrong_encoding(path, encoding or UTF8, _lines_around(error)) from error


def _chunks(stream: IO[bytes], encoding: str | None) -> Iterator[bytes]:
    """The content in pieces that end anywhere, and in UTF-8 if the encoding is known."""
    chunks = iter(lambda: stream.read(BLOCK_BYTES), b"")
    if encoding is None or encoding == UTF8:
        return chunks
    return (text.encode() for text in codecs.iterdecode(chunks, encoding))


def _whole_lines(chunks: Iterator[bytes], path: str) -> Iterator[bytes]:
    """A small file is one block, and no file ends in a block of only a few lines."""
    carried = b""  # what came before `chunk`, and has not been given out
    chunk = next(chunks, b"")
    for following in chunks:
        is_followed_by_enough = len(following) > BLOCK_BYTES // _SMALLEST_LAST_BLOCK
        end = _end_of_lines(chunk) if is_followed_by_enough else 0
        if end:
            yield _unless_too_long(b"".join([carried, memoryview(chunk)[:end]]), path)
            carried = chunk[end:]
        else:
            carried = _unless_too_long(carried + chunk, path)
        chunk = following
    if carried or chunk:
        yield _unless_too_long(carried + chunk, path)


def _unless_too_long(data: bytes, path: str) -> bytes:
    """Refuses data whose first line is too long."""
    if len(data) > MAX_LINE_BYTES and not _end_of_lines(data[: MAX_LINE_BYTES + 1]):
        raise too_long(path)
    return data


def _end_of_lines(data: bytes) -> int:
    """The position after the last line break, or 0 if there is none."""
    return data.rfind(b"\n") + 1 or data.rfind(b"\r") + 1


def _lines_around(error: UnicodeError) -> list[bytes]:
    if not isinstance(error, UnicodeDecodeError) or error.encoding != UTF8:
        return []
    start = max(error.start - _BYTES_SHOWN, 0)
    return error.object[start : error.end + _BYTES_SHOWN].splitlines()
