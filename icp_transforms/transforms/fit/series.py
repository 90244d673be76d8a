"""Moves buckets of whole series between the steps of `core.fit.series`."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsSingleton

from icp_transforms.core.fit import planning, series
from icp_transforms.core.fit.keyed_pairs import KeyedPairs
from icp_transforms.core.fitted.scores import Score
from icp_transforms.core.fitted.series import SeriesUnits
from icp_transforms.io.scratch import Scratch
from icp_transforms.options.fit import FitOptions
from icp_transforms.transforms.common.outputs import with_outputs
from icp_transforms.transforms.fit.ranges import Collect, map_pairs
from icp_transforms.transforms.fit.waiting import (
    Waiting,
    put_away,
    put_each_away,
    take_back,
    waiting_in,
)


class PutSeriesInUnits(beam.PTransform):
    """From `KeyedPairs` to the same in units.

    The result's `.units` has each window's series, as a `Waiting` value. They and the rows wait in
    the `spill` folder, if there is one.
    """

    def __init__(self, options: FitOptions, score: Score, spill: Scratch | None) -> None:
        super().__init__()
        self._options = options
        self._score = score
        self._spill = spill

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        options = self._options
        score = self._score
        spill = self._spill
        bucket_count = AsSingleton(
            batches
            | "CountRows" >> beam.Map(lambda batch: batch.rows.size)
            | "CountBuckets" >> Collect(_bucket_count)
        )
        split = beam.FlatMap(_split, bucket_count, spill)
        dealt = (
            waiting_in(spill, batches)
            | "Split" >> split.with_output_types(tuple[int, Any])
            | "GatherSeries" >> beam.GroupByKey()
            | "Deal" >> map_pairs(_deal, options, spill, gives=Any)
        )
        units = (
            dealt
            | "Measure" >> beam.Map(_measure, options, score, spill).with_output_types(Any)
            | "FitUnits" >> Collect(partial(_fit_units, score=score))
        )
        convert = beam.Map(_in_units, AsSingleton(units), score).with_output_types(Any)
        waiting_units = waiting_in(spill, units, "WaitForLevels")
        return with_outputs(dealt | "InUnits" >> convert, units=waiting_units)


def _bucket_count(batch_sizes: Iterable[int]) -> int:
    return math.ceil(sum(batch_sizes) / planning.ROWS_PER_RANGE)


def _split(
    batch: Waiting[KeyedPairs], bucket_count: int, spill: Scratch | None
) -> Iterable[tuple[int, Any]]:
    return put_each_away(series.split_into_buckets(take_back(batch), bucket_count), spill)


def _deal(
    _: int, pieces: Iterable[Waiting[KeyedPairs]], options: FitOptions, spill: Scratch | None
) -> Waiting[KeyedPairs]:
    bucket = KeyedPairs.join(take_back(piece) for piece in pieces)
    return put_away(series.deal(bucket, options.seed), spill)


def _measure(
    bucket: Waiting[KeyedPairs], options: FitOptions, score: Score, spill: Scratch | None
) -> Waiting[series.Measures]:
    return put_away(series.measure_dealt(take_back(bucket).rows, options, score), spill)


def _fit_units(buckets: Iterable[Waiting[series.Measures]], score: Score) -> SeriesUnits:
    return series.fit_units((take_back(measures) for measures in buckets), score)


def _in_units(waiting: Waiting[KeyedPairs], units: SeriesUnits, score: Score) -> KeyedPairs:
    bucket = take_back(waiting)
    return bucket._replace(rows=series.in_units(bucket.rows, units, score))
