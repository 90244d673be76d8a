"""Finds the rows of totals that reports and spreadsheets put among the data.

Here `numbers` are the columns that the job computes with, by name, as floats. NaN is a gap.
"""

import math
import re
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from icp_transforms.values import arrays
from icp_transforms.values.columns import loosely

REASON = "the row holds totals"
_WORDS = (
    r"(?i)(^|\s)((sub|grand)[ -]?)?(totals?|totale?s|totale|totaal|totalt|sum|summe|suma|somme|soma"
    r"|gesamt\w*|\w*ergebnis|insgesamt|razem|celkem|toplam|итого|всего|合計|合计|总计|小计|합계"
    r"|all|overall|average|avg|mean|mittelwert|moyenne|promedio)(\s|:|$)"
)
# What pivot tables put beside those words, as in "Total Result" and "Total général".
_FILLERS = r"results?|g[eé]n[eé]ra+le?|geral|complessivo|of|for"
# Each of these limits trades totals that are missed against true rows that are rejected.
_LONGEST_CAPTION = 40  # letters. A longer cell is prose.
_FOOTER_ROWS = 5  # at a file's end, which may be totals and notes
_FEWEST_TERMS = 3  # of a total without the word
_FEWEST_EXACT_TERMS = 6  # of one that nothing but its sums gives away
_FEWEST_ROWS_TO_DWARF = 100  # which a total must outweigh, where the file's sums are not known
_ROWS_COMPARED = 1000  # to learn how a column's cells look
_ROUNDED = 1e-3  # the relative error of a total whose terms were rounded for show
_EXACT = 1e-9

_Numbers: TypeAlias = Mapping[str, np.ndarray]


class TotalsFinder:
    """Judges the batches of one split, in order. It looks only at a file's first and last batch.

    A word such as Total is not enough, since a shop may be called that. A row also has to add up,
    or to be laid out unlike its neighbours. Without the word it has to do both, or add up exactly.
    So does a row in which the word is only part of a name, such as All Saints.
    """

    def __init__(self, *, starts_file: bool, ends_file: bool) -> None:
        self._next_starts_file = starts_file
        self._knows_sums = starts_file and ends_file  # It has had the numbers of every earlier row.
        self._earlier_sums: dict[str, float] = {}

    def needs_numbers(self, *, ends_file: bool) -> bool:
        """Whether the next batch could hold totals. Without its numbers, the sums are partial."""
        return self._next_starts_file or ends_file

    def find(self, table: pa.Table, numbers: _Numbers, *, ends_file: bool) -> list[int]:
        """The positions of the batch's totals."""
        found = self._totals_in(table, numbers, ends_file) if numbers else []
        self._next_starts_file = False
        if not numbers:
            self._knows_sums = False
        if self._knows_sums and not ends_file:
            self._earlier_sums |= self._sums_so_far(numbers, slice(None))
        return found

    def _totals_in(self, table: pa.Table, numbers: _Numbers, ends_file: bool) -> list[int]:
        edge_rows = {0} if self._next_starts_file else set()
        if ends_file:
            edge_rows.update(range(max(table.num_rows - _FOOTER_ROWS, 0), table.num_rows))
        found = []
        if _any_says_total(table, edge_rows):
            found = self._worded_totals(table, numbers, edge_rows)
        if not found and ends_file and self._ends_in_bare_total(table, numbers):
            return [table.num_rows - 1]
        return found

    def _worded_totals(self, table: pa.Table, numbers: _Numbers, edge_rows: set[int]) -> list[int]:
        has_word = _has_word(table)
        worded_rows = np.flatnonzero(has_word)
        plain_rows = np.flatnonzero(~has_word)
        if len(plain_rows) < 2:
            return []
        overall_sums = self._sums_so_far(numbers, plain_rows)
        # Many rows that say Total and look like the others are a series that is forecast too.
        is_rare = len(worded_rows) <= _FOOTER_ROWS
        is_unlike = _are_unlike(table.drop_columns(list(numbers)), worded_rows, plain_rows)
        section_starts = np.concatenate([[0], worded_rows[:-1] + 1])
        found: list[int] = []
        for index in np.flatnonzero(is_unlike | is_rare):
            row = int(worded_rows[index])
            if not is_unlike[index] and not _has_caption(table, row):
                continue
            section = slice(section_starts[index], row)
            section_sums = {name: _sum(values[section]) for name, values in numbers.items()}
            is_subtotal = _adds_up(numbers, row, section_sums, _ROUNDED)
            is_grand_total = _adds_up(numbers, row, overall_sums, _ROUNDED)
            stands_out = is_unlike[index] and row in edge_rows and (is_rare or found)
            if is_subtotal or is_grand_total or stands_out:
                found.append(row)
        return found

    def _ends_in_bare_total(self, table: pa.Table, numbers: _Numbers) -> bool:
        """Whether the last row holds totals, though no word says so."""
        last = table.num_rows - 1
        if last < _FEWEST_TERMS and not self._earlier_sums:
            return False
        sums = self._sums_so_far(numbers, slice(last))
        if self._knows_sums:
            if not _adds_up(numbers, last, sums, _ROUNDED):
                return False
            terms = min(np.count_nonzero(values[:last]) for values in numbers.values())
            is_beyond_chance = len(numbers) > 1 and terms >= _FEWEST_EXACT_TERMS
            if is_beyond_chance and _adds_up(numbers, last, sums, _EXACT):
                return True
        elif last < _FEWEST_ROWS_TO_DWARF or not _outweighs(numbers, last, sums):
            return False
        other_columns = table.drop_columns(list(numbers))
        return _are_unlike(other_columns, np.array([last]), np.arange(last))[0]

    def _sums_so_far(self, numbers: _Numbers, rows: slice | np.ndarray) -> dict[str, float]:
        """Of the earlier batches, and of these rows of the present one."""
        return {
            name: self._earlier_sums.get(name, 0.0) + _sum(values[rows])
            for name, values in numbers.items()
        }


