"""What a file format is."""

from collections.abc import Iterator, Sequence
from typing import ClassVar, Protocol, Self, TypeAlias

import pyarrow as pa

from icp_transforms.io.sources import Source
from icp_transforms.options.reading import ReadOptions
from icp_transforms.values.rows import Rejected

Span: TypeAlias = range | None  # of bytes or row groups; None is the whole file
Items: TypeAlias = Iterator[pa.Table | Rejected]


class Reader(Protocol):
    """What is known of one file before its rows are read. It is pickled for the workers."""

    suffixes: ClassVar[tuple[str, ...]] = ()
    magic: ClassVar[tuple[bytes, ...]] = ()
    is_typed: ClassVar[bool] = True  # Every batch has the types that the file declares.

    @property
    def names(self) -> tuple[str, ...]:
        """The file's columns; none if it is empty."""

    @classmethod
    def recognises(cls, head: bytes) -> bool:
        return head.startswith(cls.magic)

    @classmethod
    def inspect(cls, file: Source, head: bytes, options: ReadOptions, asked: Sequence[str]) -> Self:
        """`head` is the start of the content, and `asked` the columns that the job looks for."""

    def length(self, file: Source) -> int:
        """The file's length in the units that it can be cut at; 1 if it must be read whole."""
        return 1

    def read(self, file: Source, span: Span, columns: Sequence[str] | None) -> Items:
        """Those columns, or all, in batches, and the rows that cannot be read."""
