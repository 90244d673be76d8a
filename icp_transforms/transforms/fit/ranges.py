"""The exact fit of groups of any size: moves ranges of rows between the steps of `core.fitting`."""

from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import AsSideInput, AsSingleton

from icp_transforms.core.fit import fitting, planning
from icp_transforms.core.fit.fitting import RangeFit
from icp_transforms.core.fit.pairs import Pairs, gather
from icp_transforms.core.fit.planning import Plan, PredictionSketch
from icp_transforms.core.fit.summaries import RangeSummary, Sampling
from icp_transforms.core.fitted.calibrator_file import to_table
from icp_transforms.core.fitted.levels import Steps
from icp_transforms.core.fitted.scores import Score
from icp_transforms.io.scratch import Scratch
from icp_transforms.options.fit import FitOptions
from icp_transforms.transforms.fit.waiting import (
    Waiting,
    put_away,
    put_each_away,
    take_back,
    waiting_in,
)

# Beam reads these to choose coders, and must pickle the values.
ByGroup = tuple[str, Any]
_Range = tuple[str, int]  # a group, and the number of a range of its predictions
_ByRange = tuple[_Range, Any]
_Value = TypeVar("_Value")


class _FittedSteps(NamedTuple):
    """What D1 has settled for one group, and the summaries of D2 need."""

    steps: Steps
    sampling: Sampling
    plan: Plan


class FitInRanges(beam.PTransform):
    """From `(group, Pairs)` to a table of each group's levels.

    `budget` is a side input if other groups share it. Without one, these groups are all there is.
    The rows wait in the `spill` folder, if there is one.
    """

    def __init__(
        self, options: FitOptions, score: Score, budget: AsSideInput | None, spill: Scratch | None
    ) -> None:
        super().__init__()
        self._options = options
        self._score = score
        self._budget = budget
        self._spill = spill

    def expand(self, batches: beam.PCollection) -> beam.PCollection:
        options = self._options
        share = beam.Map(_with_budget, self._budget, options, self._score).with_output_types(Any)
        plans = AsSingleton(
            batches
            | "Sketch" >> map_pairs(_sketch, options)
            | "MergeSketches" >> beam.CombinePerKey(_MergeSketches())
            | "Plan" >> map_pairs(lambda key, sketch: (key, planning.make_plan(sketch)))
            | "CollectPlans" >> Collect(dict)
            | "ShareBudget" >> share
        )
        partition = beam.FlatMap(_partition, plans, options, self._spill)
        ranges = (
            waiting_in(self._spill, batches)
            | "Partition" >> partition.with_output_types(_ByRange)
            | "GatherRanges" >> beam.GroupByKey()
            | "SortRanges" >> map_pairs(_sort_range, self._spill, gives=_ByRange)
        )
        steps = AsSingleton(
            ranges
            | "PoolInRanges" >> map_pairs(_range_blocks, plans, options)
            | "GatherBlocks" >> beam.GroupByKey()
            | "PoolAcrossRanges" >> map_pairs(_fit_steps, plans, options)
            | "CollectSteps" >> Collect(dict)
        )
        return (
            ranges
            | "Summarise" >> map_pairs(_summarise, steps, options)
            | "GatherSummaries" >> beam.GroupByKey()
            | "Assemble" >> map_pairs(_assemble, steps, gives=Any)
        )


class Collect(beam.PTransform):
    """All of a window's elements, made into one by `merge`. An empty window gives nothing."""

    def __init__(self, merge: Callable[[Iterable[Any]], object]) -> None:
        super().__init__()
        self._merge = merge

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        merge = self._merge
        return (
            elements
            | "OneKey" >> beam.Map(lambda element: ("", element)).with_output_types(ByGroup)
            | beam.GroupByKey()
            | "Merge" >> map_pairs(lambda _, found: merge(found), gives=Any)
        )


def map_pairs(
    step: Callable[..., object], *arguments: object, gives: object = ByGroup
) -> beam.PTransform:
    """`MapTuple`, for a step whose side inputs have no defaults."""
    return beam.Map(lambda pair, *rest: step(*pair, *rest), *arguments).with_output_types(gives)


class _MergeSketches(beam.CombineFn):
    """An accumulator is a list of one sketch, or of none before the first."""

    def create_accumulator(self) -> list[PredictionSketch]:
        return []

    def add_input(
        self, sketches: list[PredictionSketch], sketch: PredictionSketch
    ) -> list[PredictionSketch]:
        return [planning.merge_sketches([*sketches, sketch])]

    def merge_accumulators(
        self, accumulators: Iterable[list[PredictionSketch]]
    ) -> list[PredictionSketch]:
        merged = self.create_accumulator()
        for sketches in accumulators:
            for sketch in sketches:
                merged = self.add_input(merged, sketch)
        return merged

    def extract_output(self, sketches: list[PredictionSketch]) -> PredictionSketch:
        return sketches[0]


def _in_order(numbered: Iterable[tuple[int, _Value]]) -> list[_Value]:
    return [value for _, value in sorted(numbered, key=itemgetter(0))]


def _sketch(key: str, rows: Pairs, options: FitOptions) -> ByGroup:
    planning.check_magnitude(rows)
    return key, planning.sketch_predictions(rows, options.seed)


def _with_budget(
    plans: dict[str, Plan], budget: int | None, options: FitOptions, score: Score
) -> dict[str, Plan]:
    if not budget:
        budget = planning.group_budget([plan.rows for plan in plans.values()], options, score)
    return {key: plan._replace(budget=budget, score=score) for key, plan in plans.items()}


def _partition(
    batch: Waiting[tuple[str, Pairs]],
    plans: dict[str, Plan],
    options: FitOptions,
    spill: Scratch | None,
) -> Iterator[_ByRange]:
    key, rows = take_back(batch)
    pieces = planning.split_into_ranges(rows, plans[key], options.seed)
    for index, piece in put_each_away(pieces, spill):
        yield (key, index), piece


def _sort_range(place: _Range, pieces: Iterable[Waiting[Pairs]], spill: Scratch | None) -> _ByRange:
    rows = gather(take_back(piece) for piece in pieces)
    return place, put_away(rows, spill)


def _range_blocks(
    place: _Range, rows: Waiting[Pairs], plans: dict[str, Plan], options: FitOptions
) -> ByGroup:
    key, index = place
    return key, (index, fitting.fit_range(take_back(rows), plans[key], options))


def _fit_steps(
    key: str, blocks: Iterable[tuple[int, RangeFit]], plans: dict[str, Plan], options: FitOptions
) -> ByGroup:
    steps, sampling = fitting.fit_steps(_in_order(blocks), plans[key], options)
    return key, _FittedSteps(steps, sampling, plans[key])


def _summarise(
    place: _Range, rows: Waiting[Pairs], fitted: dict[str, _FittedSteps], options: FitOptions
) -> ByGroup:
    key, index = place
    steps, sampling, plan = fitted[key]
    return key, (index, fitting.summarise_range(take_back(rows), steps, sampling, plan, options))


def _assemble(
    key: str, summaries: Iterable[tuple[int, RangeSummary]], fitted: dict[str, _FittedSteps]
) -> pa.Table:
    steps, _, plan = fitted[key]
    return to_table({key: fitting.assemble(steps, _in_order(summaries), plan)})
