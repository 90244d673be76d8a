"""Delta, Iceberg and Hudi tables. Their folders also hold files whose rows were removed."""

import posixpath
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from icp_transforms.errors import IcpError
from icp_transforms.extras import import_extra
from icp_transforms.io import storage
from icp_transforms.io.read.sources import Source
from icp_transforms.io.storage import Entry


class _TableFormat(NamedTuple):
    name: str
    log_folder: str  # within a table. It records which of the files are current.
    log_file: str  # a pattern for the names in that folder


class _Table(NamedTuple):
    format: str
    folder: str


_FORMATS = (
    _TableFormat("Delta", "_delta_log", r"[^/]*"),
    _TableFormat("Iceberg", "metadata", r"[^/]*\.metadata\.json(\.gz)?"),
    _TableFormat("Hudi", ".hoodie", r"hoodie\.properties"),
)
_COLUMN_MAPPING_VERSION = 2  # of Delta's reader protocol. Later ones list their features.
_HARMLESS_FEATURES = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}
_FOLDERS_CHECKED = 10  # Each costs a store three requests.
_EXPORT = "Export its rows, to Parquet for example, and read those."


def live_files(
    root: str, listed: Sequence[Entry], chosen: Sequence[Entry], *, is_glob: bool
) -> list[Source] | None:
    """The current files if `root` is a Delta table, or None if no chosen file is in a table.

    Args:
        root: The folder that was named, or the one above a glob's matches.
        listed: All that the name matched, hidden files included.
        chosen: Those of them that would be read as rows.
        is_glob: Whether the name was a glob.
    """
    for table in chain(_tables_among(listed), _tables_around(root, chosen, is_glob)):
        if any(entry.path.startswith(f"{table.folder}/") for entry in chosen):
            _refuse_unless_readable(table, root, is_glob)
            return _delta_files(root)
    return None


def _refuse_unless_readable(table: _Table, root: str, is_glob: bool) -> None:
    holds = f"{table.folder} holds a table in the {table.format} format"
    if table.format != "Delta":
        raise IcpError(f"{holds}. {_EXPORT}")
    if not storage.is_local(root):
        raise IcpError(f"{holds} on an object store. {_EXPORT}")
    if table.folder != root or is_glob:
        raise IcpError(
            f"{table.folder} is a Delta table, whose files include removed rows. "
            "Name that folder itself."
        )


def _tables_among(entries: Sequence[Entry]) -> Iterator[_Table]:
    """The tables whose logs these include."""
    for format in _FORMATS:
        log_path = re.compile(rf"(.*)/{re.escape(format.log_folder)}/{format.log_file}$")
        matches = (log_path.match(entry.path) for entry in entries)
        for folder in sorted({found[1] for found in matches if found}):
            yield _Table(format.name, folder)


def _tables_around(root: str, entries: Sequence[Entry], is_glob: bool) -> Iterator[_Table]:
    """A glob or a subfolder can reach a table's files and miss its log."""
    data_files = [entry.path for entry in entries if entry.path.endswith((".parquet", ".orc"))]
    candidates = set()
    for folder in set(map(posixpath.dirname, data_files)):
        above_partitions = re.sub(r"(/[^/]*=[^/]*)*$", "", folder)
        candidates.add(above_partitions)
        candidates.add(above_partitions.removesuffix("/data"))  # Iceberg's
    for folder in sorted(candidates)[:_FOLDERS_CHECKED]:
        was_listed = not is_glob and f"{folder}/".startswith(f"{root}/")
        if not was_listed:
            for format in _FORMATS:
                yield from _tables_among(_listed(f"{folder}/{format.log_folder}"))


def _listed(folder: str) -> list[Entry]:
    try:
        return storage.list_files(folder, hidden=True)
    except OSError:  # A user may be allowed to list only what they named.
        return []


def _delta_files(root: str) -> list[Source]:
    try:
        deltalake = import_extra("deltalake", "delta")
    except IcpError as error:
        raise IcpError(f"{root} is a Delta table. {error}") from error
    try:
        table = deltalake.DeltaTable(root)
        protocol = table.protocol()
        added = pa.table(table.get_add_actions(flatten=True))
    except deltalake.exceptions.DeltaError as error:
        raise IcpError(f"Cannot read the Delta table {root}: {error}") from error
    features = set(protocol.reader_features or ()) - _HARMLESS_FEATURES
    if features or protocol.min_reader_version == _COLUMN_MAPPING_VERSION:
        uses = ", ".join(sorted(map(str, features))) or "columnMapping"
        raise IcpError(f"{root} is a Delta table that uses {uses}. {_EXPORT}")
    keys = table.metadata().partition_columns
    return sorted(
        Source(
            _delta_path(root, file["path"]),
            file["size_bytes"],
            tuple((key, file[f"partition.{key}"]) for key in keys),
        )
        for file in added.to_pylist()
    )


def _delta_path(root: str, logged: str) -> str:
    """The log escapes a path once more. Early versions of `deltalake` undo that, and later not."""
    unescaped = posixpath.join(root, unquote(logged))
    if "%" not in logged or storage.stat(unescaped):
        return unescaped
    return posixpath.join(root, logged)
