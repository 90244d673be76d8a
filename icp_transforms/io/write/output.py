"""A job's output is staged beside its target and published only when the job has succeeded."""

import os
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple, Self

import pyarrow as pa

from icp_transforms.errors import IcpError
from icp_transforms.io import storage
from icp_transforms.io.scratch import JobScratch, Scratch
from icp_transforms.io.write.draft import Draft, EncodingThreads
from icp_transforms.io.write.encoder import Encoder
from icp_transforms.io.write.forms import (
    REJECTED,
    OneFile,
    OutputForm,
    ShardFolder,
    publish_rejected,
)
from icp_transforms.io.write.writers import WRITERS, ParquetWriter, SpreadsheetCsvWriter, Writer


class _InProcess(NamedTuple):
    """What encodes an output's tables while they come in order."""

    threads: EncodingThreads
    draft: Draft | None


# By scratch folder. A step holds a copy of its output, which finds these only in the launcher.
_in_process: dict[Scratch, _InProcess] = {}


class StagedOutput:
    """A path that ends in a format's name is one file. Any other is a folder of Parquet shards.

    Use it in a `with` block. The target stays as it was unless `commit` is called there.

    Args:
        path: The output.
        has_tables: False for a job that stages only rejected rows, and writes `path` itself.
        escape_formulas: Makes CSV safe for a spreadsheet.
        in_order: A promise that one thread of this machine stages each table once, in order. If
            it is in this process, they are encoded beside it, straight into the file if possible.

    Attributes:
        scratch: For any of the job's files. Workers can reach it, and it is deleted on exit.
        local_scratch: Likewise, but on this machine's disk wherever the output is.
        writer: The class that writes the output's format.
        rejected_path: Where the rejected rows are published.
    """

    def __init__(
        self,
        path: storage.AnyPath,
        *,
        has_tables: bool = True,
        escape_formulas: bool = False,
        in_order: bool = False,
    ) -> None:
        self.path = os.fspath(path).rstrip("/")
        suffix = _suffix_of(self.path)
        is_folder = has_tables and suffix not in WRITERS
        if is_folder and suffix[1:].isalpha() and not os.fspath(path).endswith("/"):
            raise IcpError(
                f"Cannot write {self.path}: end it in .csv, .jsonl or .parquet, or in / for a "
                "folder of Parquet shards."
            )
        self.writer = _writer_for(suffix, escape_formulas)
        self._in_order = in_order
        self._encoder = Encoder(self.path, self.writer)
        self._job_scratch = JobScratch(self.path)
        self.scratch = self._job_scratch.shared
        self.local_scratch = self._job_scratch.local
        self._form: OutputForm
        if is_folder:
            self._form = ShardFolder(self._encoder, self.scratch)
        else:
            # Only this machine needs tables that come in order.
            waiting_room = self._job_scratch.local if in_order else self.scratch
            self._form = OneFile(self._encoder, self.scratch, waiting_room)
        self.rejected_path = self._form.rejected_path

    def __enter__(self) -> Self:
        with self._encoder.explained():
            self._form.check_target()
        self._job_scratch.__enter__()
        if self._in_order:
            threads = EncodingThreads(self._form.threads)
            _in_process[self.scratch] = _InProcess(threads, self._form.start_draft())
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        encoding = _in_process.pop(self.scratch, None)
        if encoding:
            encoding.threads.stop()
            if encoding.draft:
                encoding.draft.abandon()
        self._job_scratch.__exit__(kind, error, trace)

    def stage_table(self, table: pa.Table, position: str) -> None:
        """A retry writes to the same name, so no row appears twice."""
        encoding = _in_process.get(self.scratch)
        if encoding:
            encoding.threads.submit(partial(self._stage, table, position, encoding.draft))
        else:
            self._stage(table, position, draft=None)

    def stage_rejected(self, lines: Iterable[bytes], shard: int) -> None:
        with self._encoder.explained(), self.scratch.create(f"{REJECTED}/{shard:04d}") as file:
            file.writelines(lines)

    def commit(self, empty_schema: pa.Schema) -> None:
        """Publishes the tables and the rejected rows. With no tables, the output has no rows."""
        encoding = _in_process.get(self.scratch)
        draft = encoding.draft if encoding else None
        with self._encoder.explained():
            if encoding:
                encoding.threads.wait()
            if draft:
                draft.finish()
            self._form.publish(empty_schema, draft)

    def commit_rejected(self) -> None:
        """Publishes the rejected rows, or removes an earlier run's if there are none."""
        with storage.writing(self.rejected_path):
            publish_rejected(self.scratch, self.rejected_path)

    def _stage(self, table: pa.Table, position: str, draft: Draft | None) -> None:
        with self._encoder.explained():
            is_in_draft = draft is not None and draft.append(table)
            if not is_in_draft:
                self._form.stage(table, position)


def _suffix_of(path: str) -> str:
    if storage.is_bucket(path):  # Its name may hold dots.
        return ""
    return os.path.splitext(path)[1].lower()


def _writer_for(suffix: str, escape_formulas: bool) -> type[Writer]:
    if not escape_formulas:
        return WRITERS.get(suffix, ParquetWriter)
    if suffix != ".csv":
        raise IcpError("`escape_formulas` is for an output that ends in .csv.")
    return SpreadsheetCsvWriter
