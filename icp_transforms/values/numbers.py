"""Turns whatever a column holds into float64, and says why where it cannot."""

import math
import re
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from icp_transforms.errors import IcpError
from icp_transforms.values import arrays
from icp_transforms.values.arrays import ArrowColumn
from icp_transforms.values.columns import Column

# Why a value is unusable. The codes below are positions in it, and 0 stands for no problem.
PROBLEMS = ("", "is null", "is NaN", "is infinite", "is not a number")
NULL = 1
NAN = 2
INFINITE = 3
NOT_A_NUMBER = 4

_NULL_SPELLINGS = frozenset({"", "na", "n/a", "#n/a", "<na>", "null", "none", "\\n"})
# Stricter than float(), which also takes "1_000".
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.ASCII)
# As accountants write it: (2.5) or 2.5-. RE2 and `re` both read this.
LEDGER_NEGATIVE = r"^\s*(?:\((\d[^()]*)\)|(\d[^-]*)-)\s*$"
# A model's one output, as a list or an array of it is written into a cell.
_WRAPPED = re.compile(r"(?:array\(|tensor\(|np\.float\d\d\()?[\[ ]*([^\[\]() ]+)[\] ]*\)?")
_PLAIN_SIGNS = str.maketrans("\u2212０１２３４５６７８９．－＋", "-0123456789.-+")  # noqa: RUF001
_TRUTH_VALUES = {"true": "1", "false": "0"}
# Arrow reads these, and none is too large for a float.
_SURELY_FINITE = r"^-?\d{1,40}(\.\d+)?([eE][+-]?\d\d?)?$"
_MOST_NESTING = 8  # of lists around one number. It also ends a list that holds itself.


class Numbers(NamedTuple):
    """`values` is NaN where `problems` is not zero; `problems` is None if every value is usable."""

    values: np.ndarray
    problems: np.ndarray | None


def parse_number(value: object) -> float | str:
    """A finite float, or the entry of `PROBLEMS` that says why not.

    >>> parse_number(" 2.5 "), parse_number("NA"), parse_number("two")
    (2.5, 'is null', 'is not a number')
    """
    if type(value) is not float:
        if value is None or value is np.ma.masked:
            return PROBLEMS[NULL]
        if isinstance(value, str):
            value = value.strip().lower()
            if value in _NULL_SPELLINGS:
                return PROBLEMS[NULL]
            if not _NUMBER.fullmatch(value):
                value = _respelled(value)
                if not value:
                    return PROBLEMS[NOT_A_NUMBER]
        elif not isinstance(value, Real | Decimal | np.bool_):
            return _parse_only_item(value)
        try:
            value = float(value)
        except OverflowError:
            return PROBLEMS[INFINITE]
        except (TypeError, ValueError):
            return PROBLEMS[NOT_A_NUMBER]
    if math.isfinite(value):
        return value
    return PROBLEMS[NAN if math.isnan(value) else INFINITE]


def parse_numbers(column: Column) -> Numbers:
    """Reads a list, or a NumPy, Arrow, pandas or Polars column."""
    if hasattr(column, "to_arrow"):
        column = column.to_arrow()
    if isinstance(column, ArrowColumn):
        return _parse_arrow(column)
    if np.ma.isMaskedArray(column):
        column = column.tolist()
    try:
        array = np.asarray(column)
    except ValueError:  # lists of different lengths
        return _parse_each(column)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
        column = array
    if array.ndim != 1:
        raise IcpError(f"Expected one column of numbers, not something of shape {array.shape}.")
    if array.dtype.kind in "fiub":
        return _check_finite(array.astype(np.float64, copy=False))
    return _parse_each(column)


def finite_numbers(column: Column, name: str, if_all_are_words: str = "") -> np.ndarray:
    """The column as float64, or an error that names its first unusable value and a remedy."""
    values, problems = parse_numbers(column)
    if problems is not None:
        bad = np.flatnonzero(problems)
        remedy = (
            "Drop those rows, or use the Beam transforms, which set them aside with their reasons."
        )
        if if_all_are_words and (problems == NOT_A_NUMBER).all():
            remedy = if_all_are_words
        raise IcpError(
            f"{name}[{bad[0]}] {PROBLEMS[problems[bad[0]]]} ({len(bad):,} of {len(values):,} "
            f"values are unusable). {remedy}"
        )
    return values


