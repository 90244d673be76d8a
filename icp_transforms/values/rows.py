"""The one check of rows, whether they come from a file, a message, a table or dicts."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from icp_transforms.values.classes import parse_labels
from icp_transforms.values.columns import Column, missing_column
from icp_transforms.values.keys import encode_groups, group_key
from icp_transforms.values.numbers import NULL, PROBLEMS, Numbers, parse_number, parse_numbers
from icp_transforms.values.times import EARLIEST, LATEST, TimeReader

Rows: TypeAlias = pa.Table | Sequence[Mapping[str, Any]]


class Rejected(NamedTuple):
    """An input row that could not be used. A row of an Arrow table is given as a dict."""

    row: Any
    reason: str


class RowCheck:
    """Reads columns as numbers, times or keys, and notes each unusable row with its first reason.

    What it gives has an entry for every row, so take those that are `usable()` at the end.
    """

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.size = len(rows)
        self.reasons: dict[int, str] = {}

    def optional(self, name: str) -> Column | None:
        """The column, or None if no row has it."""
        if isinstance(self.rows, pa.Table):
            return self.rows[name] if name in self.rows.column_names else None
        if any(name in row for row in self.rows):
            return [row.get(name) for row in self.rows]
        return None

    def required(self, name: str) -> Column:
        """A table without the column is an error. Dicts without it count as null."""
        column = self.optional(name)
        if column is None and isinstance(self.rows, pa.Table):
            raise missing_column(name, self.rows.column_names, "The table")
        return [None] * self.size if column is None else column

    def numbers(self, name: str, *allowed: int, column: Column | None = None) -> np.ndarray:
        """As float64, with NaN for every problem. Those that are `allowed` cost no row."""
        if column is None:
            column = self.required(name)
        return self._checked(name, parse_numbers(column), allowed)

    def labels(self, name: str, positive: str | None, *allowed: int) -> np.ndarray:
        """As `numbers`, with the values of `parse_labels`."""
        return self._checked(name, parse_labels(self.required(name), positive), allowed)

    def _checked(self, name: str, numbers: Numbers, allowed: Sequence[int]) -> np.ndarray:
        values, problems = numbers
        if problems is not None:
            for code, text in enumerate(PROBLEMS):
                if code and code not in allowed:
                    self.reject(problems == code, f"{name} {text}")
        return values

    def times(self, name: str, reader: TimeReader | None = None) -> np.ndarray:
        """In microseconds since the epoch. A reader that is kept remembers earlier batches."""
        reader = reader or TimeReader(name=name)
        times, problems = reader.read(self.required(name))
        if problems is not None:
            self.reject(problems == NULL, f"{name} is null")
            self.reject(problems != 0, f"{name} is not a time")
        self.reject((times < EARLIEST) | (times > LATEST), f"{name} is out of range")
        return times

    def keys(self, names: Sequence[str]) -> tuple[np.ndarray, list[str]]:
        """Each row's index into the distinct keys, and those keys."""
        codes, keys = encode_groups([self.required(name) for name in names])
        self.reject(codes < 0, null_key_reason(names))
        return codes, keys

    def reject(self, rows: np.ndarray, reason: str) -> None:
        """Leave out the rows of a mask, or at some positions."""
        positions = np.flatnonzero(rows) if rows.dtype == bool else rows
        for position in positions.tolist():
            self.reasons.setdefault(position, reason)

    def usable(self) -> np.ndarray:
        usable = np.ones(self.size, bool)
        usable[list(self.reasons)] = False
        return usable

    def rejected(self, originals: Sequence[Any] | None = None) -> list[Rejected]:
        """The rows that were left out, in order: as they are, or as in `originals`."""
        positions = sorted(self.reasons)
        if not positions:
            return []
        rows = rows_at(self.rows if originals is None else originals, positions)
        return [Rejected(row, self.reasons[at]) for at, row in zip(positions, rows, strict=True)]


def rows_at(rows: pa.Table | Sequence[Any], positions: Sequence[int]) -> list[Any]:
    """Some of the rows as they came; those of a table as dicts."""
    if isinstance(rows, pa.Table):
        return rows.take(np.asarray(positions, np.int64)).to_pylist()
    return [rows[position] for position in positions]


def number_in(row: Mapping[str, Any], name: str) -> float | str:
    """One row's number, or else the reason to reject the row."""
    number = parse_number(row[name]) if name in row else "is missing"
    return f"{name} {number}" if isinstance(number, str) else number


def key_in(row: Mapping[str, Any], names: Sequence[str]) -> str | None:
    return group_key([row.get(name) for name in names])


def null_key_reason(names: Sequence[str]) -> str:
    return f"{' or '.join(names)} is null"
