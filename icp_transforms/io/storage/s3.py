"""Amazon S3, through boto3.

Beam's own S3 file system makes a new client for every call, cannot write an empty object, and
retries a refused read for over an hour.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import IO

from icp_transforms.extras import import_extra
from icp_transforms.io.beam_internals import file_system_options
from icp_transforms.io.storage.base import Entry
from icp_transforms.io.storage.remote import bucket_and_key

_ARGUMENT_OF_FLAG = {
    "s3_access_key_id": "aws_access_key_id",
    "s3_secret_access_key": "aws_secret_access_key",
    "s3_session_token": "aws_session_token",
    "s3_endpoint_url": "endpoint_url",
    "s3_region_name": "region_name",
    "s3_api_version": "api_version",
    "s3_verify": "verify",
}
_BROKEN_DOWNLOADS = 2  # boto3 retries a request, but not a download that breaks off.


class S3Client:
    """Takes Beam's `--s3_*` flags, and otherwise boto3's usual environment and files."""

    def __init__(self) -> None:
        boto3 = import_extra("boto3", "aws")
        self._errors = import_extra("botocore.exceptions", "aws")
        arguments = {name: _flag(flag) for flag, name in _ARGUMENT_OF_FLAG.items()}
        use_ssl = not _flag("s3_disable_ssl")
        self._s3 = boto3.session.Session().client("s3", use_ssl=use_ssl, **arguments)

    def head(self, path: str) -> Entry:
        found = self._s3.head_object(**_address(path))
        return Entry(path, found["ContentLength"], found["LastModified"].timestamp(), found["ETag"])

    def list(self, prefix: str) -> Iterator[Entry]:
        bucket, start = bucket_and_key(prefix)
        for page in self._s3.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=start):
            for found in page.get("Contents", ()):
                path = f"s3://{bucket}/{found['Key']}"
                yield Entry(path, found["Size"], found["LastModified"].timestamp(), found["ETag"])

    def get(self, path: str, start: int, stop: int | None, version: str) -> bytes:
        request = _address(path)
        if version:
            request["IfMatch"] = version
        if start or stop:
            last_byte = stop - 1 if stop else ""
            request["Range"] = f"bytes={start}-{last_byte}"
        errors = self._errors
        for _ in range(_BROKEN_DOWNLOADS):
            body = self._s3.get_object(**request)["Body"]
            with suppress(errors.IncompleteReadError, errors.HTTPClientError):
                return body.read()
        return self._s3.get_object(**request)["Body"].read()

    def put(self, path: str, file: IO[bytes], size: int) -> None:
        bucket, key = bucket_and_key(path)
        self._s3.upload_fileobj(file, bucket, key)

    def put_over(self, path: str, data: bytes, version: str | None) -> None:
        condition = {"IfMatch": version} if version else {"IfNoneMatch": "*"}
        self._s3.put_object(Body=data, **_address(path), **condition)

    def copy(self, source: str, target: str) -> None:
        bucket, key = bucket_and_key(target)
        self._s3.copy(_address(source), bucket, key)

    def remove(self, path: str) -> None:
        self._s3.delete_object(**_address(path))

    def explain(self, error: Exception) -> tuple[int | None, str]:
        if not isinstance(error, self._errors.ClientError):
            return None, str(error)
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        return status, f"{error.response.get('Error', {}).get('Message')} (HTTP {status})"


def _flag(name: str) -> object:
    options = file_system_options()
    if options is None:
        return None
    from apache_beam.options.pipeline_options import S3Options

    return getattr(options.view_as(S3Options), name)


def _address(path: str) -> dict[str, str]:
    bucket, key = bucket_and_key(path)
    return {"Bucket": bucket, "Key": key}
