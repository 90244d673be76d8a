"""Google Cloud Storage, through Google's client with Beam's credentials.

Beam's own file system makes a new client for every call, and fetches 16 MB for any read.
"""

import io
import os
from collections.abc import Iterator
from contextlib import suppress
from http.client import responses
from typing import IO, TYPE_CHECKING

from icp_transforms.extras import import_extra
from icp_transforms.io.beam_internals import file_system_options
from icp_transforms.io.storage.base import Entry
from icp_transforms.io.storage.remote import bucket_and_key

if TYPE_CHECKING:
    from google.cloud.storage import Blob

RETRY_SECONDS = 30.0  # in all, for one request
_FIRST_DELAY_SECONDS = 0.25
_LONGEST_DELAY_SECONDS = 8


class GcsClient:
    """Signs in as Beam does, but not to an emulator that `STORAGE_EMULATOR_HOST` names."""

    def __init__(self) -> None:
        retry = import_extra("google.cloud.storage.retry", "gcp").DEFAULT_RETRY
        self._errors = import_extra("google.api_core.exceptions", "gcp")
        from apache_beam.io.gcp.gcsio import create_storage_client
        from apache_beam.options.pipeline_options import PipelineOptions

        retry = retry.with_delay(_FIRST_DELAY_SECONDS, _LONGEST_DELAY_SECONDS)
        self._retry = retry.with_timeout(RETRY_SECONDS)
        self._gcs = create_storage_client(
            file_system_options() or PipelineOptions([]),
            use_credentials=not os.environ.get("STORAGE_EMULATOR_HOST"),
        )

    def head(self, path: str) -> Entry:
        blob = self._blob(path)
        blob.reload(retry=self._retry)
        return _entry(blob)

    def list(self, prefix: str) -> Iterator[Entry]:
        bucket, start = bucket_and_key(prefix)
        fields = "items(name,size,updated,generation),nextPageToken"
        blobs = self._gcs.list_blobs(bucket, prefix=start, fields=fields, retry=self._retry)
        return map(_entry, blobs)

    def get(self, path: str, start: int, stop: int | None, version: str) -> bytes:
        is_part = bool(start or stop)
        return self._blob(path).download_as_bytes(
            start=start if is_part else None,
            end=stop - 1 if stop else None,
            raw_download=True,  # The store cannot give a range of what it decompresses.
            if_generation_match=int(version) if version else None,
            checksum=None if is_part else "auto",
            retry=self._retry,
        )

    def put(self, path: str, file: IO[bytes], size: int) -> None:
        self._blob(path).upload_from_file(file, size=size, retry=self._retry)

    def put_over(self, path: str, data: bytes, version: str | None) -> None:
        generation = int(version) if version else 0  # 0 asks that there be no object.
        self._blob(path).upload_from_file(
            io.BytesIO(data), size=len(data), if_generation_match=generation, retry=self._retry
        )

    def copy(self, source: str, target: str) -> None:
        original = self._blob(source)
        copy = self._blob(target)
        token, _, _ = copy.rewrite(original, retry=self._retry)
        while token:  # A large object takes several requests.
            token, _, _ = copy.rewrite(original, token, retry=self._retry)

    def remove(self, path: str) -> None:
        with suppress(self._errors.NotFound):
            self._blob(path).delete(retry=self._retry)

    def explain(self, error: Exception) -> tuple[int | None, str]:
        cause = error.cause if isinstance(error, self._errors.RetryError) else error
        response = getattr(cause, "response", None)
        if response is None:
            return None, str(cause)
        status = response.status_code
        words = responses.get(status)
        with suppress(ValueError, KeyError, TypeError):
            words = response.json()["error"]["message"]
        return status, f"{words} (HTTP {status})"

    def _blob(self, path: str) -> "Blob":
        bucket, key = bucket_and_key(path)
        return self._gcs.bucket(bucket).blob(key)


def _entry(blob: "Blob") -> Entry:
    path = f"gs://{blob.bucket.name}/{blob.name}"
    return Entry(path, blob.size, blob.updated.timestamp(), str(blob.generation))
