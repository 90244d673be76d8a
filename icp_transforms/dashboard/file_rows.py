"""The rows of report files, unchecked: lines of JSON Lines, or dicts from Parquet."""

import io
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import pyarrow.parquet as pq

from icp_transforms.io import storage

Row = bytes | dict[str, object]
_SMALL = 1 << 20  # bytes
_AT_ONCE = 16


def rows_by_file(entries: Sequence[storage.Entry]) -> Iterator[tuple[storage.Entry, Iterator[Row]]]:
    """Small remote files are fetched several at once, since each is mostly a wait."""
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        for first in range(0, len(entries), _AT_ONCE):
            chunk = entries[first : first + _AT_ONCE]
            remote = [e.path for e in chunk if e.size <= _SMALL and not storage.is_local(e.path)]
            fetched = {path: pool.submit(storage.read_bytes, path) for path in remote}
            for entry in chunk:
                yield entry, _rows(entry.path, fetched.get(entry.path))


def _rows(path: str, fetched: Future[bytes] | None) -> Iterator[Row]:
    with io.BytesIO(fetched.result()) if fetched else storage.open_raw(path) as file:
        if not path.lower().endswith(".parquet"):
            yield from file
            return
        for batch in pq.ParquetFile(file).iter_batches(batch_size=256, use_threads=False):
            yield from batch.to_pylist()
