"""The result of scoring."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from icp_transforms.core.level_table import GUARANTEES
from icp_transforms.options.intervals import IntervalOptions


class Intervals:
    """Calibrated predictions and their closed intervals, as NumPy arrays with one entry a row.

    Attributes:
        calibrated: The calibrated prediction.
        lower, upper: The bounds. With a list of alphas they have one column for each.
        level: The row's level within its group, counted from 0.
        calibrator_id: The id of the calibrator that scored the rows.
    """

    def __init__(
        self, columns: Mapping[str, np.ndarray], options: IntervalOptions, calibrator_id: str
    ) -> None:
        self._columns = columns
        self._options = options
        self.calibrator_id = calibrator_id
        self.calibrated = columns["calibrated"]
        self.level = columns["level"]
        self.lower, self.upper = columns["lower"], columns["upper"]
        if pairs := options.bound_columns():
            self.lower = np.column_stack([columns[lower] for lower, _ in pairs])
            self.upper = np.column_stack([columns[upper] for _, upper in pairs])

    @property
    def guarantee(self) -> np.ndarray:
        """Which promise a row got: "level", "marginal", "pooled" or "pooled_marginal"."""
        return np.array(GUARANTEES, object)[self._columns["guarantee"]]

    @property
    def fallback(self) -> np.ndarray:
        """True where an empty level or an unseen group got a weaker promise than was asked for."""
        asked_for = "marginal" if self._options.method == "marginal" else "level"
        return self._columns["guarantee"] != GUARANTEES.index(asked_for)

    @property
    def infinite(self) -> np.ndarray:
        """True where a bound that was asked for is infinite."""
        bound = self.lower if self._options.side == "lower" else self.upper
        infinite = np.isinf(bound)
        if self._options.clip and self._options.side not in ("lower", "upper"):
            infinite |= np.isinf(self.lower)
        return infinite if infinite.ndim == 1 else infinite.any(axis=1)

    @property
    def mean_lower(self) -> np.ndarray | None:
        """With `mean_range=True`, TICP's self-calibrated mean if the label is `lower`."""
        return self._columns.get("mean_lower")

    @property
    def mean_upper(self) -> np.ndarray | None:
        """With `mean_range=True`, TICP's self-calibrated mean if the label is `upper`."""
        return self._columns.get("mean_upper")

    def to_arrow(self) -> pa.Table:
        """The columns that `PredictIntervals` would add to these rows."""
        flags = {
            "guarantee": (self._columns["guarantee"], list(GUARANTEES)),
            "calibrator_id": (np.zeros(len(self), np.int8), [self.calibrator_id]),
        }
        columns: dict[str, Any] = dict(self._columns)
        for name, (codes, texts) in flags.items():
            columns[name] = pa.DictionaryArray.from_arrays(codes, texts, safe=False)
        return pa.table({name: columns[name] for name in self._options.columns()})

    def __len__(self) -> int:
        return len(self.calibrated)

    def __repr__(self) -> str:
        return f"<Intervals for {len(self):,} rows, by calibrator {self.calibrator_id}>"
