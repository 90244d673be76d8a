"""Bring a pipeline's small results back to the process that launched it."""

from contextlib import suppress
from typing import Any
from uuid import uuid4

import apache_beam as beam
import orjson
from apache_beam.io.filesystem import BeamIOError
from apache_beam.io.filesystems import FileSystems

from icp_transforms.io.storage import read_bytes
from icp_transforms.values.json_text import to_json


class Gathering:
    """JSON records that pass through a hidden folder beside `output`, where workers write."""

    def __init__(self, output: str) -> None:
        parent, slash, _ = output.rpartition("/")
        self._folder = f"{parent}{slash}.gather-{uuid4().hex}"

    def __enter__(self) -> "Gathering":
        return self

    def __exit__(self, *error: object) -> None:
        with suppress(BeamIOError, OSError):  # The folder may never have been made.
            # An object store needs the slash; with it, a local folder would only be emptied.
            FileSystems.delete([self._folder + "/" * ("://" in self._folder)])

    def add(self, name: str, records: beam.PCollection) -> None:
        # WriteToText keeps one copy of each record however often a bundle is retried.
        write = beam.io.WriteToText(f"{self._folder}/{name}", ".jsonl")
        records | f"Encode {name}" >> beam.Map(to_json) | f"Gather {name}" >> write

    def read(self, name: str) -> list[dict[str, Any]]:
        (found,) = FileSystems.match([f"{self._folder}/{name}-*.jsonl"])
        paths = sorted(file.path for file in found.metadata_list)
        return [orjson.loads(line) for path in paths for line in read_bytes(path).splitlines()]
