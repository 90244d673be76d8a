"""Brings a pipeline's results back to the process that launched it, through scratch files."""

import heapq
import io
import uuid
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

import apache_beam as beam
import orjson

from icp_transforms.io import storage
from icp_transforms.io.scratch import Scratch
from icp_transforms.io.write.report_files import write_lines
from icp_transforms.transforms.common.files import ShardLines
from icp_transforms.values.json_text import json_lines

_SHARDS = 8  # More would let more workers write, and make more small files.
_SORTED_FILE_BYTES = 16 << 20  # what a worker holds in memory to sort
_OPEN_AT_ONCE = 100  # files, well within the usual limit of a process
_READ_BUFFER_BYTES = 128 << 10  # for each of them


class WriteLinesOnce(beam.PTransform):
    """Writes lines into a few scratch files, once each however often a bundle is retried."""

    def __init__(self, scratch: Scratch) -> None:
        super().__init__()
        self._scratch = scratch

    def expand(self, lines: beam.PCollection) -> beam.PCollection:
        return lines | ShardLines(_SHARDS) | "Write" >> beam.Map(_write_shard, self._scratch)


class GatherRecords(beam.PTransform):
    """Takes dicts that fit the launcher's memory. Once the pipeline has run, `read` gives them."""

    def __init__(self, scratch: Scratch, name: str) -> None:
        super().__init__(f"Gather {name}")
        self._scratch = scratch.subfolder(name)

    def expand(self, records: beam.PCollection) -> beam.PCollection:
        return records | "Encode" >> beam.Map(_json_line) | WriteLinesOnce(self._scratch)

    def read(self) -> list[dict[str, Any]]:
        paths = self._scratch.finished_files()
        return [orjson.loads(line) for path in paths for line in _lines_of(path)]


class GatherSortedLines(beam.PTransform):
    """Takes lines that are too many for memory. Each starts with a key of its own and a tab.

    Workers write files of sorted lines, and `read` merges those.
    """

    def __init__(self, scratch: Scratch, name: str) -> None:
        super().__init__(f"Gather {name}")
        self._scratch = scratch.subfolder(name)

    def expand(self, lines: beam.PCollection) -> beam.PCollection:
        return lines | "Write" >> beam.ParDo(_WriteSortedFiles(self._scratch))

    def read(self) -> Iterator[bytes]:
        """The lines by their keys, once each however often a bundle was retried."""
        paths = self._scratch.finished_files()
        while len(paths) > _OPEN_AT_ONCE:
            merged_path = _write_new_file(_merged(paths[:_OPEN_AT_ONCE]), self._scratch)
            paths = [*paths[_OPEN_AT_ONCE:], merged_path]
        for _, copies in groupby(_merged(paths), _key_of):
            yield next(copies)


class _WriteSortedFiles(beam.DoFn):
    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch

    def start_bundle(self) -> None:
        self._lines: list[bytes] = []
        self._bytes = 0

    def process(self, line: bytes) -> None:
        self._lines.append(line)
        self._bytes += len(line)
        if self._bytes >= _SORTED_FILE_BYTES:
            self._flush()

    def finish_bundle(self) -> None:
        self._flush()

    def _flush(self) -> None:
        if self._lines:
            _write_new_file(sorted(self._lines), self._scratch)
        self._lines = []
        self._bytes = 0


def _json_line(record: dict[str, Any]) -> bytes:
    return json_lines([record])


def _write_shard(sharded: tuple[int, Iterable[bytes]], scratch: Scratch) -> None:
    shard, lines = sharded
    with scratch.create(str(shard)) as file:
        file.writelines(lines)


def _write_new_file(lines: Iterable[bytes], scratch: Scratch) -> str:
    """Gives its path."""
    name = uuid.uuid4().hex
    with scratch.create(name) as file:
        write_lines(lines, file)
    return scratch.path(name)


def _merged(sorted_files: list[str]) -> Iterable[bytes]:
    return heapq.merge(*map(_lines_of, sorted_files))


def _key_of(line: bytes) -> bytes:
    return line[: line.index(b"\t")]


def _lines_of(path: str) -> Iterator[bytes]:
    with storage.open_raw(path) as file:
        yield from io.BufferedReader(file, _READ_BUFFER_BYTES)  # type: ignore[type-var]
