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
from icp_transforms.options.fit import FitOptions
from icp_transforms.transforms.common.outputs import with_outputs
from icp_transforms.transforms.fit.ranges import Collect, map_pairs


class PutSeriesInUnits(beam.PTransform):
    """From `KeyedPairs` to the same in units. The result's `.units` has each window's series."""

    def __init__(self, options: FitOptions, score: Score) -> None:
        super().__init__()
        self._options = options
        self._score = score

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        options = self._options
        score = self._score
        bucket_count = AsSingleton(
            batches
            | "CountRows" >> beam.Map(lambda batch: batch.rows.size)
            | "CountBuckets" >> Collect(_bucket_count)
        )
        split = beam.FlatMap(series.split_into_buckets, bucket_count)
        dealt = (
            batches
            | "Split" >> split.with_output_types(tuple[int, Any])
            | "GatherSeries" >> beam.GroupByKey()
            | "Deal" >> map_pairs(_deal, options, gives=Any)
        )
        units = (
            dealt
            | "Measure" >> beam.Map(_measure, options, score).with_output_types(Any)
            | "FitUnits" >> Collect(partial(series.fit_units, score=score))
        )
        convert = beam.Map(_in_units, AsSingleton(units), score).with_output_types(Any)
        return with_outputs(dealt | "InUnits" >> convert, units=units)


def _bucket_count(batch_sizes: Iterable[int]) -> int:
    return math.ceil(sum(batch_sizes) / planning.ROWS_PER_RANGE)


def _deal(_: int, pieces: Iterable[KeyedPairs], options: FitOptions) -> KeyedPairs:
    return series.deal(KeyedPairs.join(pieces), options.seed)


def _measure(bucket: KeyedPairs, options: FitOptions, score: Score) -> series.Measures:
    return series.measure_dealt(bucket.rows, options, score)


def _in_units(bucket: KeyedPairs, units: SeriesUnits, score: Score) -> KeyedPairs:
    return bucket._replace(rows=series.in_units(bucket.rows, units, score))
