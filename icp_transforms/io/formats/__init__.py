"""One file format a file. Each is named in the choices of the option `format`."""

from importlib import import_module
from pathlib import PurePath
from typing import get_args

from icp_transforms.io.formats.base import Reader
from icp_transforms.options.reading import FormatName


def reader_for(path: str, head: bytes, name: str | None) -> type[Reader]:
    """The format that was named, or that the file's first bytes or else its name show, or CSV."""
    readers: dict[str, type[Reader]] = {
        each: import_module(f"{__name__}.{each}").READER for each in get_args(FormatName)
    }
    suffixes = set(PurePath(path.lower()).suffixes[-2:])
    by_head = (each for each, reader in readers.items() if reader.recognises(head))
    by_name = (each for each, reader in readers.items() if suffixes & set(reader.suffixes))
    return readers[name or next(by_head, None) or next(by_name, "csv")]
