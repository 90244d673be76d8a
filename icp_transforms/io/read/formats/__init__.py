"""One file format a file. Each is named in the choices of the option `format`."""

import re
from functools import cache
from importlib import import_module
from pathlib import PurePath
from typing import get_args

from icp_transforms.errors import IcpError
from icp_transforms.io.read.formats.base import Reader
from icp_transforms.io.read.text import lines as text
from icp_transforms.options.reading import FormatName

# Formats that are not read, by how their files start.
_FOREIGN = {
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"SQLite format 3\0": "an SQLite database",
    rb".{8}DUCK@?\0": "a DuckDB database",
    rb"\x89HDF": "an HDF5 file",
    rb"\x93NUMPY": "a NumPy array",
    rb"(RDX\d\n)?X\n\0": "an R data file",
    rb"<stata_dta>": "a Stata file",
    rb"\x89LZO\0": "compressed with LZO",
    rb"\x1f\x9d": "compressed with Unix's compress",
    rb"\xff\x06\0\0sNaPpY|\x82SNAPPY\0": "compressed in Snappy's own frames",
    rb"%PDF-": "a PDF document",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar": "an archive of files",
    rb"\s*<(!(?i:doctype)|(?i:html|table)|\?xml)": "HTML or XML",
    rb"version https://git-lfs": "a Git LFS pointer",
}


def reader_for(path: str, head: bytes, name: str | None) -> type[Reader]:
    """The format that was named, or that the file's first bytes or else its name show, or CSV."""
    readers = _readers()
    if name:
        return readers[name]
    for reader in readers.values():
        if reader.recognises(head):
            return reader
    formats = f"The formats are {', '.join(readers)}."
    for magic, description in _FOREIGN.items():
        if re.match(magic, head, re.DOTALL):
            raise IcpError(f"{path} is {description}. {formats}")

    is_binary = text.is_binary(head)
    is_text = bool(head) and not is_binary
    suffixes = set(PurePath(path.lower()).suffixes[-2:])  # The last may be a compression's.
    for reader in readers.values():
        if reader.magic and is_text:  # Text is often saved as .xls.
            continue
        if suffixes & set(reader.suffixes):  # A format's own reader best says what is wrong.
            return reader
    if is_binary:
        raise IcpError(f"{path} is not text. {formats}")
    return readers["csv"]


@cache
def _readers() -> dict[str, type[Reader]]:
    return {name: import_module(f"{__name__}.{name}").READER for name in get_args(FormatName)}