def _sum(values: np.ndarray) -> float:
    """Of the finite values. It picks those out only if it must."""
    with np.errstate(over="ignore", invalid="ignore"):
        total = float(values.sum())
        if math.isfinite(total):
            return total
        return float(values[np.isfinite(values)].sum())


def _adds_up(numbers: _Numbers, row: int, sums: Mapping[str, float], tolerance: float) -> bool:
    """Whether each number that the row has is its column's sum, and not all of those are zero."""
    given = {name: float(values[row]) for name, values in numbers.items()}
    names = [name for name, value in given.items() if math.isfinite(value)]
    is_close = all(abs(given[name] - sums[name]) <= tolerance * abs(sums[name]) for name in names)
    return is_close and any(sums[name] for name in names)


def _outweighs(numbers: _Numbers, row: int, partial_sums: Mapping[str, float]) -> bool:
    return all(
        0 < abs(partial_sums[name]) <= abs(values[row]) < math.inf
        for name, values in numbers.items()
    )


def _text_columns(table: pa.Table) -> list[pa.ChunkedArray]:
    """Also those whose texts are in a dictionary."""
    return [
        table[position]
        for position, kind in enumerate(table.schema.types)
        if arrays.is_text(getattr(kind, "value_type", kind))
    ]


def _any_says_total(table: pa.Table, rows: set[int]) -> bool:
    """`_has_word` for a few rows. Arrow compiles the pattern slowly, and at each call."""
    for column in _text_columns(table):
        for row in rows:
            cell = column[row].as_py()
            if isinstance(cell, str) and re.search(_WORDS, cell[:_LONGEST_CAPTION]):
                return True
    return False


def _has_caption(table: pa.Table, row: int) -> bool:
    """Whether a cell's word stands alone, or says what was summed: "North total", "All stores"."""
    plural_names = {f"{loosely(name)}s" for name in table.column_names}
    for column in _text_columns(table):
        cell = column[row].as_py()
        if not isinstance(cell, str) or not re.search(_WORDS, cell):
            continue
        rest = re.sub(_WORDS, " ", cell)
        subject = re.sub(rf"\b(?:{_FILLERS})\b", "", rest, flags=re.IGNORECASE).strip(" :")
        names_a_column = {loosely(subject), f"{loosely(subject)}s"} & plural_names
        if not subject or names_a_column or subject in arrays.plain(column).unique().to_pylist():
            return True
    return False


def _has_word(table: pa.Table) -> np.ndarray:
    found = np.zeros(table.num_rows, bool)
    for column in _text_columns(table):
        texts = arrays.plain(column)
        if arrays.is_text(texts.type):  # and not a list of texts
            is_prose = arrays.matches(texts, rf"^.{{{_LONGEST_CAPTION}}}")
            found |= arrays.matches(texts, _WORDS) & ~is_prose
    return found


def _are_unlike(table: pa.Table, rows: np.ndarray, other_rows: np.ndarray) -> np.ndarray:
    """Which rows have a gap where the others have none, or words where they have numbers."""
    is_filled = r"\S"
    is_number = r"^\W*\d"
    found = np.zeros(len(rows), bool)
    for column in table.columns:
        cells = column.take(rows)
        other_cells = column.take(other_rows[-_ROWS_COMPARED:])
        if not other_cells.null_count:
            found |= cells.is_null().to_numpy()
        if not arrays.is_text(column.type):
            continue
        for pattern in (is_filled, is_number):
            if arrays.matches(other_cells, pattern).all():
                found |= ~arrays.matches(cells, pattern)
    return found
