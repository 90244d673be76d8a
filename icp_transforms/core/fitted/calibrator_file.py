"""The calibrator file: Arrow IPC, one row a group. docs/stored-files.md specifies it."""

import dataclasses
import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import pyarrow as pa

from icp_transforms.core.fitted.levels import Levels
from icp_transforms.core.fitted.samples import VALUES_PER_BAND_ROW
from icp_transforms.core.fitted.scores import PLAIN, SCORES, Score
from icp_transforms.core.fitted.series import SeriesUnits
from icp_transforms.errors import CalibratorFileError
from icp_transforms.options.fit import FitOptions

FORMAT_VERSION = 3  # A calibrator is written as the oldest version that holds it: see `_version`.
MAX_FILE_BYTES = 2_000_000_000
_PLAIN_VERSION = 1
_HINTS_VERSION = 2
_FIRST_CENTERS = ("step", "smooth")  # those that versions 1 and 2 know
_ID_LENGTH = 16  # hexadecimal digits

_FIELDS = [field.name for field in dataclasses.fields(Levels)]
_BAND_FIELDS = [name for name in _FIELDS if name.startswith("band_")]
_UNSAVED_FIELDS = ["few_labels", "error_sums", "scaled_error_sums"]
_SAVED_FIELDS = [name for name in _FIELDS if name not in _UNSAVED_FIELDS]
# These are left out when empty.
_OPTIONAL_FIELDS = [
    *_BAND_FIELDS,
    *_UNSAVED_FIELDS,
    "prediction_range",
    "label_values",
    "whole_label_range",
    "shifts",
]
_SERIES_FIELDS = [field.name for field in dataclasses.fields(SeriesUnits)]
_SERIES_PREFIX = "series_"  # before the name of each one's column
_REQUIRED_FIELDS = [name for name in _FIELDS if name not in _OPTIONAL_FIELDS]
_INTEGER_FIELDS = {"fit_counts", "counts", "sizes", "cell_counts"}
# The stamp is found without parsing, so that Arrow never sees a damaged file.
_STAMP = re.compile(rb"icp-calibrator v(?P<version>\d{1,6}) sha256:(?P<checksum>[0-9a-f]{64})")
_BLANK = b"0" * 64  # The checksum is that of the file with this in its place.


@dataclasses.dataclass(frozen=True, eq=False)
class Content:
    """All that a calibrator is. The group None comes first, then the keys in order."""

    groups: Mapping[str | None, Levels]
    options: FitOptions
    group_by: tuple[str, ...]
    score: Score = PLAIN
    series: SeriesUnits | None = None  # if the score has series

    @property
    def binary(self) -> bool:
        """Whether the labels were 0 and 1 and no other."""
        return len(self.groups[None].label_values) == 2

    @property
    def whole(self) -> bool:
        """Whether the labels are known to have been whole numbers, all of them."""
        return self.binary or len(self.groups[None].whole_label_range) > 0

    @property
    def groups_in_use(self) -> list[Levels]:
        """The user's groups, or else the one fit. By default no row is scored with a pooled one."""
        if not self.group_by:
            return [self.groups[None]]
        return [levels for key, levels in self.groups.items() if key is not None]

    @cached_property
    def id(self) -> str:
        """A hash of the numbers and settings, which no Arrow version or file layout changes."""
        digest = hashlib.sha256(json.dumps([self.options.alpha, self.group_by]).encode())
        digest.update(_score_text(self.score).encode())
        names = _REQUIRED_FIELDS + _BAND_FIELDS if self.score.banded else _REQUIRED_FIELDS
        for key, levels in self.groups.items():
            arrays = [getattr(levels, name) for name in names]
            if levels.keeps_model:
                arrays.append(levels.shifts)
            lengths = [len(array) for array in arrays]
            digest.update(json.dumps([key, lengths]).encode())
            for array in arrays:
                digest.update(np.ascontiguousarray(array).data)
        if self.series:
            digest.update(json.dumps(self.score.series).encode())
            for name in _SERIES_FIELDS:
                # The bits of a NaN differ between processors.
                digest.update(np.nan_to_num(getattr(self.series, name)).data)
        return digest.hexdigest()[:_ID_LENGTH]


def to_table(
    groups: Mapping[str | None, Levels] | Mapping[str, Levels], fields: Sequence[str] = _FIELDS
) -> pa.Table:
    """A row for each group, with a column of lists for each of those fields of `Levels`."""
    columns = {"group": pa.array(list(groups), pa.string())}
    for name in fields:
        arrays = [getattr(levels, name) for levels in groups.values()]
        lengths = list(map(len, arrays))
        if any(lengths) or name in _REQUIRED_FIELDS:
            offsets = np.cumsum([0, *lengths], dtype=np.int32)
            columns[name] = pa.ListArray.from_arrays(offsets, np.concatenate(arrays))
    return pa.table(columns)


def from_table(table: pa.Table) -> dict[str | None, Levels]:
    """Reads what `to_table` gave. The arrays are views of the table's memory."""
    columns = [_arrays_by_group(table, name) for name in _FIELDS]
    levels = [Levels(*fields) for fields in zip(*columns, strict=True)]
    return dict(zip(table["group"].to_pylist(), levels, strict=True))


