"""Reads Parquet, by row group."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from icp_transforms.io import storage
from icp_transforms.io.read.formats.base import BATCH_ROWS, Items, Reader, Request, Span
from icp_transforms.io.read.sources import Source

_BUFFER_BYTES = 1 << 20  # for each column. Without one, a row group is held in memory whole.
_NANOS_A_MICRO = 1000
_SPARK_KEY = b"org.apache.spark.sql.parquet.row.metadata"


@dataclass(frozen=True, kw_only=True)
class ParquetReader(Reader):
    suffixes = (".parquet", ".pq")
    magic = (b"PAR1\x15",)

    row_groups: int = 1
    int96_unit: str = "us"  # see `_has_nanoseconds`
    in_utc: tuple[str, ...] = ()  # columns of times that must not be taken for local ones

    @classmethod
    def inspect(cls, file: Source, head: bytes, request: Request) -> Self:
        with file.open_seekable() as raw:
            parquet = pq.ParquetFile(raw, coerce_int96_timestamp_unit="us")
            schema = parquet.schema_arrow.remove_metadata()
            keeps_nanoseconds = not request.only_named and _has_nanoseconds(raw, parquet)
        is_sparks = _SPARK_KEY in (parquet.metadata.metadata or {})
        return cls(
            names=tuple(schema.names),
            schema=schema,
            row_groups=parquet.num_row_groups,
            int96_unit="ns" if keeps_nanoseconds else "us",
            # Spark's INT96 times are in UTC, though their type names no zone.
            in_utc=_int96_columns(parquet) if is_sparks and request.options.time_zone else (),
        )

    def length(self, file: Source) -> int:
        return self.row_groups

    def read(self, file: Source, span: Span, columns: Sequence[str] | None) -> Items:
        with file.open_seekable() as raw:
            # Turns between columns would throw away what was fetched ahead from an object store.
            is_local = storage.is_local(file.path)
            parquet = pq.ParquetFile(
                raw,
                pre_buffer=False,
                buffer_size=_BUFFER_BYTES if is_local else 0,
                coerce_int96_timestamp_unit=self.int96_unit,
            )
            batches = parquet.iter_batches(
                BATCH_ROWS, row_groups=span, columns=columns, use_threads=is_local
            )
            for batch in batches:
                yield self._with_zones(pa.Table.from_batches([batch]))

    def _with_zones(self, table: pa.Table) -> pa.Table:
        for name in set(self.in_utc) & set(table.column_names):
            instants = table[name].cast(pa.timestamp(self.int96_unit, "UTC"))
            table = table.set_column(table.column_names.index(name), name, instants)
        return table


def _int96_columns(parquet: pq.ParquetFile) -> tuple[str, ...]:
    """Those at the top level."""
    paths = [column.path for column in parquet.schema if column.physical_type == "INT96"]
    return tuple(path for path in paths if path in parquet.schema_arrow.names)


def _has_nanoseconds(raw: pa.NativeFile, coarse: pq.ParquetFile) -> bool:
    """Whether Spark's and Impala's old INT96 times need nanoseconds, and fit them.

    In nanoseconds, Arrow's default, a time past 2262 such as 9999-12-31 silently wraps around.
    """
    names = list(_int96_columns(coarse))
    if not names:
        return False
    in_micros = coarse.iter_batches(columns=names)
    in_nanos = pq.ParquetFile(raw).iter_batches(columns=names)
    is_needed = False
    for coarse_batch, fine_batch in zip(in_micros, in_nanos, strict=True):
        micros = _as_integers(coarse_batch)
        nanos = _as_integers(fine_batch)
        if (nanos % _NANOS_A_MICRO).any():
            is_needed = True
        has_wrapped = (np.abs(nanos // _NANOS_A_MICRO - micros) > 1).any()
        if has_wrapped or not is_needed:  # The first batch decides whether they are needed.
            return False
    return is_needed


def _as_integers(times: pa.RecordBatch) -> np.ndarray:
    """All the columns, one after another."""
    return np.concatenate([column.cast(pa.int64()).fill_null(0) for column in times.columns])


READER = ParquetReader
