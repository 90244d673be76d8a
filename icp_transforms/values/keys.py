"""Group keys. A key is text, so that 7 from Parquet and "7" from CSV name the same group."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from unicodedata import normalize

import numpy as np
import pyarrow as pa

from icp_transforms.errors import IcpError
from icp_transforms.values.columns import Column

MAX_GROUPS = 100_000


def group_key(values: Sequence[object]) -> str | None:
    """The key of a row's group columns, or None if one of them is null or empty.

    >>> group_key([7.0]), group_key(["north", 7]), group_key(["north", None])
    ('7', 'north|7', None)
    """
    parts = []
    for value in values:
        if isinstance(value, tuple | list):
            text = group_key(value)
        else:
            text = _text(value)
            if text and len(values) > 1:
                text = text.replace("\\", "\\\\").replace("|", "\\|")
        if not text:
            return None
        parts.append(text)
    return "|".join(parts)


def encode_groups(columns: Sequence[Column]) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the distinct keys (-1 for a null key), and those keys."""
    codes, distinct = _factorize(columns[0])
    rows = [(value,) for value in distinct]
    for column in columns[1:]:
        next_codes, distinct = _factorize(column)
        width = len(distinct)
        pairs, codes = np.unique(codes * width + next_codes, return_inverse=True)
        rows = [(*rows[pair // width], distinct[pair % width]) for pair in pairs.tolist()]
    index: dict[str, int] = {}
    keys = map(group_key, rows)
    final = [-1 if key is None else index.setdefault(key, len(index)) for key in keys]
    return np.array(final, np.int64)[codes], list(index)


def rows_by_code(codes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each distinct non-negative code, in order, with the positions of its rows."""
    if len(codes) == 0:
        return
    counts = np.bincount(codes)
    # NumPy sorts 16-bit integers by radix, in linear time.
    order = np.argsort(codes.astype(np.uint16) if len(counts) <= 2**16 else codes, kind="stable")
    stops = np.cumsum(counts)
    for code in np.flatnonzero(counts).tolist():
        yield code, order[stops[code] - counts[code] : stops[code]]


def check_group_count(count: int) -> None:
    if count > MAX_GROUPS:
        raise IcpError(
            f"There are {count:,} groups or more, and the limit is {MAX_GROUPS:,}. "
            "Is the group column a row id?"
        )


def _text(value: object) -> str | None:
    if type(value) is str:
        return normalize("NFC", value.strip())  # macOS spells an accented letter as two
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or str(value) in ("<NA>", "NaT") or value != value:
        return None
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float | Decimal):
        return str(int(value)) if float(value).is_integer() else repr(float(value))
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return str(value).strip()


def _factorize(column: Column) -> tuple[np.ndarray, list[object]]:
    if hasattr(column, "to_arrow"):
        column = column.to_arrow()
    try:
        array = column if isinstance(column, pa.Array | pa.ChunkedArray) else pa.array(column)
        if isinstance(array, pa.ChunkedArray):
            array = array.combine_chunks()
        if pa.types.is_dictionary(array.type):
            array = array.dictionary_decode()
        encoded = array.dictionary_encode(null_encoding="encode")
    except (pa.ArrowException, OverflowError):
        # Mixed or nested values: every row stands for itself until the keys are compared.
        values = column.to_pylist() if hasattr(column, "to_pylist") else list(column)
        return np.arange(len(values)), values
    if pa.types.is_null(array.type):
        return np.zeros(len(array), np.int64), [None]
    return encoded.indices.to_numpy().astype(np.int64), encoded.dictionary.to_pylist()
