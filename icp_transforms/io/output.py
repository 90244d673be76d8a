"""A job's output is staged beside its target and published only when the job has succeeded."""

import contextlib
import os
import posixpath
import shutil
import uuid
from collections.abc import Iterator
from typing import IO

import pyarrow as pa
from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems

from icp_transforms.errors import IcpError
from icp_transforms.io.schemas import common_schema
from icp_transforms.io.storage import open_raw
from icp_transforms.io.writers import FORMATS, write_tables

_REJECTED_IN_FOLDER = "_rejected.jsonl"


class StagedOutput:
    """A path that ends in a format's name is one file. Any other is a folder of Parquet shards."""

    def __init__(
        self, path: str | os.PathLike[str], tables: bool = True, escape_formulas: bool = False
    ) -> None:
        self._escape_formulas = escape_formulas
        self.path = os.fspath(path).rstrip("/")
        self._local = "://" not in self.path
        stem, suffix = posixpath.splitext(self.path)
        self.format = suffix[1:].lower()
        self.is_folder = tables and self.format not in FORMATS
        if self.is_folder and suffix[1:].isalpha() and not os.fspath(path).endswith("/"):
            raise IcpError(
                f"Cannot write {self.path}: end it in .csv, .jsonl or .parquet, or in / for a "
                "folder of Parquet shards."
            )
        if escape_formulas and self.format != "csv":
            raise IcpError("`escape_formulas` is for an output that ends in .csv.")
        self.rejected_path = (
            f"{self.path}/{_REJECTED_IN_FOLDER}" if self.is_folder else f"{stem}.rejected.jsonl"
        )
        parent, name = posixpath.split(os.path.abspath(self.path) if self._local else self.path)
        self.staging = f"{parent}/.{name}.{uuid.uuid4().hex[:12]}.tmp"

    def __enter__(self) -> "StagedOutput":
        if self._local:
            self._refuse_to_replace_foreign_files()
            os.makedirs(f"{self.staging}/tables")
        return self

    def __exit__(self, *_: object) -> None:
        if self._local:
            shutil.rmtree(self.staging, ignore_errors=True)
        else:
            with contextlib.suppress(OSError):
                FileSystems.delete([f"{self.staging}/"])

    def stage_table(self, table: pa.Table, position: str) -> None:
        """A retry writes to the same name, so no row appears twice."""
        suffix = "parquet" if self.is_folder else "arrow"
        with self._create(f"tables/part-{position}.{suffix}") as file:
            if self.is_folder:
                write_tables(file, "parquet", table.schema.remove_metadata(), [table])
            else:
                # Arrow's own format costs only a copy, so the output is encoded once, in order.
                with pa.ipc.new_stream(file, table.schema) as writer:
                    writer.write_table(table)

    def stage_rejected(self, lines: Iterator[bytes], shard: int) -> None:
        with self._create(f"rejected-{shard:04d}") as file:
            for line in lines:
                file.write(line)

    def commit(self, empty_schema: pa.Schema) -> None:
        """Publishes the tables and the rejected rows. With no tables, the output has no rows."""
        if not self._staged("tables/part-*"):
            self.stage_table(empty_schema.empty_table(), "empty")
        parts = self._staged("tables/part-*")
        if self.is_folder:
            self._publish_folder(parts)
        else:
            schema = common_schema(_schema_of(part) for part in parts)
            with self._create("output") as file:
                write_tables(
                    file, self.format, schema, map(_table_in, parts), self._escape_formulas
                )
            self._move(f"{self.staging}/output", self.path)
        self.commit_rejected()

    def commit_rejected(self) -> None:
        """Publishes the rejected rows, or removes an earlier run's if there are none."""
        if parts := self._staged("rejected-*"):
            with self._create("all-rejected") as file:
                for part in parts:
                    with open_raw(part) as lines:
                        shutil.copyfileobj(lines, file)
            self._move(f"{self.staging}/all-rejected", self.rejected_path)
        elif FileSystems.exists(self.rejected_path):
            FileSystems.delete([self.rejected_path])

    def _publish_folder(self, parts: list[str]) -> None:
        if self._local:
            if os.path.exists(self.path):
                os.rename(self.path, f"{self.staging}/earlier")
            try:
                os.rename(f"{self.staging}/tables", self.path)
            finally:  # The staging folder is about to go, and must not take the only output along.
                if not os.path.exists(self.path) and os.path.exists(f"{self.staging}/earlier"):
                    os.rename(f"{self.staging}/earlier", self.path)
            return
        targets = [f"{self.path}/{posixpath.basename(part)}" for part in parts]
        stale = set(_matches(f"{self.path}/part-*.parquet")) - set(targets)
        FileSystems.rename(parts, targets)
        if stale:
            FileSystems.delete(sorted(stale))

    def _refuse_to_replace_foreign_files(self) -> None:
        if not os.path.exists(self.path):
            return
        if os.path.isdir(self.path) != self.is_folder:
            kind = "a file" if self.is_folder else "a folder"
            raise IcpError(f"Cannot write {self.path}: it exists, and is {kind}.")
        for name in os.listdir(self.path) if self.is_folder else ():
            is_shard = name.startswith("part-") and name.endswith(".parquet")
            if not is_shard and name != _REJECTED_IN_FOLDER:
                raise IcpError(f"{self.path} holds other files ({name}). Name a new folder.")

    @contextlib.contextmanager
    def _create(self, name: str) -> Iterator[IO[bytes]]:
        draft = f"{self.staging}/draft-{uuid.uuid4().hex}"
        try:
            with FileSystems.create(draft, compression_type=CompressionTypes.UNCOMPRESSED) as file:
                yield file
        except (OSError, pa.ArrowException) as error:
            raise IcpError(f"Cannot write {self.path}: {error}") from error
        self._move(draft, f"{self.staging}/{name}")

    def _move(self, source: str, target: str) -> None:
        if self._local:
            os.replace(source, target)
        else:
            FileSystems.rename([source], [target])

    def _staged(self, pattern: str) -> list[str]:
        if not self._local:
            return _matches(f"{self.staging}/{pattern}")
        folder, start = posixpath.split(f"{self.staging}/{pattern.rstrip('*')}")
        return sorted(f"{folder}/{name}" for name in os.listdir(folder) if name.startswith(start))


def _matches(pattern: str) -> list[str]:
    return sorted(match.path for match in FileSystems.match([pattern])[0].metadata_list)


def _open_part(path: str) -> IO[bytes]:
    return open_raw(path) if "://" in path else pa.memory_map(path)


def _schema_of(path: str) -> pa.Schema:
    with _open_part(path) as file:
        return pa.ipc.open_stream(file).schema


def _table_in(path: str) -> pa.Table:
    with _open_part(path) as file:
        return pa.ipc.open_stream(file).read_all()
