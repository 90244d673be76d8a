"""`FitCalibrator`: sends large groups to be fitted in ranges, and fits small ones whole.

Fitted groups travel as Arrow tables: pickling their many small arrays would be slow.
"""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsIter, AsSingleton

from icp_transforms.core.fit import fitting, planning
from icp_transforms.core.fit import series as series_fit
from icp_transforms.core.fit.harm import harm_note
from icp_transforms.core.fit.keyed_pairs import POOLED, KeyedPairs
from icp_transforms.core.fit.pairs import Pairs
from icp_transforms.core.fitted.calibrator_file import Content, from_table, to_table
from icp_transforms.core.fitted.levels import Levels
from icp_transforms.core.fitted.scores import Score, score_for
from icp_transforms.core.fitted.series import SeriesUnits
from icp_transforms.core.score.calibrator import content_of
from icp_transforms.core.score.small_levels import infinite_note_of_fit
from icp_transforms.errors import IcpError
from icp_transforms.io.scratch import Scratch
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.options.columns import LabelColumn
from icp_transforms.options.fit import FitArguments, FitOptions
from icp_transforms.transforms.common.outputs import REJECTED, with_outputs
from icp_transforms.transforms.common.spilling import Spilled
from icp_transforms.transforms.fit.calibration_rows import BatchCalibrationRows
from icp_transforms.transforms.fit.ranges import ByGroup, Collect, FitInRanges, map_pairs
from icp_transforms.transforms.fit.series import PutSeriesInUnits
from icp_transforms.transforms.fit.waiting import Waiting, put_each_away, take_back, waiting_in
from icp_transforms.values.keys import check_group_count, rows_by_code
from icp_transforms.values.rows import Rejected

_LARGE = 0  # the bucket of the groups that are fitted in ranges
_ROWS_A_GROUP_COSTS = 1_000  # in time, over and above its own
_LOG = logging.getLogger(__name__)

# Of a calibrator: some fitted groups, or the series.
_Part: TypeAlias = pa.Table | SeriesUnits | Spilled


class Fitted(NamedTuple):
    calibrator_file: bytes  # A runner would encode a `Calibrator` once more, to learn its size.
    harm: str | None  # what it makes worse, which its file does not record


