"""Reads a watched column whose numbers are written as text, such as "1.500,00" or "12 kg"."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from icp_transforms.values import arrays
from icp_transforms.values.columns import Column
from icp_transforms.values.numbers import NOT_A_NUMBER, parse_numbers
from icp_transforms.values.spellings.notation import NumberReader

_CURRENCIES = "$€£¥₹₩"
# Letters before a number make it a code, such as "A12", so only a currency may stand there.
_WITH_UNIT = re.compile(
    rf"[-+(]?(?P<before>[{_CURRENCIES}])?\s*[-+(]?\d[\d.,'\u2019\s]*"
    rf"(?P<after>(?:[^\W\d_]|[%‰°{_CURRENCIES}])[^()]{{0,11}})?\)?"
)
_OTHER_MARK = {".": ",", ",": "."}


class AmountSpelling(NamedTuple):
    """How a column writes its numbers.

    Attributes:
        decimal: The mark by which a cell such as "1,500" is read. Most cells show their own.
        unit: The text that stands beside each number, if any does.
    """

    decimal: str = "."
    unit: str = ""

    @classmethod
    def of(cls, cells: Sequence[str]) -> Self:
        """The spelling that most of these cells have."""
        found = filter(None, (_WITH_UNIT.fullmatch(cell.strip()) for cell in cells))
        units = Counter(match["before"] or match["after"] or "" for match in found)
        unit = max(sorted(units), key=units.__getitem__, default="")
        reader = NumberReader("")
        reader.see(_without(unit, pa.array(cells, pa.string())))
        return cls(decimal=reader.shown_mark or ".", unit=unit)

    def read(self, column: Column) -> np.ndarray:
        """As float64, with NaN for what is no number. No cell depends on the others."""
        plain = parse_numbers(column) if self == PLAIN else None
        if plain and (plain.problems is None or NOT_A_NUMBER not in plain.problems):
            return plain.values
        texts = arrays.to_arrow(column)
        if texts is None:  # a list of numbers and texts
            return self._read_mixed(arrays.to_list(column))
        if not arrays.is_text(texts.type):
            return parse_numbers(column).values

        texts = _without(self.unit, texts)
        values = _read_with(self.decimal, texts).copy()
        unread = np.flatnonzero(np.isnan(values))
        values[unread] = _read_with(_OTHER_MARK[self.decimal], texts.take(unread))
        return values

    def _read_mixed(self, cells: list[object]) -> np.ndarray:
        texts = [cell if isinstance(cell, str) else None for cell in cells]
        is_text = np.array([text is not None for text in texts])
        from_texts = self.read(pa.array(texts, pa.string()))
        return np.where(is_text, from_texts, parse_numbers(cells).values)


PLAIN = AmountSpelling()


def _without(unit: str, texts: arrays.ArrowColumn) -> arrays.ArrowColumn:
    if unit:
        texts = pc.replace_substring(texts, unit, "")
    return pc.utf8_trim_whitespace(texts)


def _read_with(decimal: str, texts: arrays.ArrowColumn) -> np.ndarray:
    return parse_numbers(NumberReader("", decimal).in_plain_notation(texts)).values
