"""The result of scoring."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from icp_transforms.core.score.guarantees import FIXED_GUARANTEES, Guarantee
from icp_transforms.core.score.methods import method_named
from icp_transforms.core.score.sides import SIDES
from icp_transforms.options.intervals import IntervalOptions

if TYPE_CHECKING:  # Neither is a requirement.
    import pandas
    import polars

LABEL_SETS = ("{}", "{0}", "{1}", "{0,1}")


class Intervals:
    """Calibrated predictions and their closed intervals, as NumPy arrays with one entry a row.

    Attributes:
        calibrated: The calibrated prediction.
        lower: The lower bound. With a list of alphas it has one column for each.
        upper: The upper bound, likewise.
        level: The row's level within its group, counted from 0.
        calibrator_id: The id of the calibrator that scored the rows.

    Examples:
        >>> from icp_transforms import Calibrator
        >>> calibrator = Calibrator.fit_split([0], [0], [0] * 19, range(1, 20))
        >>> result = calibrator.predict([0], quantiles=[0.5], threshold=15)
        >>> result.upper.tolist(), result.quantiles.tolist(), result.exceedance.tolist()
        ([18.0], [[10.0]], [0.225])
    """

    _index: "pandas.Index | None" = None  # of the column that was scored

    def __init__(
        self,
        columns: Mapping[str, np.ndarray],
        options: IntervalOptions,
        calibrator_id: str,
        guarantees: Sequence[Guarantee] = FIXED_GUARANTEES,
    ) -> None:
        self._columns = columns
        self._options = options
        # The texts that the codes in the column "guarantee" stand for.
        self._guarantees = [str(guarantee) for guarantee in guarantees]
        self.calibrator_id = calibrator_id
        self.calibrated = columns["calibrated"]
        self.level = columns["level"]
        self.lower = columns["lower"]
        self.upper = columns["upper"]
        if isinstance(options.alpha, tuple):
            names = options.bound_columns()
            self.lower = np.column_stack([columns[lower] for lower, _ in names])
            self.upper = np.column_stack([columns[upper] for _, upper in names])

    @property
    def guarantee(self) -> np.ndarray:
        """Which promise a row got, such as "level", "marginal", "pooled" or "adaptive"."""
        return np.array(self._guarantees, object)[self._columns["guarantee"]]

    @property
    def fallback(self) -> np.ndarray:
        """True where an empty level or an unseen group got a weaker promise than was asked for."""
        asked_for = 0  # the first of the guarantees: the level's own, fixed or adaptive
        if not method_named(self._options.method).per_level:
            asked_for = self._guarantees.index(Guarantee.MARGINAL)
        return self._columns["guarantee"] != asked_for

    @property
    def infinite(self) -> np.ndarray:
        """True where a bound or quantile that was asked for is infinite."""
        side = SIDES[self._options.side]
        # Two bounds are infinite together, unless `clip` has closed one of them.
        is_infinite = np.isinf(self.upper if side.has_upper else self.lower)
        if self._options.clip and side.has_lower:
            is_infinite |= np.isinf(self.lower)
        if is_infinite.ndim == 2:  # a column for each alpha
            is_infinite = is_infinite.any(axis=1)
        quantiles = self.quantiles
        if quantiles is not None:
            is_infinite |= np.isinf(quantiles).any(axis=1)
        return is_infinite

    @property
    def mean_lower(self) -> np.ndarray | None:
        """With `mean_range=True`, TICP's self-calibrated mean if the label is `lower`."""
        return self._columns.get("mean_lower")

    @property
    def mean_upper(self) -> np.ndarray | None:
        """With `mean_range=True`, TICP's self-calibrated mean if the label is `upper`."""
        return self._columns.get("mean_upper")

    @property
    def out_of_range(self) -> np.ndarray:
        """True where a prediction is beyond all those that its group was calibrated on."""
        if "out_of_range" in self._columns:
            return self._columns["out_of_range"]
        return np.zeros(len(self), bool)

    @property
    def quantiles(self) -> np.ndarray | None:
        """With `quantiles`, one column for each."""
        names = self._options.quantile_columns()
        return np.column_stack([self._columns[name] for name in names]) if names else None

    @property
    def exceedance(self) -> np.ndarray | None:
        """With a `threshold`, the probability that the label is above it."""
        return self._columns.get("exceedance")

    @property
    def probability_lower(self) -> np.ndarray | None:
        """With `probability_range=True`, TICP's self-calibrated probability if the label is 0."""
        return self._columns.get("probability_lower")

    @property
    def probability_upper(self) -> np.ndarray | None:
        """With `probability_range=True`, TICP's self-calibrated probability if the label is 1."""
        return self._columns.get("probability_upper")

    @property
    def label_set(self) -> np.ndarray | None:
        """With `label_set=True`, the labels inside the interval: "{0}", "{1}" or "{0,1}"."""
        codes = self._columns.get("label_set")
        return None if codes is None else np.array(LABEL_SETS, object)[codes]

    def to_arrow(self) -> pa.Table:
        """The columns that `PredictIntervals` would add to these rows."""
        columns = {**self._columns, "calibrator_id": np.zeros(len(self), np.int8)}
        for name, texts in self._texts().items():
            columns[name] = pa.DictionaryArray.from_arrays(columns[name], texts, safe=False)
        return pa.table({name: columns[name] for name in self._names()})

    def to_pandas(self) -> "pandas.DataFrame":
        """`to_arrow` as a frame. If a pandas column was scored, the frame has its index."""
        frame = self.to_arrow().to_pandas()
        if self._index is not None:
            frame.index = self._index
        return frame

    def to_polars(self) -> "polars.DataFrame":
        """`to_arrow` as a frame, in the order of the rows that were scored."""
        import polars

        return polars.DataFrame(self.to_arrow())

    def _names(self) -> list[str]:
        """The added columns in order: those that the options ask for, then adaptation's."""
        asked_for = self._options.columns()
        others = (name for name in self._columns if name not in (*asked_for, "out_of_range"))
        return [*asked_for, *others]

    def _texts(self) -> dict[str, list[str]]:
        """For each column of small numbers, the texts that they stand for."""
        texts = {"guarantee": self._guarantees, "calibrator_id": [self.calibrator_id]}
        if "label_set" in self._columns:
            texts["label_set"] = list(LABEL_SETS)
        return texts

    def __len__(self) -> int:
        return len(self.calibrated)

    def __repr__(self) -> str:
        return f"<Intervals for {len(self):,} rows, by calibrator {self.calibrator_id}>"


def with_index_of(predictions: object, intervals: Intervals) -> Intervals:
    """Lets the intervals remember the index of a pandas column."""
    # A list has an `index` too, but no `iloc`.
    if hasattr(predictions, "iloc") and hasattr(predictions, "index"):
        intervals._index = predictions.index
    return intervals


def flags_of(intervals: Intervals) -> dict[str, np.ndarray]:
    """The masks that the transforms count, by name."""
    return {
        "fallback": intervals.fallback,
        "infinite": intervals.infinite,
        "out_of_range": intervals.out_of_range,
    }


def row_of(intervals: Intervals, position: int) -> dict[str, float | int | str]:
    """The fields that `PredictIntervals` would add to one row."""
    row = {name: column.item(position) for name, column in intervals._columns.items()}
    row["calibrator_id"] = 0  # the code of its only text
    for name, texts in intervals._texts().items():
        row[name] = texts[row[name]]
    return {name: row[name] for name in intervals._names()}
