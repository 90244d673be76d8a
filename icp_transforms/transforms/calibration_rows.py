"""Gathers calibration elements of any kind into large NumPy batches, one for each group."""

from collections import defaultdict
from collections.abc import Iterator

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.metrics import Metrics
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.windowed_value import WindowedValue

from icp_transforms.core.pairs import Pairs, concatenate
from icp_transforms.transforms.elements import fields_of
from icp_transforms.transforms.outputs import NAMESPACE
from icp_transforms.values.keys import check_group_count, rows_by_code
from icp_transforms.values.rows import Rejected, RowCheck, key_in, null_key_reason, number_in

# The key of all rows together. No real key is empty.
POOLED = ""
REJECTED = "rejected"
_BATCH_ROWS = 1_000_000


class BatchCalibrationRows(beam.DoFn):
    """Gives each group with its `Pairs`. With groups, each row also goes to the pooled group."""

    def __init__(self, prediction: str, label: str, group_by: tuple[str, ...]) -> None:
        self._numbers = (prediction, label)
        self._group_by = group_by
        self._used = Metrics.counter(NAMESPACE, "calibration_rows")
        self._rejected = Metrics.counter(NAMESPACE, "rejected_rows")

    def start_bundle(self) -> None:
        self._clear()

    def process(
        self, element: object, window: BoundedWindow = beam.DoFn.WindowParam
    ) -> Iterator[object]:
        if isinstance(element, pa.RecordBatch):
            element = pa.Table.from_batches([element])
        add = self._add_table if isinstance(element, pa.Table) else self._add_row
        for rejected in add(element, window):
            self._rejected.inc()
            yield beam.pvalue.TaggedOutput(REJECTED, rejected)
        if self._held >= _BATCH_ROWS:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        for place, pairs in self._pairs.items():
            self._batches[place].append(Pairs(*np.array(pairs).T))
        batches = self._batches
        self._used.inc(self._held)
        self._clear()
        check_group_count(len({key for _, key in batches} - {POOLED}))
        for (window, key), pieces in batches.items():
            yield WindowedValue((key, concatenate(pieces)), window.max_timestamp(), [window])

    def _clear(self) -> None:
        self._batches: dict[tuple[BoundedWindow, str], list[Pairs]] = defaultdict(list)
        self._pairs: dict[tuple[BoundedWindow, str], list[list[float | str]]] = defaultdict(list)
        self._held = 0

    def _add_table(self, table: pa.Table, window: BoundedWindow) -> list[Rejected]:
        if table.num_rows == 0:
            return []
        check = RowCheck(table)
        pairs = Pairs(check.numbers(self._numbers[0]), check.numbers(self._numbers[1]))
        codes, keys = check.keys(self._group_by) if self._group_by else (np.empty(0, int), [])
        if check.reasons:
            pairs, codes = pairs.take(check.usable()), codes[check.usable()] if keys else codes[:0]
        if pairs.size:
            self._held += pairs.size
            self._batches[window, POOLED].append(pairs)
        for code, positions in rows_by_code(codes):
            self._batches[window, keys[code]].append(pairs.take(positions))
        return check.rejected()

    def _add_row(self, element: object, window: BoundedWindow) -> list[Rejected]:
        fields = fields_of(element)
        pair = [number_in(fields, name) for name in self._numbers]
        for number in pair:
            if isinstance(number, str):
                return [Rejected(element, number)]
        if self._group_by:
            key = key_in(fields, self._group_by)
            if key is None:
                return [Rejected(element, null_key_reason(self._group_by))]
            self._pairs[window, key].append(pair)
        self._pairs[window, POOLED].append(pair)
        self._held += 1
        return []
