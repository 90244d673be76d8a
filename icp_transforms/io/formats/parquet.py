"""Reads Parquet, by row group."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import pyarrow as pa
import pyarrow.parquet as pq

from icp_transforms.io.formats.base import Items, Reader, Span
from icp_transforms.io.sources import Source
from icp_transforms.options.reading import ReadOptions

_BATCH_ROWS = 1 << 18


@dataclass(frozen=True)
class ParquetReader(Reader):
    suffixes, magic = (".parquet",), (b"PAR1",)
    names: tuple[str, ...] = ()
    row_groups: int = 1

    @classmethod
    def inspect(cls, file: Source, head: bytes, options: ReadOptions, asked: Sequence[str]) -> Self:
        with file.open_raw() as raw:
            parquet = pq.ParquetFile(raw)
            return cls(tuple(parquet.schema_arrow.names), parquet.num_row_groups)

    def length(self, file: Source) -> int:
        return self.row_groups

    def read(self, file: Source, span: Span, columns: Sequence[str] | None) -> Items:
        with file.open_raw() as raw:
            parquet = pq.ParquetFile(raw, pre_buffer=False, buffer_size=1 << 20)
            for batch in parquet.iter_batches(_BATCH_ROWS, span, columns):
                yield pa.Table.from_batches([batch])


READER = ParquetReader