class FitCalibrator(beam.PTransform):
    """Fits a `Calibrator` on a PCollection of labelled predictions, one for each window.

    The result equals `Calibrator.fit` on the same rows, however they are sharded and ordered, and
    no step holds more than a range of them or one series, or in a stream a window. Pass it to
    `PredictIntervals` or `MonitorCoverage`. Unusable rows are in its `.rejected` PCollection, each
    with the reason.

    Args:
        prediction: The field that holds the model's prediction.
        label: The field that holds the true outcome.
        positive: For two classes such as "yes" and "no", the label that counts as 1.
        group_by: A field or several, for one calibrator a key. A keyed pair's key is "key".
        scale: The field that holds each row's difficulty. A row is rejected unless it is above 0.
        band: The two fields that hold each row's low and high quantile.
        series: A field or several that name a row's series. Each is put in its own units.
        alpha: As in `Calibrator.fit`.
        min_level_size: As in `Calibrator.fit`.
        seed: As in `Calibrator.fit`.
        center: As in `Calibrator.fit`.
        fit_fraction: As in `Calibrator.fit`.
        max_bytes: As in `Calibrator.fit`.

    Examples:
        >>> rows = [{"prediction": i, "label": 2 * i} for i in range(500)]
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     fitted = pipeline | beam.Create(rows) | FitCalibrator(center="smooth")
        ...     _ = fitted | beam.Map(lambda each: print(each.predict([100]).calibrated))
        [200.]
    """

    def __init__(
        self,
        *,
        prediction: str = "prediction",
        label: str = "label",
        positive: str | float | None = None,
        group_by: str | Sequence[str] | None = None,
        alpha: float = 0.1,
        min_level_size: int | str = "auto",
        seed: int = 0,
        center: str = "step",
        fit_fraction: float | None = None,
        max_bytes: int = 32_000_000,
        scale: str | None = None,
        band: tuple[str, str] | None = None,
        series: str | Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        arguments = FitArguments.pick(locals())
        self._options = FitOptions.pick(arguments)
        self._group_by = arguments.group_by
        self._prediction = prediction
        self._label = LabelColumn.pick(arguments)
        self._score = score_for(arguments.scale, arguments.band, arguments.series)
        self._spill: Scratch | None = None

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        has_one_window = isinstance(elements.windowing.windowfn, beam.window.GlobalWindows)
        if has_one_window and not elements.is_bounded:
            raise IcpError("FitCalibrator needs an end to its input: apply WindowInto first.")
        batch = BatchCalibrationRows(self._prediction, self._label, self._group_by, self._score)
        outputs = elements | "Batch" >> beam.ParDo(batch).with_outputs(REJECTED, main="batches")
        batches = outputs.batches
        batches.element_type = Any
        rejected = outputs[REJECTED]
        rejected.element_type = Rejected

        if elements.is_bounded:
            groups = self._fit_bounded(batches)
        else:
            groups = self._fit_each_window(batches)
        calibrators = groups | "Finish" >> self._finish()
        if has_one_window:
            done = calibrators | "Done" >> beam.Map(lambda _: True)
            check = beam.Map(_require_rows, AsIter(done), AsIter(rejected))
            elements.pipeline | "Once" >> beam.Impulse() | "RequireRows" >> check
        return with_outputs(calibrators, rejected=rejected)

    def _finish(self) -> beam.PTransform:
        finish = beam.Map(_calibrator, self._options, self._group_by, self._score)
        return finish.with_output_types(Calibrator)

    def _fit_each_window(self, batches: beam.PCollection) -> beam.PCollection:
        """On one worker. The fit in ranges needs side inputs, which Flink cannot checkpoint."""
        return (
            batches
            | "OneKey" >> beam.FlatMap(_under_one_key).with_output_types(ByGroup)
            | "GatherWindow" >> beam.GroupByKey()
            | "FitWindow" >> map_pairs(_fit_window, self._options, self._score, gives=Any)
        )

    def _fit_bounded(self, batches: beam.PCollection) -> beam.PCollection:
        """Gives one element for each window: a list of its parts."""
        if not self._score.series:
            return self._fit_groups(batches) | "CollectGroups" >> Collect(list)
        in_units = batches | PutSeriesInUnits(self._options, self._score, self._spill)
        parts = (self._fit_groups(in_units), in_units.units) | "WithSeries" >> beam.Flatten()
        return parts | "CollectGroups" >> Collect(list)

    def _fit_groups(self, batches: beam.PCollection) -> beam.PCollection:
        """Gives tables of fitted groups."""
        options = self._options
        score = self._score
        spill = self._spill
        if not self._group_by:
            pooled = batches | "Pool" >> beam.Map(_pooled).with_output_types(ByGroup)
            return pooled | FitInRanges(options, score, budget=None, spill=spill)
        sizes = (
            batches | "Count" >> beam.Map(lambda batch: batch.sizes()) | "AddUp" >> Collect(_total)
        )
        budget = AsSingleton(sizes | "Budget" >> beam.Map(_budget, options, score))
        buckets = AsSingleton(sizes | "Buckets" >> beam.Map(_buckets).with_output_types(Any))
        waiting = waiting_in(spill, batches)
        split_small = beam.FlatMap(_small_groups, buckets, spill)
        large = (
            waiting
            | "Large" >> beam.FlatMap(_large_groups, buckets).with_output_types(ByGroup)
            | FitInRanges(options, score, budget, spill)
        )
        small = (
            waiting
            | "Small" >> split_small.with_output_types(tuple[int, Any])
            | "GatherBuckets" >> beam.GroupByKey()
            | "FitBuckets" >> map_pairs(_fit_bucket, budget, options, score, gives=Any)
        )
        return (large, small) | beam.Flatten()


class FitForSummary(FitCalibrator):
    """For a job whose summary tells of harm. It gives a `Fitted` in place of each calibrator."""

    def default_label(self) -> str:
        return FitCalibrator.__name__

    def spilling_to(self, scratch: Scratch) -> Self:
        """For the local runner, which would hold the rows in memory between the fit's passes."""
        self._spill = scratch
        return self

    def _finish(self) -> beam.PTransform:
        return beam.Map(_fitted, self._options, self._group_by, self._score).with_output_types(Any)


def _pooled(batch: KeyedPairs) -> ByGroup:
    return POOLED, batch.rows


def _total(counts: Iterable[Counter[str]]) -> Counter[str]:
    total: Counter[str] = Counter()
    for each in counts:
        total.update(each)
        check_group_count(len(total) - 1)  # The pooled group is none of the user's.
    return total


def _budget(sizes: Counter[str], options: FitOptions, score: Score) -> int:
    return planning.group_budget(list(sizes.values()), options, score)


def _buckets(sizes: Counter[str]) -> dict[str, int]:
    """Deals the small groups into buckets of about a range's work each."""
    buckets = {}
    work_dealt = 0
    for key, rows in sorted(sizes.items()):
        if key == POOLED or rows > planning.ROWS_PER_RANGE:
            buckets[key] = _LARGE
        else:
            buckets[key] = _LARGE + 1 + work_dealt // planning.ROWS_PER_RANGE
            work_dealt += rows + _ROWS_A_GROUP_COSTS
    return buckets


def _bucket_of_rows(batch: KeyedPairs, buckets: Mapping[str, int]) -> np.ndarray:
    # A key whose rows were all rejected has no bucket, and no row asks for it.
    bucket_of_key = np.array([buckets.get(key, _LARGE) for key in batch.keys], np.int32)
    return bucket_of_key[batch.codes]


def _large_groups(waiting: Waiting[KeyedPairs], buckets: dict[str, int]) -> Iterator[ByGroup]:
    batch = take_back(waiting)
    yield _pooled(batch)
    in_large_group = _bucket_of_rows(batch, buckets) == _LARGE
    yield from batch.take(np.flatnonzero(in_large_group)).by_key()


def _small_groups(
    waiting: Waiting[KeyedPairs], buckets: dict[str, int], spill: Scratch | None
) -> Iterable[tuple[int, Any]]:
    batch = take_back(waiting)
    pieces = (
        (bucket, batch.take(positions))
        for bucket, positions in rows_by_code(_bucket_of_rows(batch, buckets))
        if bucket != _LARGE
    )
    return put_each_away(pieces, spill)


def _fit_bucket(
    _: int, pieces: Iterable[Waiting[KeyedPairs]], budget: int, options: FitOptions, score: Score
) -> pa.Table:
    rows = KeyedPairs.join(take_back(piece) for piece in pieces)
    return to_table(fitting.fit_groups(rows, options, score, budget))


def _under_one_key(batch: KeyedPairs) -> list[ByGroup]:
    """Each group's (key, rows), under the key "". A savepoint holds these, so their shape stays."""
    groups = batch.by_key() if batch.keys else [_pooled(batch)]
    return [("", group) for group in groups]


def _fit_window(
    _: str, batches: Iterable[tuple[str, Pairs]], options: FitOptions, score: Score
) -> list[_Part]:
    grouped = []
    pooled = []
    for key, pairs in batches:
        if key == POOLED:
            pooled.append(KeyedPairs(pairs, np.empty(0, int), []))
        else:
            grouped.append(KeyedPairs(pairs, np.zeros(pairs.size, int), [key]))
    # A savepoint of release 0.1.0 holds the grouped rows a second time, as pooled ones.
    rows = KeyedPairs.join(grouped or pooled)
    check_group_count(len(rows.keys))
    if not score.series:
        return [to_table(fitting.fit_in_memory(rows, options, score))]
    rows, units = series_fit.put_in_units(rows, options, score)
    return [to_table(fitting.fit_in_memory(rows, options, score)), units]


def _require_rows(_: bytes, done: Iterable[object], rejected: Iterable[Rejected]) -> None:
    """Fails the pipeline if the fit gave nothing, which would otherwise go unnoticed."""
    if any(done):
        return
    first = next(iter(rejected), None)
    cause = f"every row was rejected (one because {first.reason})" if first else "it is empty"
    raise IcpError(f"There are no usable calibration rows in the input: {cause}.")


def _put_together(
    parts: list[_Part], options: FitOptions, group_by: Sequence[str], score: Score
) -> Calibrator:
    units = None
    by_key: dict[str | None, Levels] = {}
    for waiting in parts:
        part = take_back(waiting)
        if isinstance(part, SeriesUnits):
            units = part
        else:
            by_key |= {key or None: levels for key, levels in from_table(part).items()}
    calibrator = Calibrator(Content(by_key, options, tuple(group_by), score, units))
    message = infinite_note_of_fit(content_of(calibrator))
    if message:
        _LOG.warning(message)
    return calibrator


def _fitted(
    parts: list[_Part], options: FitOptions, group_by: Sequence[str], score: Score
) -> Fitted:
    calibrator = _put_together(parts, options, group_by, score)
    return Fitted(calibrator.to_bytes(), harm_note(content_of(calibrator)))


def _calibrator(
    parts: list[_Part], options: FitOptions, group_by: Sequence[str], score: Score
) -> Calibrator:
    calibrator = _put_together(parts, options, group_by, score)
    harm = harm_note(content_of(calibrator))
    if harm:
        _LOG.warning(harm)
    return calibrator
