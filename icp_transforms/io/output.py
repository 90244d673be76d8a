"""A job's output is staged beside its target and published only when the job has succeeded."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from typing import IO

import pyarrow as pa

from icp_transforms.errors import IcpError
from icp_transforms.io import storage
from icp_transforms.io.schemas import common_schema
from icp_transforms.io.writers import WRITERS, ParquetWriter, SpreadsheetCsvWriter

_REJECTED_IN_FOLDER = "_rejected.jsonl"
_OWN_NAME = re.compile(rf"part-[^/]*\.parquet|{_REJECTED_IN_FOLDER}|{storage.INCOMPLETE}")


class StagedOutput:
    """A path that ends in a format's name is one file. Any other is a folder of Parquet shards."""

    def __init__(
        self, path: storage.AnyPath, tables: bool = True, escape_formulas: bool = False
    ) -> None:
        self.path = os.fspath(path).rstrip("/")
        stem, suffix = (
            (self.path, "") if storage.is_bucket(self.path) else os.path.splitext(self.path)
        )
        self.is_folder = tables and suffix.lower() not in WRITERS
        if self.is_folder and suffix[1:].isalpha() and not os.fspath(path).endswith("/"):
            raise IcpError(
                f"Cannot write {self.path}: end it in .csv, .jsonl or .parquet, or in / for a "
                "folder of Parquet shards."
            )
        if escape_formulas and suffix.lower() != ".csv":
            raise IcpError("`escape_formulas` is for an output that ends in .csv.")
        self._writer = (
            SpreadsheetCsvWriter if escape_formulas else WRITERS.get(suffix.lower(), ParquetWriter)
        )
        self.rejected_path = (
            f"{self.path}/{_REJECTED_IN_FOLDER}" if self.is_folder else f"{stem}.rejected.jsonl"
        )
        self.staging = storage.hidden_beside(self.path)

    def __enter__(self) -> "StagedOutput":
        with storage.writing(self.path):
            self._earlier_files()
            if storage.is_local(self.path):
                os.makedirs(self.staging)
        return self

    def __exit__(self, *_: object) -> None:
        storage.discard(self.staging)

    def stage_table(self, table: pa.Table, position: str) -> None:
        """A retry writes to the same name, so no row appears twice."""
        if self.is_folder:
            self._write(f"tables/part-{position}.parquet", table.schema.remove_metadata(), [table])
            return
        # Arrow's own format costs only a copy, so the output is encoded once, in order.
        with (
            self._create(f"tables/{position}") as file,
            pa.ipc.new_stream(file, table.schema) as to,
        ):
            to.write_table(table)

    def stage_rejected(self, lines: Iterable[bytes], shard: int) -> None:
        with self._create(f"rejected/{shard:04d}") as file:
            file.writelines(lines)

    def commit(self, empty_schema: pa.Schema) -> None:
        """Publishes the tables and the rejected rows. With no tables, the output has no rows."""
        if not self._staged("tables"):
            self.stage_table(empty_schema.empty_table(), "empty")
        if self.is_folder:
            self._join_rejected(f"tables/{_REJECTED_IN_FOLDER}")
            storage.replace_folder(f"{self.staging}/tables", self.path, self._earlier_files())
            return
        parts = self._staged("tables")
        self._write("output", common_schema(map(_schema_of, parts)), map(_table_in, parts))
        storage.move(f"{self.staging}/output", self.path)
        self.commit_rejected()

    def commit_rejected(self) -> None:
        """Publishes the rejected rows, or removes an earlier run's if there are none."""
        if self._join_rejected("all-rejected"):
            storage.move(f"{self.staging}/all-rejected", self.rejected_path)
        elif storage.stat(self.rejected_path):
            storage.delete(self.rejected_path)

    def _join_rejected(self, name: str) -> bool:
        if parts := self._staged("rejected"):
            with self._create(name) as file:
                for part in parts:
                    with storage.open_raw(part) as lines:
                        shutil.copyfileobj(lines, file)
        return bool(parts)

    def _earlier_files(self) -> list[str]:
        """What a folder output replaces. Refuses to replace anything that is not an output."""
        if not self.is_folder:
            if storage.is_bucket(self.path) or os.path.isdir(self.path):
                raise IcpError(f"Cannot write {self.path}: it exists, and is a folder.")
            return []
        if os.path.isfile(self.path):
            raise IcpError(f"Cannot write {self.path}: it exists, and is a file.")
        if storage.is_bucket(self.path):  # It is shared, and its other files are left alone.
            found = [e for start in ("part-", "_") for e in storage.glob(f"{self.path}/{start}*")]
        else:
            found = storage.list_files(self.path, hidden=True)
        names = [entry.path.removeprefix(f"{self.path}/") for entry in found]
        others = [name for name in names if not _OWN_NAME.fullmatch(name)]
        if others and not storage.is_bucket(self.path):
            raise IcpError(f"{self.path} holds other files ({others[0]}). Name a new folder.")
        return [f"{self.path}/{name}" for name in names if _OWN_NAME.fullmatch(name)]

    def _write(self, name: str, schema: pa.Schema, tables: Iterable[pa.Table]) -> None:
        with self._create(name) as file, closing(self._writer(file, schema)) as writer:
            for table in tables:
                writer.write(table)

    @contextmanager
    def _create(self, name: str) -> Iterator[IO[bytes]]:
        try:
            with storage.writing(self.path), storage.create(f"{self.staging}/{name}") as file:
                yield file
        except pa.ArrowException as error:
            raise IcpError(f"Cannot write {self.path}: {error}") from error

    def _staged(self, folder: str) -> list[str]:
        with storage.writing(self.path):
            return [entry.path for entry in storage.list_files(f"{self.staging}/{folder}")]


def _open_part(path: str) -> pa.NativeFile:
    return pa.memory_map(path) if storage.is_local(path) else storage.open_arrow(path)


def _schema_of(path: str) -> pa.Schema:
    with _open_part(path) as file:
        return pa.ipc.open_stream(file).schema


def _table_in(path: str) -> pa.Table:
    with _open_part(path) as file:
        return pa.ipc.open_stream(file).read_all()
