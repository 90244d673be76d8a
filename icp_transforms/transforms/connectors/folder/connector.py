"""A folder, local or on any of Beam's file systems."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import apache_beam as beam

from icp_transforms.errors import IcpError
from icp_transforms.io import heartbeat, storage
from icp_transforms.options.stream import SOURCES, StreamOptions
from icp_transforms.transforms.connectors.connector import Reading, StreamSource
from icp_transforms.transforms.connectors.decoding import Decoder
from icp_transforms.transforms.connectors.folder.sink import WriteWindowedFiles, write_record
from icp_transforms.transforms.connectors.folder.source import FolderFeed
from icp_transforms.values.schedule import Schedule

_FILE_SYSTEMS = ("gs", "s3", "azfs", "hdfs")
_FILE_SUFFIXES = (".jsonl", ".json", ".csv", ".parquet")


@dataclass(frozen=True)
class Folder:
    SPELLING: ClassVar[str] = "a folder"
    SETS_WATERMARK: ClassVar[bool] = False
    path: str

    @classmethod
    def parse(cls, text: str) -> Self | None:
        scheme, separator, _ = text.partition("://")
        is_no_path = not text.strip("/ ") or "\0" in text
        is_file = text.lower().endswith(_FILE_SUFFIXES) or "*" in text
        is_foreign = bool(separator) and scheme not in _FILE_SYSTEMS
        if is_no_path or is_file or is_foreign:
            return None
        # Workers need not share the launcher's working folder.
        return cls(storage.absolute(text))

    def holds(self, other: object) -> bool:
        return isinstance(other, Folder) and f"{other.path}/".startswith(f"{self.path}/")

    def check(self, key: str) -> None:
        """A folder suits every key."""

    def prepare(self, key: str, options: StreamOptions, workers_are_here: bool) -> None:
        if workers_are_here and key not in SOURCES:  # A job that cannot write would only restart.
            probe = f"{self.path}/.probe"
            storage.write_atomically(probe, b"")
            storage.discard(probe)
        if not storage.is_local(self.path):
            return
        if key in SOURCES and not os.path.exists(self.path):
            warnings.warn(f"{key}: there was no folder {self.path}, so one is made", stacklevel=1)
        try:
            os.makedirs(self.path, exist_ok=True)
        except OSError as error:
            raise IcpError(f"{key}: cannot use {self.path}: {error.strerror}") from error
        if key == "input" and _has_files(self.path) and _has_files(options.reports):
            warnings.warn(
                f"every file in {options.input} is scored, also those that an earlier job read, "
                f"and a report in {options.reports} is replaced unless it counts more",
                stacklevel=1,
            )

    @classmethod
    def read(
        cls, decoders: Mapping[Self, Decoder], options: StreamOptions, reading: Reading
    ) -> StreamSource:
        for path in reading.saved.files:
            if not storage.stat(path):
                raise IcpError(f"{path} is gone, and the savepoint's windows need it: put it back")
        feed = FolderFeed({folder.path: decoder for folder, decoder in decoders.items()})
        return StreamSource(reading.poll(feed))

    def write(self, options: StreamOptions, subfolders: Schedule) -> beam.PTransform:
        return WriteWindowedFiles(self.path, subfolders)

    def write_records(self, options: StreamOptions) -> beam.PTransform:
        return beam.FlatMap(write_record, self.path)

    def note_event(self) -> None:
        heartbeat.note_event(self.path)


def _has_files(path: str) -> bool:
    return os.path.isdir(path) and any(not name.startswith((".", "_")) for name in os.listdir(path))
