"""Group keys. A key is text, so that 7 from Parquet and "7" from CSV name the same group."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, time
from decimal import Decimal
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from icp_transforms.errors import IcpError
from icp_transforms.values import arrays
from icp_transforms.values.arrays import ArrowColumn
from icp_transforms.values.columns import Column

MAX_GROUPS = 100_000

# A whole number as pandas writes it in a column with gaps, as R does, and as Java does.
_WHOLE = r"-?(?:0|[1-9]\d{0,40})\.0+|-?[1-9](?:\.\d{1,16})?[eE]\+\d\d?|-?[1-9]\.\d{1,16}E\d\d?"
_MOMENT = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*(?:Z|[+-][\d:]+)?"
_LONG_FRACTION = r"-?(?:0|[1-9]\d{0,7})\.\d{8,20}"
_RESPELLED = re.compile(
    f"({_WHOLE})|({_MOMENT})|({_LONG_FRACTION})|True|False|TRUE|FALSE", re.ASCII
)
_PADDING = "\0\ufeff\u200b "
# A text that `_text` may change: not printable ASCII, padded, empty, or one to respell.
_NOT_ITS_OWN_KEY = rf"[^ -~]|^ | $|^$|^(?:{_RESPELLED.pattern})$"


def group_key(values: Sequence[object]) -> str | None:
    """The key of a row's group columns, or None if one of them is null or empty.

    >>> group_key([7.0]), group_key(["north", 7]), group_key(["north", None])
    ('7', 'north|7', None)
    >>> [group_key([text]) for text in ("7.0", "TRUE", "007", "1.10")]
    ['7', 'true', '007', '1.10']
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


def key_column(column: Column) -> pa.Array:
    """`group_key` of each value alone, at Arrow's speed where the values allow it."""
    array = arrays.to_arrow(column)
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if array is not None and pa.types.is_floating(array.type):
        with suppress(pa.ArrowException):  # unless all are whole
            array = array.cast(pa.int64())
    if array is not None and pa.types.is_integer(array.type):
        return array.cast(pa.string())
    if array is not None and arrays.is_text(array.type):
        return _text_keys(array.cast(pa.string()))
    codes, values = _factorize(column)
    return pa.array([group_key([value]) for value in values], pa.string()).take(codes)


def joined_keys(columns: Sequence[Column]) -> pa.Array:
    """`group_key` of each row, at Arrow's speed. A frame stands for all of its columns.

    >>> joined_keys([["a", "b", None], [7.0, 8.0, 9.0]]).to_pylist()
    ['a|7', 'b|8', None]
    """
    parts = [key_column(each) for column in columns for each in _columns_of(column)]
    if len(parts) == 1:
        return parts[0]
    for old, new in (("\\", "\\\\"), ("|", "\\|")):
        parts = [pc.replace_substring(part, old, new) for part in parts]
    return pc.binary_join_element_wise(*parts, "|")


def rough_keys(columns: Sequence[Column]) -> pa.Array:
    """Texts of which `key_column` makes `joined_keys`. One column of text is left as it is."""
    columns = [each for column in columns for each in _columns_of(column)]
    array = arrays.to_arrow(columns[0]) if len(columns) == 1 else None
    if array is None or not arrays.is_text(array.type):
        return joined_keys(columns)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def key_index(stored: Iterable[str | None]) -> dict[str | None, int]:
    """Each stored key's position. One that an earlier release spelled "1.0" is also found as "1".

    >>> key_index(["1.0", "a|True"])
    {'1.0': 0, 'a|True': 1, '1': 0, 'a|true': 1}
    """
    index = {key: position for position, key in enumerate(stored)}
    for key, position in list(index.items()):
        if key:
            index.setdefault(_in_todays_spelling(key), position)
    return index


def _in_todays_spelling(key: str) -> str:
    parts = []
    for part in re.split(r"(?<!\\)\|", key):  # at each bar that is not escaped
        text = _text(part) or ""
        parts.append(re.sub(r"^(\d+),0$", r"\1", text))  # 1,0 with a decimal comma
    return "|".join(parts)


