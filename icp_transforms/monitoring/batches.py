"""Read the monitor's columns from a table or from rows, and say which rows are unusable."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from icp_transforms.monitoring.schedule import EARLIEST, LATEST
from icp_transforms.monitoring.served import Served
from icp_transforms.monitoring.settings import MonitorSettings
from icp_transforms.values import numbers
from icp_transforms.values.columns import missing_column
from icp_transforms.values.keys import encode_groups
from icp_transforms.values.times import parse_timestamps

LABEL_ONLY = "label_only"  # marks the copy of an event that brings its late label
SCORED_COLUMNS = ("lower", "upper", "guarantee", "calibrator_id")

Rows: TypeAlias = pa.Table | Sequence[Mapping[str, Any]]


class Batch:
    """`served` holds every row; `reasons` names, by position, those that must be left out."""

    def __init__(self, rows: Rows, settings: MonitorSettings, times: Any = None) -> None:
        self._rows = rows
        self.size = len(rows)
        self.reasons: dict[int, str] = {}
        lower, upper, guarantee, calibrator_id = (settings.prefix + n for n in SCORED_COLUMNS)

        predictions = self._numbers(settings.prediction, self.required(settings.prediction))
        labels = np.full(self.size, np.nan)
        if (column := self._optional(settings.label)) is not None:
            # pandas spells a missing label NaN.
            labels = self._numbers(settings.label, column, numbers.NULL, numbers.NAN)
        if settings.timestamp is not None:
            times = self._times(settings.timestamp, settings.date_order)

        self.id_codes, self.ids = self._codes(calibrator_id)
        self.scored = np.zeros(self.size, bool)
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        if self._optional(lower) is not None and self._optional(upper) is not None:
            self.scored = self._bound(lower, low) | self._bound(upper, high) | (self.id_codes >= 0)
            self.reject(low > high, f"{lower} is above {upper}")
        self.served = Served(
            slices=np.asarray(times, np.int64) // settings.schedule.slice,
            predictions=predictions,
            labels=labels,
            lower=low,
            upper=high,
            marginal=self._is_one_of(guarantee, "marginal", "pooled_marginal"),
            label_only=self._is_one_of(LABEL_ONLY, "true", "True", "TRUE", "1"),
        )

    def reject(self, rows: np.ndarray, reason: str) -> None:
        """Leave out the rows of a mask, or at some positions. A row keeps its first reason."""
        for position in (np.flatnonzero(rows) if rows.dtype == bool else rows).tolist():
            self.reasons.setdefault(position, reason)

    def usable(self) -> np.ndarray:
        usable = np.ones(self.size, bool)
        usable[list(self.reasons)] = False
        return usable

    def required(self, name: str) -> Any:
        column = self._optional(name)
        if column is None and isinstance(self._rows, pa.Table):
            raise missing_column(name, self._rows.column_names, "The table")
        return [None] * self.size if column is None else column

    def _optional(self, name: str) -> Any:
        if isinstance(self._rows, pa.Table):
            return self._rows[name] if name in self._rows.column_names else None
        if any(name in row for row in self._rows):
            return [row.get(name) for row in self._rows]
        return None

    def _numbers(self, name: str, column: Any, *allowed: int) -> np.ndarray:
        values, problems = numbers.parse_numbers(column)
        if problems is not None:
            for code, text in enumerate(numbers.PROBLEMS):
                if code and code not in allowed:
                    self.reject(problems == code, f"{name} {text}")
        return values

    def _bound(self, name: str, bounds: np.ndarray) -> np.ndarray:
        """Fill in the finite bounds, and tell which rows gave one. JSON spells infinity null."""
        values, problems = numbers.parse_numbers(self._optional(name))
        if problems is None:
            bounds[:] = values
            return np.ones(self.size, bool)
        np.copyto(bounds, values, where=problems == 0)
        self.reject(problems == numbers.NOT_A_NUMBER, f"{name} is not a number")
        return (problems == 0) | (problems == numbers.INFINITE)

    def _times(self, name: str, date_order: str | None) -> np.ndarray:
        times, problems = parse_timestamps(self.required(name), date_order)
        if problems is not None:
            self.reject(problems == numbers.NULL, f"{name} is null")
            self.reject(problems != 0, f"{name} is not a time")
        self.reject((times < EARLIEST) | (times > LATEST), f"{name} is out of range")
        return times

    def _codes(self, name: str) -> tuple[np.ndarray, list[str]]:
        column = self._optional(name)
        if column is None:
            return np.full(self.size, -1), []
        if isinstance(column, pa.ChunkedArray) and pa.types.is_dictionary(column.type):
            # Decoding a scored table's few distinct texts for every row would be the slowest step.
            column = column.unify_dictionaries().combine_chunks()
            codes, keys = encode_groups([[*column.dictionary.to_pylist(), None]])
            return codes[column.indices.cast(pa.int64()).fill_null(-1).to_numpy()], keys
        return encode_groups([column])

    def _is_one_of(self, name: str, *texts: str) -> np.ndarray:
        codes, keys = self._codes(name)
        wanted = np.array([*(key in texts for key in keys), False])
        return wanted[codes] if wanted.any() else np.zeros(self.size, bool)


def rows_at(rows: Any, positions: Any) -> list[Any]:
    """Some of the rows as they came; those of a table as dicts."""
    if isinstance(rows, pa.Table):
        return rows.take(np.asarray(positions, np.int64)).to_pylist()
    return [rows[position] for position in positions]
