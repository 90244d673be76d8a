"""Decimal and thousands marks, decided from a whole column."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from icp_transforms.errors import IcpError
from icp_transforms.values.arrays import ArrowColumn, cast_or_none, is_text, matches, plain
from icp_transforms.values.numbers import LEDGER_NEGATIVE, Numbers, parse_numbers
from icp_transforms.values.spellings.votes import Ambiguous, prevailing

_SPACES = r" \x{a0}\x{202f}\x{2009}"
_SPACERS = _SPACES + r"'\x{2019}"  # These only ever stand between thousands.
_OTHER = {".": ",", ",": "."}
_WHOLE = r"^\s*[+-]?\d{1,3}\s*$"  # too small to show a thousands mark
_SIGN = r"^\s*[+\-\x{2212}]?"


def _grouped(marks: str) -> str:
    """Digits in threes, or as in India's 12,34,567."""
    return rf"[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+|[1-9]\d?(?:[{marks}]\d\d)+[{marks}]\d{{3}}"


def _number(decimal: str) -> str:
    """The pattern of a whole cell that holds a number with this decimal mark."""
    whole = rf"(?:\d*|{_grouped(_OTHER[decimal])}|{_grouped(_SPACERS)})"
    return rf"{_SIGN}{whole}(?:[{decimal}]\d+)?(?:[eE][+-]?\d+)?\s*$"


def _signed(texts: ArrowColumn) -> ArrowColumn:
    """Respells an accountant's (2.5) and 2.5- as -2.5."""
    return pc.replace_substring_regex(texts, LEDGER_NEGATIVE, r"-\1\2")


def _kinds(texts: ArrowColumn) -> dict[str, np.ndarray]:
    """A mask of the cells of each kind. A cell may be of several, or of none."""
    is_ledger = matches(texts, LEDGER_NEGATIVE)
    texts = _signed(texts)
    fits_point = matches(texts, _number("."))
    fits_comma = matches(texts, _number(","))
    only_point = fits_point & ~fits_comma
    only_comma = fits_comma & ~fits_point
    fits_both = fits_point & fits_comma
    return {
        ".": only_point,  # 2.5
        ",": only_comma,  # 2,5
        "either .": fits_both & matches(texts, r"\."),  # 1.234
        "either ,": fits_both & matches(texts, ","),  # 1,234
        "ledger": is_ledger & (fits_point | fits_comma),  # (25)
        "spaced": fits_both & matches(texts, rf"\d[{_SPACERS}]\d"),  # 1 234
        "grouped": only_point & matches(texts, rf"\d[,{_SPACERS}]\d"),  # 1,234.5
    }


def _kinds_of_plain(texts: ArrowColumn) -> dict[str, np.ndarray]:
    """`_kinds` in one look, for texts that Arrow reads as floats. Most columns are such."""
    fits_both = matches(texts, r"^[+-]?[1-9]\d{0,2}\.\d{3}$")
    has_point = np.asarray(pc.match_substring(texts, ".").fill_null(False))
    return {".": has_point & ~fits_both, "either .": fits_both}