def encode(content: Content) -> bytes:
    score_text = _score_text(content.score)
    version = _version(content)
    metadata = {
        "stamp": _stamp(version, _BLANK),
        "options": json.dumps(content.options.as_dict()),
        "group_by": json.dumps(content.group_by),
    }
    if score_text:
        metadata["score"] = score_text
    table = to_table(content.groups, _SAVED_FIELDS)
    if content.series:
        metadata["series"] = json.dumps(content.score.series)
        table = _with_series(table, content.series)
    table = table.replace_schema_metadata(metadata)
    sink = pa.BufferOutputStream()
    with pa.ipc.new_file(sink, table.schema) as writer:
        writer.write_table(table)
    unstamped = sink.getvalue().to_pybytes()
    return unstamped.replace(_stamp(version, _BLANK), _stamp(version, _checksum(unstamped)))


def decode(data: bytes, source: str) -> Content:
    """Reads what `encode` gave, or raises a `CalibratorFileError` that names `source`."""
    if len(data) > MAX_FILE_BYTES:
        raise CalibratorFileError(f"{source} is over {MAX_FILE_BYTES:,} bytes: not a calibrator.")
    stamp = _STAMP.search(data)
    if stamp is None:
        raise CalibratorFileError(
            f"{source} is not a calibrator file, or is damaged. `icp fit` writes one."
        )
    version = int(stamp["version"])
    if version > FORMAT_VERSION:
        raise CalibratorFileError(
            f"{source} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade icp-transforms."
        )
    unstamped = data.replace(stamp.group(), _stamp(version, _BLANK))
    if _checksum(unstamped) != stamp["checksum"]:
        raise CalibratorFileError(
            f"{source} is damaged: its checksum does not match. Copy it again, or fit again."
        )
    try:
        return _read(pa.ipc.open_file(pa.py_buffer(data)).read_all())
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError) as error:
        raise CalibratorFileError(f"{source} is not a valid calibrator: {error}") from error


def _version(content: Content) -> int:
    """The oldest format whose readers would get this calibrator right."""
    if content.series or content.options.center not in _FIRST_CENTERS:
        return FORMAT_VERSION
    if content.score.columns:
        return _HINTS_VERSION
    return _PLAIN_VERSION


def _with_series(table: pa.Table, series: SeriesUnits) -> pa.Table:
    """With a column for each of the series' arrays. The first row holds them whole."""
    for name in _SERIES_FIELDS:
        values = getattr(series, name)
        offsets = np.array([0] + [len(values)] * table.num_rows, np.int32)
        lists = pa.ListArray.from_arrays(offsets, values)
        table = table.append_column(_SERIES_PREFIX + name, lists)
    return table


def _read_series(table: pa.Table, score: Score) -> SeriesUnits:
    arrays = [_arrays_by_group(table, _SERIES_PREFIX + name)[0] for name in _SERIES_FIELDS]
    series = SeriesUnits(*arrays)
    if not series.is_consistent(has_scales=bool(score.positive_columns)):
        raise ValueError("its series' arrays do not fit together")
    return series


def _read(table: pa.Table) -> Content:
    table.validate(full=True)
    groups = from_table(table)
    metadata = table.schema.metadata
    score: Score = PLAIN
    if b"score" in metadata:
        name, *columns = json.loads(metadata[b"score"])
        score = SCORES[name](tuple(columns))
    starts_with_pooled = list(groups)[:1] == [None]
    if not starts_with_pooled or not all(_is_consistent(each, score) for each in groups.values()):
        raise ValueError("its arrays do not fit together")
    options = FitOptions(**json.loads(metadata[b"options"]))
    group_by = tuple(json.loads(metadata[b"group_by"]))
    if b"series" not in metadata:
        return Content(groups, options, group_by, score)
    score = dataclasses.replace(score, series=tuple(json.loads(metadata[b"series"])))
    return Content(groups, options, group_by, score, _read_series(table, score))


def _arrays_by_group(table: pa.Table, name: str) -> list[np.ndarray]:
    if name in _OPTIONAL_FIELDS and name not in table.column_names:
        return [np.empty(0)] * table.num_rows
    lists = table[name].combine_chunks()
    kind = np.int64 if name in _INTEGER_FIELDS else np.float64
    values = lists.values.to_numpy().astype(kind, casting="no", copy=False)  # refuses other types
    offsets = lists.offsets.to_numpy().tolist()
    return [values[start:stop] for start, stop in pairwise(offsets)]


def _score_text(score: Score) -> str:
    """The score's name and columns as JSON; empty for the plain score."""
    return json.dumps([score.name, *score.columns]) if score.columns else ""


def _is_consistent(levels: Levels, score: Score) -> bool:
    """Whether the arrays' lengths agree with each other."""
    by_level = (levels.values, levels.fit_counts, levels.counts, levels.sums, levels.sizes)
    band_length = VALUES_PER_BAND_ROW * len(levels.residuals) if score.banded else 0
    return (
        {len(array) for array in by_level} == {len(levels.edges) + 1}
        and levels.sizes.sum() == len(levels.residuals)
        and len(levels.cell_counts) == len(levels.cell_edges) + 1
        and len(levels.knot_predictions) == len(levels.knot_centers)
        and len(levels.shifts) in (0, len(levels.values))
        and len(levels.band_residuals) == band_length
        and len(levels.prediction_range) in (0, 2)
        and len(levels.whole_label_range) in (0, 2)
    )


def _checksum(unstamped: bytes) -> bytes:
    return hashlib.sha256(unstamped).hexdigest().encode()


def _stamp(version: int, checksum: bytes) -> bytes:
    return b"icp-calibrator v%d sha256:%s" % (version, checksum)
