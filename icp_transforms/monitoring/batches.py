"""Read the monitor's columns from a table or from rows, and say which rows are unusable."""

import numpy as np
import pyarrow as pa

from icp_transforms.core.guarantees import Guarantee
from icp_transforms.monitoring.served import Served
from icp_transforms.monitoring.settings import MonitorSettings
from icp_transforms.values import numbers
from icp_transforms.values.keys import encode_groups
from icp_transforms.values.rows import RowCheck, Rows

LABEL_ONLY = "label_only"  # marks the copy of an event that brings its late label
SCORED_COLUMNS = ("lower", "upper", "guarantee", "calibrator_id")


class Batch(RowCheck):
    """`served` holds every row; `reasons` names, by position, those that must be left out."""

    def __init__(self, rows: Rows, settings: MonitorSettings, times: np.ndarray | None) -> None:
        super().__init__(rows)
        lower, upper, guarantee, calibrator_id = (settings.prefix + n for n in SCORED_COLUMNS)

        predictions = self.numbers(settings.prediction)
        labels = np.full(self.size, np.nan)
        if (column := self.optional(settings.label)) is not None:
            # pandas spells a missing label NaN.
            labels = self.numbers(settings.label, numbers.NULL, numbers.NAN, column=column)
        if settings.timestamp is not None:
            times = self.times(settings.timestamp, settings.date_order)

        self.id_codes, self.ids = self._codes(calibrator_id)
        scored = np.zeros(self.size, bool)
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        if self.optional(lower) is not None and self.optional(upper) is not None:
            scored = self._bound(lower, low) | self._bound(upper, high) | (self.id_codes >= 0)
            self.reject(low > high, f"{lower} is above {upper}")
        self.served = Served(
            times=np.asarray(times, np.int64),
            predictions=predictions,
            labels=labels,
            lower=low,
            upper=high,
            scored=scored,
            marginal=self._is_one_of(guarantee, *(each for each in Guarantee if each.is_marginal)),
            label_only=self._is_one_of(LABEL_ONLY, "true", "True", "TRUE", "1"),
        )

    def _bound(self, name: str, bounds: np.ndarray) -> np.ndarray:
        """Fill in the finite bounds, and tell which rows gave one. JSON spells infinity null."""
        values, problems = numbers.parse_numbers(self.optional(name))
        if problems is None:
            bounds[:] = values
            return np.ones(self.size, bool)
        np.copyto(bounds, values, where=problems == 0)
        self.reject(problems == numbers.NOT_A_NUMBER, f"{name} is not a number")
        return (problems == 0) | (problems == numbers.INFINITE)

    def _codes(self, name: str) -> tuple[np.ndarray, list[str]]:
        column = self.optional(name)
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