@dataclass
class NumberReader:
    """Reads one column of numbers that may be text, by the marks that its cells have shown.

    >>> reader = NumberReader("label")
    >>> reader.read(pa.array(["1.234", "8,45"])).values.tolist()
    [1234.0, 8.45]
    """

    name: str
    decimal: str | None = None
    thousands: str | None = None
    point_is_usual: bool = True  # so that 1.234 alone raises no question
    has_dotted_dates: bool = False  # Who writes 24.10.2025 seldom writes a decimal point.
    votes: Counter[str] = field(default_factory=Counter)  # how many cells were of each of `_kinds`
    _examples: dict[str, str] = field(default_factory=dict)  # the first cell of each kind

    def __post_init__(self) -> None:
        if self.thousands and self.thousands == self.decimal:
            raise IcpError("`decimal` and `thousands` must be different marks.")
        self._is_given = bool(self.decimal or self.thousands)
        if not self.decimal:
            self.decimal = _OTHER.get(self.thousands, ".") if self.thousands else None

    def see(self, column: ArrowColumn) -> None:
        """Counts the votes of a part of the column."""
        texts = plain(column)
        if self._is_given or not is_text(texts.type):
            return
        if cast_or_none(texts, pa.float64()) is None:
            kinds = _kinds(texts)
        else:
            kinds = _kinds_of_plain(texts)
        if not self.point_is_usual:
            kinds["whole"] = matches(texts, _WHOLE)
        for kind, rows in kinds.items():
            if rows.any():
                self.votes[kind] += int(rows.sum())
                self._examples.setdefault(kind, texts[int(rows.argmax())].as_py().strip())

    @property
    def shown_mark(self) -> str | None:
        """The decimal mark that the user or the column's own cells have given."""
        if self._is_given:
            return self.decimal
        if self._points_outweigh_commas_of(self):
            return "."
        return prevailing({".": self.votes["."], ",": self.votes[","]})

    @property
    def is_open(self) -> bool:
        """Whether more cells could settle what those seen so far leave in doubt."""
        comma_is_in_doubt = self.votes["either ,"] > 0
        point_is_in_doubt = self.votes["either ."] > 0 and not self.point_is_usual
        return (comma_is_in_doubt or point_is_in_doubt) and self._has_no_mark()

    def borrow(self, others: Iterable[Self]) -> None:
        """Takes the mark that other columns agree on, if this one's own cells show none."""
        if not self._has_no_mark():
            return
        trusted = [other for other in others if not self._points_outweigh_commas_of(other)]
        marks = {other.shown_mark for other in trusted} - {None}
        if len(marks) == 1:
            self.decimal = marks.pop()

    def _points_outweigh_commas_of(self, other: Self) -> bool:
        """Where points are usual, one mistyped 1,5 must not make thousands of every 1.234."""
        points = self.votes["."] + self.votes["either ."]
        commas = other.votes[","]
        if not self.point_is_usual or not commas:
            return False
        return prevailing({".": points, ",": commas}) == "."

    def _has_no_mark(self) -> bool:
        return not (self.decimal or self.votes["."] or self.votes[","])

    def settle(self) -> str | None:
        """Fixes the decimal mark, or raises `Ambiguous`. Gives what was assumed, if anything."""
        self.decimal = self.decimal or self.shown_mark
        doubt = self._doubt() if self.decimal is None else None
        if doubt:
            raise Ambiguous(
                f"The column {self.name!r} holds {doubt}. "
                'Say which mark is the decimal one with `decimal=","` or `decimal="."`.'
            )
        if self.decimal is None and self.votes["either ."]:
            self.decimal = "."
        return self._assumption()

    def _doubt(self) -> str | None:
        """In words, the cells that have two readings while no mark is known."""
        examples = self._examples
        if self.votes[","]:
            return f"both {examples['.']!r} and {examples[',']!r}"
        if self.votes["either ,"]:
            return f"{examples['either ,']!r}, with a decimal comma or a thousands separator"
        # Whoever wrote every fraction with three decimals would have written 442 as 442.000.
        may_be_thousands = self.has_dotted_dates or self.votes["whole"]
        if self.votes["either ."] and not self.point_is_usual and may_be_thousands:
            return f"{examples['either .']!r}, with a decimal point or a thousands separator"
        return None

    def _assumption(self) -> str | None:
        """Words for the user, with a cell that shows the marks at work."""
        example = self._surprising_cell()
        if example is None:
            return None
        value = parse_numbers(self.in_plain_notation(pa.array([example]))).values[0]
        mark = "comma" if self.decimal == "," else "point"
        number = np.format_float_positional(value, trim="-")
        return f"{self.name} has a decimal {mark}, so {example} is {number}"

    def _surprising_cell(self) -> str | None:
        """None if every cell is read as anyone would expect."""
        if self.decimal == ",":
            kinds = ["ledger", ",", "either ,", "either ."]
        else:
            kinds = ["ledger", "grouped", "either ,"]
        if not self.point_is_usual and not self.votes["."]:
            kinds.append("either .")
        kinds.append("spaced")
        for kind in kinds:
            if kind in self._examples:
                return self._examples[kind]
        return None

    def read(self, column: ArrowColumn) -> Numbers:
        texts = plain(column)
        if not is_text(texts.type):
            return parse_numbers(column)
        may_doubt_points = self.decimal is None and not self.point_is_usual
        if self.decimal != "," and not may_doubt_points:
            floats = cast_or_none(texts, pa.float64())
            if floats is not None:
                return parse_numbers(floats)
        if self.decimal is None:
            self.see(texts)
            self.settle()
        return parse_numbers(self.in_plain_notation(texts))

    def in_plain_notation(self, texts: ArrowColumn) -> ArrowColumn:
        """The texts with a decimal point, no thousands marks, and any minus sign in front."""
        if matches(texts, LEDGER_NEGATIVE).any():
            texts = _signed(texts)
        for marks in self._thousands_marks():
            texts = _ungrouped(texts, marks)
        if self.decimal == ",":
            # A point that is left has no agreed meaning here, so the cell must not be a number.
            texts = pc.replace_substring(texts, ".", "?")
            texts = pc.replace_substring(texts, ",", ".")
        return texts

    def _thousands_marks(self) -> list[str]:
        """Each set of marks that may stand between thousands, as the inside of a regex's [...]."""
        if self.thousands and self.thousands.isspace():
            return [_SPACES]
        if self.thousands:
            return [re.escape(self.thousands)]
        if self.decimal in _OTHER:
            return [_OTHER[self.decimal], _SPACERS]
        return [_SPACERS]


def _ungrouped(texts: ArrowColumn, marks: str) -> ArrowColumn:
    """Takes the marks out of those cells in which they stand where thousands marks would."""
    pattern = rf"{_SIGN}(?:{_grouped(marks)})(?:[^\d{marks}][^{marks}]*)?\s*$"
    is_grouped = matches(texts, pattern)
    if not is_grouped.any():
        return texts
    bare = pc.replace_substring_regex(texts, f"[{marks}]", "")
    return pc.if_else(is_grouped, bare, texts)