def as_floats(numbers: Numbers, column: ArrowColumn) -> pa.Array:
    """What was read from `column`, with its NaN and infinities, and null for any other problem."""
    values, problems = numbers
    if problems is None:
        return pa.array(values)
    infinite = np.flatnonzero(problems == INFINITE)
    if len(infinite):  # Their signs were lost, so they are read from the text.
        codes, spellings = arrays.distinct(_as_text(column.take(infinite)))
        is_negative = arrays.matches(spellings, r"^[^\w]*[-\x{2212}]")
        values = values.copy()
        values[infinite] = np.where(is_negative[codes], -np.inf, np.inf)
    return pa.array(values, mask=(problems == NULL) | (problems == NOT_A_NUMBER))


def _as_text(column: ArrowColumn) -> ArrowColumn:
    texts = arrays.cast_or_none(column, pa.string())
    return pa.array(map(str, column.to_pylist())) if texts is None else texts


def _respelled(text: str) -> str:
    """The text as float() reads it, or nothing if it is no number."""
    text = _TRUTH_VALUES.get(text) or text.translate(_PLAIN_SIGNS)
    text = re.sub(LEDGER_NEGATIVE, r"-\1\2", text)
    wrapped = _WRAPPED.fullmatch(text)
    if not wrapped:
        return ""
    is_balanced = text.count("[") == text.count("]") and text.count("(") == text.count(")")
    inner = wrapped[1]
    return inner if is_balanced and _NUMBER.fullmatch(inner) else ""


def _parse_only_item(value: object) -> float | str:
    """A list, an array or a tensor of one number stands for that number."""
    if hasattr(value, "tolist") and not isinstance(value, np.generic):
        value = [value.tolist()]
    if not isinstance(value, list | tuple):
        return PROBLEMS[NULL if str(value) in ("<NA>", "NaT") else NOT_A_NUMBER]
    for _ in range(_MOST_NESTING):
        if isinstance(value, list | tuple) and len(value) == 1:
            value = value[0]
    return PROBLEMS[NOT_A_NUMBER] if isinstance(value, list | tuple) else parse_number(value)


def _parse_arrow(column: ArrowColumn) -> Numbers:
    column = arrays.plain(column)
    kind = column.type
    if pa.types.is_null(kind) and len(column):  # as the labels of events that have none
        return Numbers(np.full(len(column), np.nan), np.full(len(column), NULL, np.uint8))
    if pa.types.is_decimal(kind):
        # Arrow's direct cast is not correctly rounded; its text parser is.
        column = column.cast(pa.string())
    elif _holds_single_items(column):
        return _parse_arrow(pc.list_flatten(column))
    elif not (arrays.is_numeric(kind) or arrays.is_text(kind) or pa.types.is_boolean(kind)):
        return _parse_each(column.to_pylist())
    floats = arrays.cast_or_none(column, pa.float64())
    if floats is None:
        return _parse_mixed_text(column)
    numbers = _check_finite(floats.to_numpy(zero_copy_only=False))
    if numbers.problems is not None and floats.null_count:
        numbers.problems[floats.is_null().to_numpy(zero_copy_only=False)] = NULL
    return numbers


def _holds_single_items(column: ArrowColumn) -> bool:
    is_list = isinstance(column.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
    if not is_list or column.null_count:
        return False
    return pc.all(pc.equal(pc.list_value_length(column), 1), min_count=0).as_py()


def _parse_mixed_text(column: ArrowColumn) -> Numbers:
    """Keeps the plain numbers at Arrow's speed and looks at the rest one by one."""
    is_plain = pc.match_substring_regex(column, _SURELY_FINITE).fill_null(False)
    floats = pc.if_else(is_plain, column, "0").cast(pa.float64())
    values = floats.to_numpy(zero_copy_only=False).copy()

    is_odd = ~is_plain.to_numpy(zero_copy_only=False)
    odd = _parse_each(column.filter(is_odd).to_pylist())
    values[is_odd] = odd.values
    if odd.problems is None:
        return Numbers(values, None)
    problems = np.zeros(len(values), np.uint8)
    problems[is_odd] = odd.problems
    return Numbers(values, problems)


def _parse_each(column: Column) -> Numbers:
    parsed = [parse_number(value) for value in column]
    floats = [math.nan if isinstance(each, str) else each for each in parsed]
    codes = [PROBLEMS.index(each) if isinstance(each, str) else 0 for each in parsed]
    values = np.array(floats, np.float64)
    problems = np.array(codes, np.uint8)
    return Numbers(values, problems if problems.any() else None)


def _check_finite(values: np.ndarray) -> Numbers:
    finite = np.isfinite(values)
    if finite.all():
        return Numbers(values, None)
    nan_or_infinite = np.where(np.isnan(values), NAN, INFINITE)
    problems = np.where(finite, 0, nan_or_infinite).astype(np.uint8)
    return Numbers(np.where(finite, values, np.nan), problems)
