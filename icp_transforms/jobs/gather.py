"""Bring a pipeline's results back to the process that launched it."""

import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import orjson

from icp_transforms.io import storage
from icp_transforms.values.json_text import json_lines

_SHARDS = 8


class Gathering:
    """JSON records that pass through a hidden folder beside `output`, where workers write."""

    def __init__(self, output: str) -> None:
        self._folder = storage.hidden_beside(output)

    def __enter__(self) -> "Gathering":
        return self

    def __exit__(self, *error: object) -> None:
        storage.discard(self._folder)

    def add(self, name: str, records: beam.PCollection) -> None:
        # Grouped first, so that a retried bundle rewrites a shard and never adds one.
        shards = records | f"Encode {name}" >> beam.Map(_sharded_line) | name >> beam.GroupByKey()
        shards | f"Gather {name}" >> beam.Map(_write_shard, f"{self._folder}/{name}")

    def read(self, name: str) -> list[Any]:
        files = storage.list_files(f"{self._folder}/{name}")
        return [orjson.loads(line) for file in files for line in _lines_of(file.path)]


def _sharded_line(record: Any) -> tuple[int, bytes]:
    line = json_lines([record])
    return zlib.crc32(line) % _SHARDS, line


def _write_shard(shard: tuple[int, Iterable[bytes]], folder: str) -> None:
    with storage.create(f"{folder}/{shard[0]}") as file:
        file.writelines(shard[1])


def _lines_of(path: str) -> Iterator[bytes]:
    with storage.open_raw(path) as file:
        yield from file
