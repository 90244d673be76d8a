"""Keeps a step's bytes in a scratch file, so that the local runner holds only their place.

That runner keeps in memory all that is shuffled, and all that waits for a side input.
"""

import uuid
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

from icp_transforms.io import storage
from icp_transforms.io.scratch import Scratch

_Key = TypeVar("_Key")


class Spilled(NamedTuple):
    """Where in a scratch file some bytes are."""

    path: str
    length: int
    offset: int

    def read(self) -> bytes:
        return storage.read_bytes(self.path, self.length, self.offset)


def spill_parts(
    parts: Iterable[tuple[_Key, bytes]], scratch: Scratch
) -> list[tuple[_Key, Spilled]]:
    """Writes the parts into one new file, and gives each one's key with its place."""
    name = uuid.uuid4().hex
    places = []
    offset = 0
    with scratch.create(name) as file:
        for key, data in parts:
            file.write(data)
            places.append((key, Spilled(scratch.path(name), len(data), offset)))
            offset += len(data)
    return places