def encode_groups(columns: Sequence[Column]) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the distinct keys (-1 for a null key), and those keys.

    A frame, a table or a two-dimensional array stands for all of its columns.
    """
    columns = [each for column in columns for each in _columns_of(column)]
    codes, distinct = _factorize(columns[0])
    combinations = [(value,) for value in distinct]  # `codes` are positions in it
    for column in columns[1:]:
        next_codes, distinct = _factorize(column)
        # One integer stands for a pair of codes, since NumPy finds distinct integers quickly.
        width = len(distinct)
        pairs, codes = np.unique(codes * width + next_codes, return_inverse=True)
        combinations = [
            (*combinations[pair // width], distinct[pair % width]) for pair in pairs.tolist()
        ]

    # Combinations that differ, such as 7 and "7", may have the same key.
    code_of_key: dict[str, int] = {}
    key_codes = []
    for key in map(group_key, combinations):
        if key is None:
            key_codes.append(-1)
        else:
            key_codes.append(code_of_key.setdefault(key, len(code_of_key)))
    return np.array(key_codes, np.int64)[codes], list(code_of_key)


def rows_by_code(codes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each distinct non-negative code, in order, with the positions of its rows."""
    if len(codes) == 0:
        return
    counts = np.bincount(codes)
    # NumPy sorts 16-bit integers by radix, in linear time.
    sortable = codes.astype(np.uint16) if len(counts) <= 2**16 else codes
    order = np.argsort(sortable, kind="stable")
    stops = np.cumsum(counts)
    for code in np.flatnonzero(counts).tolist():
        stop = stops[code]
        yield code, order[stop - counts[code] : stop]


def positions_by_value(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """As `rows_by_code`, for integers of any size or sign, which cannot be counted in an array."""
    order = np.argsort(values, kind="stable")
    starts = np.flatnonzero(np.diff(values[order])) + 1
    for positions in np.split(order, starts):
        if len(positions):
            yield int(values[positions[0]]), positions


def check_group_count(count: int) -> None:
    if count > MAX_GROUPS:
        raise IcpError(
            f"There are {count:,} groups or more, and the limit is {MAX_GROUPS:,}. "
            "Is the group column a row id?"
        )


def _text(value: object) -> str | None:
    """One value's part of a key. None for any library's null, and for NaN."""
    if type(value) is str:
        # macOS spells an accented letter as two.
        return _respelled(normalize("NFC", value.strip().strip(_PADDING)))
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or value is np.ma.masked or str(value) in ("<NA>", "NaT") or value != value:
        return None
    if isinstance(value, float | Decimal):
        return str(int(value)) if float(value).is_integer() else _text(repr(float(value)))
    if isinstance(value, bytes):
        return _text(value.decode("utf-8", "backslashreplace"))
    return _text(str(value))


def _respelled(text: str) -> str:
    """One spelling for a number, a moment or a truth value, whichever program wrote it."""
    found = _RESPELLED.fullmatch(text)
    if found is None:
        return text
    whole, moment, long_fraction = found.groups()
    if whole:
        number = Decimal(text)
        return str(int(number)) if number == int(number) else text
    if moment:
        return _moment(text)
    if long_fraction:  # A float32's 1.1 is 1.100000023841858 once it has been a float64.
        narrow = np.float32(text)
        was_float32 = repr(float(narrow)) == text
        return repr(float(str(narrow))) if was_float32 else text
    return text.lower()  # a truth value


def _moment(text: str) -> str:
    """In UTC, and only the date if it is midnight."""
    try:
        moment = datetime.fromisoformat(text)
        if moment.tzinfo:
            moment = moment.astimezone(UTC).replace(tzinfo=None)
    except (ValueError, OverflowError):
        return text
    if re.search(r"\.\d{6}0*[1-9]", text):  # Nanoseconds may be all that tells two ids apart.
        return text
    return str(moment.date() if moment.time() == time() else moment)


def _text_keys(texts: pa.Array) -> pa.Array:
    """Most texts are their own keys. Arrow respells 7.0, and only the rest go one by one."""
    odd = arrays.matches(texts, _NOT_ITS_OWN_KEY)
    if not odd.any():
        return texts
    keys = pc.replace_substring_regex(texts.filter(odd), r"^([1-9]\d{0,40})\.0+$", r"\1")
    still_odd = arrays.matches(keys, _NOT_ITS_OWN_KEY)
    if still_odd.any():
        rest = [_text(text) or None for text in keys.filter(still_odd).to_pylist()]
        keys = pc.replace_with_mask(keys, still_odd, pa.array(rest, pa.string()))
    return pc.replace_with_mask(texts, odd, keys)


def _columns_of(column: Column) -> list[Column]:
    if isinstance(column, pa.Table | pa.RecordBatch):
        return list(column.columns)
    if hasattr(column, "get_columns"):  # Polars
        return list(column.get_columns())
    if getattr(column, "ndim", 1) != 2:
        return [column]
    if hasattr(column, "items"):  # pandas
        return [each for _, each in column.items()]
    return list(np.asanyarray(column).T)


def _factorize(column: Column) -> tuple[np.ndarray, list[object]]:
    """Each row's index into a list of values, and that list."""
    array: ArrowColumn | None = arrays.to_arrow(column)
    if array is not None and not isinstance(array.type, pa.ExtensionType):
        with suppress(pa.ArrowException):
            codes, values = arrays.distinct(array)
            return codes, values.to_pylist()
    # Mixed or nested values: every row stands for itself until the keys are compared.
    each = arrays.to_list(column)
    return np.arange(len(each)), each
