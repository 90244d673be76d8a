"""Finds the rows of totals that reports and spreadsheets put among the data."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from icp_transforms.values import arrays

REASON = "the row holds totals"
_WORDS = (
    r"(?i)(^|\s)((sub|grand)[ -]?)?(totals?|totale?s|totale|totaal|totalt|sum|summe|suma|somme|soma"
    r"|gesamt\w*|\w*ergebnis|insgesamt|razem|celkem|toplam|итого|всего|合計|合计|总计|小计|합계"
    r"|all|overall|average|avg|mean|mittelwert|moyenne|promedio)(\s|:|$)"
)
_LAST_ROWS = 5
_LEAST_TERMS = 3


class Totals:
    """Judges the batches of one split, in order.

    A word such as Total is not enough, since a shop may be called that. A row also has to add up,
    or to be laid out unlike its neighbours. Without the word it has to do both, or add up exactly.
    """

    def __init__(self, starts_file: bool, ends_file: bool) -> None:
        self._is_first, self._ends_file = starts_file, ends_file
        self._is_whole = starts_file and ends_file
        self._sums: dict[str, float] = {}

    def find(self, table: pa.Table, numbers: Mapping[str, np.ndarray], is_last: bool) -> list[int]:
        """The positions of the totals. `numbers` holds the job's columns, with NaN for gaps."""
        size = table.num_rows
        ends = {0} if self._is_first else set()
        if is_last and self._ends_file:
            ends.update(range(max(size - _LAST_ROWS, 0), size))
        found = self._among(table, numbers, sorted(ends), is_last) if ends and numbers else []
        self._is_first = False
        for name, values in numbers.items() if self._is_whole and not is_last else ():
            self._sums[name] = self._sums.get(name, 0.0) + _sum(values)
        return found

    def _among(
        self, table: pa.Table, numbers: Mapping[str, np.ndarray], ends: list[int], is_last: bool
    ) -> list[int]:
        if not _has_word(table.take(ends)).any():
            last = table.num_rows - 1
            return (
                [last] if is_last and last in ends and self._is_bare_total(table, numbers) else []
            )
        worded = _has_word(table)
        plain, found, start = np.flatnonzero(~worded), [], 0
        if not len(plain):
            return []
        overall = {n: self._sums.get(n, 0.0) + _sum(values[plain]) for n, values in numbers.items()}
        is_rare = worded.sum() <= _LAST_ROWS
        for row in np.flatnonzero(worded).tolist():
            section = {name: _sum(values[start:row]) for name, values in numbers.items()}
            adds_up = any(_adds_up(numbers, row, sums, 1e-3) for sums in (section, overall))
            is_odd = (is_rare or bool(found)) and row in ends and _is_unlike(table, row, plain)
            if is_odd or (
                adds_up and (len(plain) > 1 and (row - start > 1 or row in ends or found))
            ):
                found.append(row)
            start = row + 1
        return found

    def _is_bare_total(self, table: pa.Table, numbers: Mapping[str, np.ndarray]) -> bool:
        last = table.num_rows - 1
        if last < _LEAST_TERMS and not self._sums:
            return False
        sums = {n: self._sums.get(n, 0.0) + _sum(values[:last]) for n, values in numbers.items()}
        if self._is_whole:
            if not _adds_up(numbers, last, sums, 1e-3):
                return False
            terms = min(np.count_nonzero(values[:last]) for values in numbers.values())
            if len(numbers) > 1 and terms > _LAST_ROWS and _adds_up(numbers, last, sums, 1e-9):
                return True
        # This split has only a part of the file's sums.
        elif last < 100 or not all(abs(v[last]) >= abs(sums[n]) > 0 for n, v in numbers.items()):
            return False
        return _is_unlike(table, last, np.arange(last))


def _sum(values: np.ndarray) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        total = values.sum()
        return float(total if np.isfinite(total) else values[np.isfinite(values)].sum())


def _adds_up(
    numbers: Mapping[str, np.ndarray], row: int, sums: Mapping[str, float], tolerance: float
) -> bool:
    given = {name: float(values[row]) for name, values in numbers.items()}
    pairs = [(value, sums[name]) for name, value in given.items() if np.isfinite(value)]
    is_close = all(abs(value - total) <= tolerance * abs(total) for value, total in pairs)
    return is_close and any(total for _, total in pairs)


def _has_word(table: pa.Table) -> np.ndarray:
    found = np.zeros(table.num_rows, bool)
    for column in table.columns:
        if arrays.is_text(getattr(column.type, "value_type", column.type)):
            texts = arrays.plain(column)
            if arrays.is_text(texts.type):
                found |= arrays.matches(texts, _WORDS) & ~arrays.matches(texts, r"^.{40}")
    return found


def _is_unlike(table: pa.Table, row: int, others: np.ndarray) -> bool:
    """Whether the row has a gap or words where every other row has a value or a number."""
    rest = table.take(others[-1000:])
    for column, own in zip(rest.columns, table.slice(row, 1).columns, strict=True):
        is_text = arrays.is_text(column.type)
        if own[0].as_py() in (None, "") and not column.null_count:
            if not is_text or arrays.matches(column, r"\S").all():
                return True
        elif is_text and arrays.matches(own, r"^\D+$")[0] and arrays.matches(column, r"\d").all():
            return True
    return False
