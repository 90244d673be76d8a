"""Types for the text columns that pass through, each chosen from all of its cells."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from icp_transforms.values.arrays import FIRST_FEW, ArrowColumn, cast_or_none, matches
from icp_transforms.values.numbers import NOT_A_NUMBER, as_floats
from icp_transforms.values.spellings.notation import NumberReader
from icp_transforms.values.spellings.votes import Ambiguous

_GAPS = pa.array(["", "NA", "N/A", "#N/A", "<NA>", "NaT", "null", "NULL", "None", "\\N"])
_WHOLE = r"(?:0|[1-9]\d{0,14})"  # few enough digits for a float
_FLOAT = rf"-?{_WHOLE}(?:\.\d+)?|-?[1-9](?:\.\d+)?[eE][+-]\d\d?|-?(?i:inf)|(?i:nan)"
_OVER_17_DIGITS = r"^[^eE]*?[1-9](?:\.?\d){17}"  # more than a float holds
_MANY_VALUES = 10  # more than a column of version numbers tends to have
_CELLS_FOR_VALUES = 10_000  # of a batch, in which to look for that many


class ColumnType(Protocol):
    """`marks` says which decimal and thousands marks the cells' file has."""

    def fits(self, texts: ArrowColumn, marks: NumberReader) -> bool:
        """Whether these cells, after all the earlier ones, lose nothing in this type."""

    def cast(self, texts: ArrowColumn, marks: NumberReader) -> ArrowColumn: ...


class AnyNumber:
    """For a column that is known to hold numbers, however they are spelled."""

    def fits(self, texts: ArrowColumn, marks: NumberReader) -> bool:
        try:
            problems = marks.read(texts).problems
        except Ambiguous:
            return False
        return problems is None or not (problems == NOT_A_NUMBER).any()

    def cast(self, texts: ArrowColumn, marks: NumberReader) -> ArrowColumn:
        return as_floats(marks.read(texts), texts)


class OneSpelling:
    """A type whose values are written in one way only, so that the text can be had again."""

    def __init__(self, kind: pa.DataType, pattern: str) -> None:
        self._kind = kind
        self._pattern = f"^(?:{pattern})$"

    def fits(self, texts: ArrowColumn, marks: NumberReader) -> bool:
        cells = self._plain(texts, marks).drop_null()
        for some_cells in (cells[:FIRST_FEW], cells):  # Most types fail on the first few.
            if not matches(some_cells, self._pattern).all():
                return False
        return cast_or_none(cells, self._kind) is not None

    def cast(self, texts: ArrowColumn, marks: NumberReader) -> ArrowColumn:
        return self._plain(texts, marks).cast(self._kind)

    def _plain(self, texts: ArrowColumn, marks: NumberReader) -> ArrowColumn:
        """With null for gaps, and a decimal point."""
        texts = pc.if_else(pc.is_in(texts, _GAPS), None, texts)
        if marks.decimal == "," and pa.types.is_floating(self._kind):
            spoilt_if_pointed = pc.replace_substring(texts, ".", "?")  # It may mark thousands.
            return pc.replace_substring(spoilt_if_pointed, ",", ".")
        return texts


class Floats(OneSpelling):
    """1.10 may be a version, unless every cell has two decimals and there are many values."""

    def __init__(self) -> None:
        super().__init__(pa.float64(), _FLOAT)
        self._fraction_lengths: set[int] = set()
        self._values: set[str] = set()
        self._has_trailing_zero = False

    def fits(self, texts: ArrowColumn, marks: NumberReader) -> bool:
        if not super().fits(texts, marks):
            return False
        cells = self._plain(texts, marks).drop_null()
        points = pc.find_substring(cells, ".")
        from_point_on = pc.subtract(pc.binary_length(cells), points)
        fraction_lengths = pc.if_else(pc.less(points, 0), 0, from_point_on)
        self._fraction_lengths.update(pc.unique(fraction_lengths).to_pylist())
        distinct = pc.unique(cells[:_CELLS_FOR_VALUES])
        self._values.update(distinct[: _MANY_VALUES + 1].to_pylist())
        if matches(cells, r"\.\d+0$").any():
            self._has_trailing_zero = True
        return not matches(cells, _OVER_17_DIGITS).any()

    def may_be_versions(self) -> bool:
        """Once every cell has been shown to `fits`."""
        is_fixed_point = len(self._fraction_lengths) == 1 and len(self._values) > _MANY_VALUES
        return self._has_trailing_zero and not is_fixed_point


def lossless_types() -> list[ColumnType]:
    """The types to try on a column, the narrowest first."""
    day = r"\d{4}-\d\d-\d\d"
    time_of_day = r"[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?"
    return [
        OneSpelling(pa.int64(), r"0|-?[1-9]\d{0,18}"),
        Floats(),
        OneSpelling(pa.bool_(), "true|false|True|False|TRUE|FALSE"),
        OneSpelling(pa.date32(), day),
        OneSpelling(pa.timestamp("us"), day + time_of_day),
        OneSpelling(pa.timestamp("us", "UTC"), day + time_of_day + r"(?:Z|\+00(?::?00)?)"),
    ]


def choose_types(
    batches: Iterable[tuple[pa.Table, dict[str, NumberReader]]],
    candidates: dict[str, list[ColumnType]],
) -> dict[str, ColumnType]:
    """For each column the first candidate that all cells fit. A column of only gaps stays text."""
    fitting = dict(candidates)
    filled_names = set()
    for table, marks in batches:
        for name in set(fitting) & set(table.column_names):
            fitting[name] = [kind for kind in fitting[name] if kind.fits(table[name], marks[name])]
            if name not in filled_names and not np.all(pc.is_in(table[name], _GAPS)):
                filled_names.add(name)
        if not any(fitting.values()):
            break
    chosen = {}
    for name, kinds in fitting.items():
        sure = [kind for kind in kinds if not (isinstance(kind, Floats) and kind.may_be_versions())]
        if sure and (name in filled_names or isinstance(sure[0], AnyNumber)):
            chosen[name] = sure[0]
    return chosen
