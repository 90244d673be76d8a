"""Follows report files, folders and globs on the local disk."""

import glob
from collections.abc import Iterator, Sequence
from pathlib import Path

import orjson
import pyarrow as pa
import pyarrow.parquet as pq

from icp_transforms.dashboard.history import History
from icp_transforms.errors import IcpError
from icp_transforms.monitoring.shape import ChangePoint, Report, parse_record
from icp_transforms.options.dashboard import PageOptions

_SUFFIXES = {".jsonl", ".parquet"}


class ReportSource:
    """Reads what is new at each `refresh`. A bad record is listed in `problems` and passed over.

    With `growing`, a last line that has no line break and does not parse is still being written.
    """

    def __init__(
        self,
        patterns: Sequence[str],
        max_windows: int = PageOptions().max_windows,
        *,
        growing: bool = False,
    ) -> None:
        for pattern in patterns:
            if "://" in pattern:
                raise IcpError(f"{pattern}: reports are read from the local disk; copy or mount it")
        self.history = History(max_windows)
        self.problems: list[str] = []
        self._patterns = patterns
        self._growing = growing
        self._stamps: dict[Path, tuple[int, int]] = {}

    def refresh(self) -> bool:
        """True if any file changed."""
        stamps = {}
        for path in self._paths():
            try:
                status = path.stat()
            except OSError:  # gone since the listing, or a file of change points never written
                continue
            stamps[path] = (status.st_mtime_ns, status.st_size)
        if stamps == self._stamps:
            return False
        if not self._stamps.items() <= stamps.items():
            # A rewritten or deleted file may take windows away, so start afresh.
            self.history, self.problems, self._stamps = History(self.history.max_windows), [], {}
        for path in sorted(stamps.keys() - self._stamps.keys(), key=lambda p: (stamps[p][0], p)):
            self.history.add(self._records(path))
        self._stamps = stamps
        return True

    def _paths(self) -> Iterator[Path]:
        for pattern in self._patterns:
            for path in matching_paths(pattern):
                if path.is_dir():
                    yield from _finished_files(path)
                else:
                    yield path
                    yield path.parent / f"{path.stem}.change_points.jsonl"

    def _records(self, path: Path) -> Iterator[Report | ChangePoint]:
        try:
            for number, row in enumerate(self._rows(path), start=1):
                try:
                    if row != b"":
                        yield parse_record(orjson.loads(row) if isinstance(row, bytes) else row)
                except orjson.JSONDecodeError:
                    self.problems.append(f"{path}:{number}: not a line of JSON")
                except IcpError as error:
                    self.problems.append(f"{path}:{number}: {error}")
        except (OSError, pa.ArrowException) as error:
            self.problems.append(f"{path}: {error}")

    def _rows(self, path: Path) -> Iterator[bytes | dict[str, object]]:
        if path.suffix == ".parquet":
            with pq.ParquetFile(path) as parquet:
                for batch in parquet.iter_batches(batch_size=256):
                    yield from batch.to_pylist()
            return
        with path.open("rb") as lines:
            for line in lines:
                if not (self._growing and _is_unfinished(line)):
                    yield line.strip()


def matching_paths(pattern: str) -> list[Path]:
    literal = Path(pattern)
    return [literal] if literal.exists() else list(map(Path, glob.glob(pattern, recursive=True)))


def _is_unfinished(line: bytes) -> bool:
    if line.endswith(b"\n"):
        return False
    try:
        orjson.loads(line)
    except orjson.JSONDecodeError:
        return True
    return False


def _finished_files(folder: Path) -> Iterator[Path]:
    """Report files below `folder`, without staged output and the monitor's set-aside rows."""
    for path in folder.rglob("*"):
        parts = path.relative_to(folder).parts
        staged = any(part.startswith((".", "_", "beam-temp")) for part in parts)
        set_aside = {".rejected", ".late", ".unmatched"}.intersection(path.suffixes)
        if path.suffix in _SUFFIXES and not staged and not set_aside and path.is_file():
            yield path
