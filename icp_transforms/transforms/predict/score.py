"""The step of `PredictIntervals`. It scores a single row at once, so that a stream has no delay."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from math import inf
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import TaggedOutput
from cachetools import LRUCache

from icp_transforms.core.score.calibrator import scorer_of
from icp_transforms.core.score.intervals import flags_of
from icp_transforms.core.score.row_inputs import hints_in, read_inputs, unseen_reason
from icp_transforms.core.score.row_scoring import RowScorer
from icp_transforms.core.score.scoring import Scorer
from icp_transforms.errors import IcpError
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.options.intervals import IntervalOptions
from icp_transforms.transforms.common.calibrator_source import (
    CalibratorSource,
    SideInput,
    calibrator_for,
)
from icp_transforms.transforms.common.counters import increase
from icp_transforms.transforms.common.elements import (
    Fields,
    Unpaired,
    fields_of,
    in_kind_of,
    paired,
)
from icp_transforms.transforms.common.outputs import REJECTED
from icp_transforms.values.columns import overwrite_reason
from icp_transforms.values.rows import Rejected, RowCheck, key_in, null_key_reason, number_in

_LOG = logging.getLogger(__name__)
_CACHED_SCORERS = 4  # Neighbouring windows, each with its own calibrator, arrive interleaved.
_RANGE_CHECK_ROWS = 10_000  # after which the count starts anew, so that old rows hide no change
_NO_CALIBRATOR = "there is no calibrator for this row's window"


class ScoreSettings(NamedTuple):
    """
    Attributes:
        options: Which intervals and columns the rows get.
        prediction: The field that holds the model's prediction.
        prefix: Put before each added name.
        is_fixed: The calibrator never changes, so it is looked up only once.
        warns_of_infinite: Whether to log that a calibrator gives infinite intervals.
        warns_of_range: Whether to log that many predictions are outside the calibration range.
    """

    options: IntervalOptions
    prediction: str
    prefix: str
    is_fixed: bool
    warns_of_infinite: bool
    warns_of_range: bool


def score_elements(source: CalibratorSource, settings: ScoreSettings) -> "_ScoreFn":
    """The DoFn. Its class's name is in its step's label, so that must not change."""
    return _ScoreFn(source, settings)


class _ScoreFn(beam.DoFn):
    """Gives each element with its interval, in the kind that it came in, or "rejected".

    A dict takes about a microsecond, so its path reads plain attributes and makes few calls.
    """

    def __init__(self, source: CalibratorSource, settings: ScoreSettings) -> None:
        self._source = source
        self._settings = settings
        self._prediction = settings.prediction
        self._prefix = settings.prefix
        self._added_names = [settings.prefix + name for name in settings.options.columns()]
        self._added_count = len(self._added_names)

    def setup(self) -> None:
        self._scorers: LRUCache[str, tuple[Scorer, RowScorer]] = LRUCache(_CACHED_SCORERS)
        self._calibrator: Calibrator | None = None
        self._is_settled = False  # The calibrator is known, and will not change.
        self._since_range_check: Counter[str] = Counter()
        self._warned_of_range: set[str] = set()

    def start_bundle(self) -> None:
        # A Beam counter costs more than scoring a row does, so counts are reported per bundle.
        self._scored = 0
        self._counts: Counter[str] = Counter()

    def process(self, element: Any, side_input: SideInput) -> Iterable[Any]:
        if not self._is_settled:
            calibrator = calibrator_for(element, self._source, side_input)
            if calibrator is None:
                return [self._reject(row, _NO_CALIBRATOR) for row in _rows_of(element)]
            if calibrator is not self._calibrator:
                self._adopt(calibrator)
        if type(element) is not dict:
            return self._score_other(element)
        scored = self._score_fields(element, kept=element)
        if type(scored) is dict:
            return [scored]
        return [self._reject(element, str(scored))]

    def finish_bundle(self) -> None:
        self._counts["scored_rows"] += self._scored
        for name, count in self._counts.items():
            increase(name, count)
        if self._scored and self._settings.warns_of_range:
            self._warn_of_range()

    def _adopt(self, calibrator: Calibrator) -> None:
        """Scores with this one from now on."""
        if calibrator.id not in self._scorers:
            scorer = scorer_of(calibrator, self._settings.options)
            self._scorers[calibrator.id] = scorer, RowScorer(scorer)
            warning = self._settings.warns_of_infinite and scorer.infinite_warning()
            if warning:
                _LOG.warning("Calibrator %s: %s", calibrator.id, warning)
        self._calibrator = calibrator
        self._scorer, self._row_scorer = self._scorers[calibrator.id]
        self._has_hints = bool(self._scorer.number_columns or calibrator.series_columns)
        self._group_by = calibrator.group_by
        self._is_settled = self._settings.is_fixed

    def _warn_of_range(self) -> None:
        """Once for a calibrator, on the rows of the last few bundles, which may be tiny."""
        self._since_range_check.update(self._counts)
        outside = self._since_range_check["out_of_range_rows"]
        scored = self._since_range_check["scored_rows"]
        calibrator_id = self._scorer.calibrator_id
        is_new = calibrator_id not in self._warned_of_range
        if is_new and self._scorer.many_out_of_range(outside, scored):
            self._warned_of_range.add(calibrator_id)
            note = self._scorer.out_of_range_note(outside, scored)
            _LOG.warning("Calibrator %s: %s", calibrator_id, note)
        if scored >= _RANGE_CHECK_ROWS:
            self._since_range_check.clear()

    def _score_other(self, element: object) -> Iterator[object]:
        unpaired = Unpaired.of(element)
        key, value = unpaired
        table = unpaired.table
        if table is None:
            yield self._score_row(element, unpaired)
            return
        scored, rejected = self._score_table(table)
        parts = scored.to_batches() if isinstance(value, pa.RecordBatch) else [scored]
        for part in parts:
            yield paired(key, part)
        for row, reason in rejected:
            yield self._reject(paired(key, row), reason)

    def _score_row(self, element: object, unpaired: Unpaired) -> object:
        key, row = unpaired
        try:
            fields = fields_of(element)
            # A key lends its fields to the scoring, and stays apart in the output.
            scored = self._score_fields(fields, kept=fields_of(row) if key else fields)
        except IcpError as error:
            return self._reject(element, str(error))
        if isinstance(scored, str):
            return self._reject(element, scored)
        return paired(key, in_kind_of(row, scored))

    def _score_fields(self, fields: Fields, kept: Fields) -> dict[str, Any] | str:
        """The fields in `kept` with the added ones, or the reason why the row is rejected."""
        prediction: Any = fields.get(self._prediction)
        if type(prediction) is not float or not -inf < prediction < inf:
            prediction = number_in(fields, self._prediction)
            if isinstance(prediction, str):
                return prediction
        group = None
        if self._group_by:
            group = key_in(fields, self._group_by)
            if group is None:
                return null_key_reason(self._group_by)
        numbers = None
        if self._has_hints:
            scorer = self._scorer
            numbers = hints_in(fields, scorer.number_columns, scorer.content, prediction)
        if isinstance(numbers, str):
            return numbers
        scored = self._row_scorer.score(prediction, group, numbers)
        if scored is None:
            return unseen_reason(group)

        added, flags = scored
        if self._prefix:
            added = {self._prefix + name: value for name, value in added.items()}
        row = {**kept, **added}
        if len(row) != len(kept) + self._added_count:
            # One odd message must not stop a stream, so this rejects where a table raises.
            return str(overwrite_reason(list(kept), self._added_names))
        self._scored += 1
        for flag in flags:
            self._counts[f"{flag}_rows"] += 1
        return row

    def _score_table(self, table: pa.Table) -> tuple[pa.Table, list[Rejected]]:
        """The usable rows with the added columns, and the others."""
        clash = overwrite_reason(table.column_names, self._added_names)
        if clash:
            raise IcpError(clash)
        check = RowCheck(table)
        inputs = read_inputs(check, self._scorer, self._prediction)
        if check.reasons:
            usable = check.usable()
            table = table.filter(usable)
            inputs = inputs.take(usable)

        intervals = self._scorer.score(*inputs)
        self._scored += table.num_rows
        for flag, is_flagged in flags_of(intervals).items():
            self._counts[f"{flag}_rows"] += int(np.count_nonzero(is_flagged))
        added = intervals.to_arrow()
        for name in self._settings.options.columns():
            table = table.append_column(self._prefix + name, added[name])
        return table, check.rejected()

    def _reject(self, row: object, reason: str) -> TaggedOutput:
        self._counts["rejected_rows"] += 1
        return TaggedOutput(REJECTED, Rejected(row, reason))


def _rows_of(element: object) -> list[object]:
    """A table's rows as dicts, each with any key of the table's. Any other element is one row."""
    unpaired = Unpaired.of(element)
    table = unpaired.table
    if table is None:
        return [element]
    return [paired(unpaired.key, row) for row in table.to_pylist()]
