"""Gathers calibration elements of any kind into large NumPy batches."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from icp_transforms.core.fit.keyed_pairs import POOLED, KeyedPairs
from icp_transforms.core.fit.pairs import Pairs
from icp_transforms.core.fit.series import SERIES
from icp_transforms.core.fitted.scores import NumberColumns, Score
from icp_transforms.core.fitted.series import series_id, series_ids
from icp_transforms.core.labels.keys import id_keys
from icp_transforms.core.score.row_inputs import numbers_in, read_numbers
from icp_transforms.options.columns import LabelColumn
from icp_transforms.transforms.common.batcher import Batcher, ElementBatch
from icp_transforms.transforms.common.counters import increase
from icp_transforms.transforms.common.elements import Fields
from icp_transforms.values.classes import as_outcomes, parse_labels
from icp_transforms.values.keys import check_group_count
from icp_transforms.values.rows import RowCheck, key_in, null_key_reason

_MOST_HELD_ROWS = 1_000_000  # about 20 MB, and several ranges' worth
_NO_CODES = np.empty(0, int)


class BatchCalibrationRows(beam.DoFn):
    """Gives `KeyedPairs`, each from one window."""

    def __init__(
        self, prediction: str, label: LabelColumn, group_by: Sequence[str], score: Score
    ) -> None:
        self._prediction = prediction
        self._label = label.label
        self._positive = label.positive
        self._number_names = (prediction, label.label, *score.columns)
        self._hint_names = (*score.columns, SERIES) if score.series else score.columns
        self._group_by = group_by
        self._score = score

    def start_bundle(self) -> None:
        self._batcher = Batcher(self._hold)
        self._held: dict[BoundedWindow, list[KeyedPairs]] = defaultdict(list)
        self._held_rows = 0

    def process(
        self,
        element: object,
        stamp: Timestamp = beam.DoFn.TimestampParam,
        window: BoundedWindow = beam.DoFn.WindowParam,
    ) -> Iterable[object]:
        return self._batcher.add(element, stamp, window)

    def finish_bundle(self) -> Iterator[object]:
        yield from self._batcher.flush()
        yield from self._release()

    def _hold(self, batch: ElementBatch) -> Iterator[object]:
        check = RowCheck(batch.rows)
        if isinstance(batch.rows, pa.Table):
            usable = self._read_table(check)
        else:
            usable = self._read_rows(batch.rows, check)
        rejected = batch.rejected_by(check)
        increase("rejected_rows", len(rejected))
        yield from batch.set_aside(rejected)

        if usable.rows.size:
            self._held[batch.window].append(usable)
            self._held_rows += usable.rows.size
        if self._held_rows >= _MOST_HELD_ROWS:
            yield from self._release()

    def _release(self) -> Iterator[WindowedValue]:
        increase("calibration_rows", self._held_rows)
        held = self._held
        self._held = defaultdict(list)
        self._held_rows = 0
        for window, pieces in held.items():
            joined = KeyedPairs.join(pieces)
            check_group_count(len(joined.keys))
            yield WindowedValue(joined, window.max_timestamp(), [window])

    def _read_table(self, check: RowCheck) -> KeyedPairs:
        """The usable rows. The others get their reasons in `check`."""
        predictions = check.numbers(self._prediction)
        labels = as_outcomes(check.labels(self._label, self._positive), self._positive)
        numbers = {self._prediction: predictions, self._label: labels}
        numbers |= read_numbers(check, self._score.columns, self._score)
        if self._score.series:
            numbers[SERIES] = series_ids(id_keys(check, self._score.series))
        pairs = self._pairs(numbers)
        if not self._group_by:
            return KeyedPairs(pairs.take(check.usable()) if check.reasons else pairs, _NO_CODES, [])
        codes, keys = check.keys(self._group_by)
        if not check.reasons:
            return KeyedPairs(pairs, codes, keys)
        usable = check.usable()
        return KeyedPairs(pairs.take(usable), codes[usable], keys)

    def _read_rows(self, rows: Sequence[Fields], check: RowCheck) -> KeyedPairs:
        """As `_read_table`. Row by row, a missing field is told from a null one."""
        names = (self._prediction, self._label, *self._hint_names)
        series_columns = self._score.series
        keys: list[str] = []
        values: list[list[float]] = []
        if self._positive:
            rows = self._with_outcomes(rows)
        for position, fields in enumerate(rows):
            numbers = numbers_in(fields, self._number_names, self._score)
            key = key_in(fields, self._group_by) if self._group_by else POOLED
            series = key_in(fields, series_columns) if series_columns else ""
            if isinstance(numbers, str):
                check.reasons[position] = numbers
            elif series is None:
                check.reasons[position] = null_key_reason(series_columns)
            elif key is None:
                check.reasons[position] = null_key_reason(self._group_by)
            else:
                if series:
                    numbers[SERIES] = series_id(series)
                keys.append(key)
                values.append([numbers[name] for name in names])

        columns = np.array(values).reshape(-1, len(names)).T
        pairs = self._pairs(dict(zip(names, columns, strict=True)))
        if not self._group_by:
            return KeyedPairs(pairs, _NO_CODES, [])
        return KeyedPairs(pairs, np.arange(len(keys)), keys)  # `join` merges the repeated keys.

    def _with_outcomes(self, rows: Sequence[Fields]) -> list[Fields]:
        """A label that is missing stays as it is, and so keeps its reason."""
        labels = parse_labels([fields.get(self._label) for fields in rows], self._positive)
        outcomes = as_outcomes(labels.values, self._positive).tolist()
        return [
            fields if math.isnan(outcome) else {**fields, self._label: outcome}
            for fields, outcome in zip(rows, outcomes, strict=True)
        ]

    def _pairs(self, numbers: NumberColumns) -> Pairs:
        hints = {name: numbers[name] for name in self._hint_names}
        return Pairs(numbers[self._prediction], numbers[self._label], None, hints)
