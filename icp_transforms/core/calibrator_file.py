"""The calibrator file: Arrow IPC, one row a group. docs/calibrator-file.md specifies it."""

import dataclasses
import hashlib
import json
import re
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pyarrow as pa

from icp_transforms.core.levels import Levels
from icp_transforms.errors import CalibratorFileError
from icp_transforms.options.fit import FitOptions

FORMAT_VERSION = 1
MAX_FILE_BYTES = 2_000_000_000

_FIELDS = [field.name for field in dataclasses.fields(Levels)]
_INTEGER_FIELDS = {"fit_counts", "counts", "sizes", "cell_counts"}
# The stamp is found without parsing, so that Arrow never sees a damaged file.
_STAMP = re.compile(rb"icp-calibrator v(\d{1,6}) sha256:([0-9a-f]{64})")
_BLANK = b"0" * 64


@dataclasses.dataclass(frozen=True, eq=False)
class Content:
    """All that a calibrator is. The group None comes first, then the keys in order."""

    groups: Mapping[str | None, Levels]
    options: FitOptions
    group_by: tuple[str, ...]

    @cached_property
    def id(self) -> str:
        """A hash of the numbers and settings, which no Arrow version or file layout changes."""
        digest = hashlib.sha256(json.dumps([self.options.alpha, self.group_by]).encode())
        for key, levels in self.groups.items():
            arrays = [getattr(levels, name) for name in _FIELDS]
            digest.update(json.dumps([key, [len(array) for array in arrays]]).encode())
            for array in arrays:
                digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()[:16]


def encode(content: Content) -> bytes:
    columns = {"group": pa.array(list(content.groups), pa.string())}
    for name in _FIELDS:
        arrays = [getattr(levels, name) for levels in content.groups.values()]
        offsets = np.cumsum([0, *map(len, arrays)], dtype=np.int32)
        columns[name] = pa.ListArray.from_arrays(offsets, np.concatenate(arrays))
    metadata = {
        "stamp": _stamp(FORMAT_VERSION, _BLANK),
        "options": json.dumps(content.options.as_dict()),
        "group_by": json.dumps(content.group_by),
    }
    table = pa.table(columns, metadata=metadata)
    sink = pa.BufferOutputStream()
    with pa.ipc.new_file(sink, table.schema) as writer:
        writer.write_table(table)
    blank = sink.getvalue().to_pybytes()
    checksum = hashlib.sha256(blank).hexdigest().encode()
    return blank.replace(_stamp(FORMAT_VERSION, _BLANK), _stamp(FORMAT_VERSION, checksum))


def decode(data: bytes, source: str) -> Content:
    if len(data) > MAX_FILE_BYTES:
        raise CalibratorFileError(f"{source} is over {MAX_FILE_BYTES:,} bytes: not a calibrator.")
    stamp = _STAMP.search(data)
    if stamp is None:
        raise CalibratorFileError(
            f"{source} is not a calibrator file, or is damaged. `icp fit` writes one."
        )
    version = int(stamp[1])
    if version > FORMAT_VERSION:
        raise CalibratorFileError(
            f"{source} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade icp-transforms."
        )
    blank = data.replace(stamp[0], _stamp(version, _BLANK))
    if hashlib.sha256(blank).hexdigest().encode() != stamp[2]:
        raise CalibratorFileError(
            f"{source} is damaged: its checksum does not match. Copy it again, or fit again."
        )
    try:
        return _read(pa.ipc.open_file(pa.py_buffer(data)).read_all())
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError) as error:
        raise CalibratorFileError(f"{source} is not a valid calibrator: {error}") from error


def _read(table: pa.Table) -> Content:
    table.validate(full=True)
    columns = []
    for name in _FIELDS:
        lists = table[name].combine_chunks()
        kind = np.int64 if name in _INTEGER_FIELDS else np.float64
        values = lists.values.to_numpy().astype(kind, casting="no", copy=False)
        columns.append(np.split(values, lists.offsets.to_numpy()[1:-1]))
    levels = (Levels(*arrays) for arrays in zip(*columns, strict=True))
    groups = dict(zip(table["group"].to_pylist(), levels, strict=True))
    if list(groups)[:1] != [None] or not all(map(_is_consistent, groups.values())):
        raise ValueError("its arrays do not fit together")
    metadata = table.schema.metadata
    options = FitOptions(**json.loads(metadata[b"options"]))
    return Content(groups, options, tuple(json.loads(metadata[b"group_by"])))


def _is_consistent(levels: Levels) -> bool:
    per_level = (levels.values, levels.fit_counts, levels.counts, levels.sums, levels.sizes)
    return (
        {len(array) for array in per_level} == {len(levels.edges) + 1}
        and levels.sizes.sum() == len(levels.residuals)
        and len(levels.cell_counts) == len(levels.cell_edges) + 1
        and len(levels.knot_predictions) == len(levels.knot_centers)
    )


def _stamp(version: int, checksum: bytes) -> bytes:
    return b"icp-calibrator v%d sha256:%s" % (version, checksum)
