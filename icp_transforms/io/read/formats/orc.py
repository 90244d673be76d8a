"""Reads ORC, by stripe."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import pyarrow as pa

from icp_transforms.io.read.formats.base import Items, Reader, Request, Span, in_tables
from icp_transforms.io.read.sources import Source
from icp_transforms.io.read.text import lines as text
from icp_transforms.values.columns import find_column


@dataclass(frozen=True, kw_only=True)
class OrcReader(Reader):
    suffixes = (".orc",)
    magic = (b"ORC",)

    stripes: int = 1

    @classmethod
    def recognises(cls, head: bytes) -> bool:
        return head.startswith(cls.magic) and text.is_binary(head)  # and not a header's ORCID

    @classmethod
    def inspect(cls, file: Source, head: bytes, request: Request) -> Self:
        from pyarrow import orc

        with file.open_seekable() as raw:
            opened = orc.ORCFile(raw)
            schema = opened.schema.remove_metadata()
        return cls(
            names=tuple(schema.names),
            schema=schema,
            stripes=opened.nstripes,
            assumed=None if request.options.time_zone else _note_on_wall_times(schema, request),
        )

    def length(self, file: Source) -> int:
        return self.stripes

    def read(self, file: Source, span: Span, columns: Sequence[str] | None) -> Items:
        from pyarrow import orc

        with file.open_seekable() as raw:
            opened = orc.ORCFile(raw)
            stripes = span or range(self.stripes)
            yield from in_tables(opened.read_stripe(each, columns) for each in stripes)


def _note_on_wall_times(schema: pa.Schema, request: Request) -> str | None:
    """Spark writes instants as its machine's clock shows them, and Arrow does not say its zone."""
    names = [each.name for each in schema if pa.types.is_timestamp(each.type) and not each.type.tz]
    if request.only_named:
        names = [name for name in names if find_column(name, request.names)]
    if not names:
        return None
    return (
        f"{names[0]} is in UTC, though Spark writes ORC times by its machine's clock. If that was "
        'in another zone, name it, as in `time_zone="America/New_York"`'
    )


READER = OrcReader
