"""`FitCalibrator`: moves the data between the steps of `core.fitting`."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import itemgetter
from typing import Any, TypeVar

import apache_beam as beam
from apache_beam.pvalue import AsIter, AsSingleton

from icp_transforms.core import fitting, planning
from icp_transforms.core.calibrator import Calibrator, scorer_of
from icp_transforms.core.calibrator_file import Content
from icp_transforms.core.fitting import RangeSummary, Sampling
from icp_transforms.core.isotonic import Blocks
from icp_transforms.core.levels import Levels, Steps
from icp_transforms.core.pairs import Pairs, concatenate, gather
from icp_transforms.core.planning import Plan, Survey
from icp_transforms.errors import IcpError
from icp_transforms.options.fit import FitArguments, FitOptions
from icp_transforms.options.intervals import IntervalOptions
from icp_transforms.transforms.calibration_rows import POOLED, REJECTED, BatchCalibrationRows
from icp_transforms.transforms.outputs import with_outputs
from icp_transforms.values.keys import check_group_count
from icp_transforms.values.rows import Rejected

_ByGroup = tuple[str, Any]
_Range = tuple[str, int]  # a group, and the number of a range of its predictions
_ByRange = tuple[_Range, Any]
_Fitted = tuple[Steps, Sampling, Plan]
_Value = TypeVar("_Value")


class FitCalibrator(beam.PTransform):
    """Fits a `Calibrator` on a PCollection of labelled predictions, one for each window.

    The result equals `Calibrator.fit` on the same rows, however they are sharded and ordered, and
    no step holds more than a range of them, or in a stream a window. Pass it to `PredictIntervals`
    or `MonitorCoverage`. Unusable rows are in its `.rejected` PCollection, each with the reason.

    Args:
        prediction: The field that holds the model's prediction.
        label: The field that holds the true outcome.
        group_by: A field or several, for one calibrator a key. A keyed pair's key is "key".
        alpha, min_level_size, seed, center, fit_fraction, max_bytes: As in `Calibrator.fit`.
    """

    def __init__(
        self,
        *,
        prediction: str = "prediction",
        label: str = "label",
        group_by: str | Sequence[str] | None = None,
        alpha: float = 0.1,
        min_level_size: int | str = "auto",
        seed: int = 0,
        center: str = "step",
        fit_fraction: float | None = None,
        max_bytes: int = 32_000_000,
    ) -> None:
        super().__init__()
        arguments = FitArguments.pick(locals())
        self._options, self._group_by = FitOptions.pick(arguments), arguments.group_by
        self._fields = (prediction, label)

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        options = self._options
        if _has_one_window(elements) and not elements.is_bounded:
            raise IcpError("FitCalibrator needs an end to its input: apply WindowInto first.")
        batcher = beam.ParDo(BatchCalibrationRows(*self._fields, self._group_by))
        outputs = elements | "Batch" >> batcher.with_outputs(REJECTED, main="batches")
        batches, rejected = outputs.batches, outputs[REJECTED]
        batches.element_type, rejected.element_type = _ByGroup, Rejected
        if elements.is_bounded:
            groups = self._fit_in_ranges(batches, rejected)
        else:
            # Flink cannot checkpoint a Python side input, and the fit in ranges needs them.
            groups = (
                batches
                | "OneKey" >> beam.Map(lambda batch: ("", batch)).with_output_types(_ByGroup)
                | "GatherWindow" >> beam.GroupByKey()
                | "FitWindow" >> _map(_fit_window, options, gives=Any)
            )
        finish = beam.Map(_calibrator, options, self._group_by).with_output_types(Calibrator)
        return with_outputs(groups | "Finish" >> finish, rejected=rejected)

    def _fit_in_ranges(
        self, batches: beam.PCollection, rejected: beam.PCollection
    ) -> beam.PCollection:
        options = self._options
        plans = (
            batches
            | "Survey" >> _map(lambda key, rows: (key, planning.survey(rows, options.seed)))
            | "MergeSurveys" >> beam.CombinePerKey(_MergeSurveys())
            | "Plan" >> _map(lambda key, survey: (key, planning.make_plan(survey)))
            | "CollectPlans" >> _Collect()
            | "ShareBudget" >> beam.Map(_with_budget, options).with_output_types(Any)
        )
        if _has_one_window(batches):
            check = beam.Map(_require_rows, AsIter(plans), AsIter(rejected))
            batches.pipeline | "Once" >> beam.Impulse() | "RequireRows" >> check
        ranges = (
            batches
            | "Partition"
            >> beam.FlatMap(_partition, AsSingleton(plans), options).with_output_types(_ByRange)
            | "GatherRanges" >> beam.GroupByKey()
            | "SortRanges" >> _map(lambda place, rows: (place, gather(rows)), gives=_ByRange)
        )
        steps = (
            ranges
            | "PoolInRanges" >> _map(_range_blocks, AsSingleton(plans), options)
            | "GatherBlocks" >> beam.GroupByKey()
            | "PoolAcrossRanges" >> _map(_fit_steps, AsSingleton(plans), options)
            | "CollectSteps" >> _Collect()
        )
        return (
            ranges
            | "Summarise" >> _map(_summarise, AsSingleton(steps), options)
            | "GatherSummaries" >> beam.GroupByKey()
            | "Assemble" >> _map(_assemble, AsSingleton(steps))
            | "CollectGroups" >> _Collect()
        )


def _has_one_window(elements: beam.PCollection) -> bool:
    return isinstance(elements.windowing.windowfn, beam.window.GlobalWindows)


class _Collect(beam.PTransform):
    """A window's (group, value) pairs as one dict."""

    def expand(self, pairs: beam.PCollection) -> beam.PCollection:
        return (
            pairs
            | "OneKey" >> beam.Map(lambda pair: ("", pair)).with_output_types(_ByGroup)
            | beam.GroupByKey()
            | "ToDict" >> _map(lambda _, found: dict(found), gives=Any)
        )


class _MergeSurveys(beam.CombineFn):
    def create_accumulator(self) -> list[Survey]:
        return []

    def add_input(self, surveys: list[Survey], survey: Survey) -> list[Survey]:
        return [planning.merge_surveys([*surveys, survey])]

    def merge_accumulators(self, accumulators: Iterable[list[Survey]]) -> list[Survey]:
        merged = self.create_accumulator()
        for surveys in accumulators:
            for survey in surveys:
                merged = self.add_input(merged, survey)
        return merged

    def extract_output(self, surveys: list[Survey]) -> Survey:
        return surveys[0]


def _map(
    step: Callable[..., object], *arguments: object, gives: object = _ByGroup
) -> beam.PTransform:
    """`MapTuple`, for a step whose side inputs have no defaults."""
    return beam.Map(lambda pair, *rest: step(*pair, *rest), *arguments).with_output_types(gives)


def _fit_window(
    _: str, batches: Iterable[tuple[str, Pairs]], options: FitOptions
) -> dict[str, Levels]:
    pieces = defaultdict(list)
    for key, rows in batches:
        pieces[key].append(rows)
    check_group_count(len(pieces) - 1)
    return fitting.fit_groups({key: concatenate(rows) for key, rows in pieces.items()}, options)


def _in_order(numbered: Iterable[tuple[int, _Value]]) -> list[_Value]:
    return [value for _, value in sorted(numbered, key=itemgetter(0))]


def _with_budget(plans: dict[str, Plan], options: FitOptions) -> dict[str, Plan]:
    check_group_count(len(plans) - 1)
    budget = planning.group_budget([plan.rows for plan in plans.values()], options)
    return {key: plan._replace(budget=budget) for key, plan in plans.items()}


def _require_rows(_: bytes, plans: Iterable[object], rejected: Iterable[Rejected]) -> None:
    if next(iter(plans), None) is None:
        first = next(iter(rejected), None)
        cause = f"every row was rejected (one because {first[1]})" if first else "it is empty"
        raise IcpError(f"There are no usable calibration rows in the input: {cause}.")


def _partition(
    batch: tuple[str, Pairs], plans: dict[str, Plan], options: FitOptions
) -> Iterator[_ByRange]:
    key, rows = batch
    for index, piece in planning.split_into_ranges(rows, plans[key], options.seed):
        yield (key, index), piece


def _range_blocks(
    place: _Range, rows: Pairs, plans: dict[str, Plan], options: FitOptions
) -> _ByGroup:
    key, index = place
    return key, (index, fitting.range_blocks(rows, plans[key], options))


def _fit_steps(
    key: str, blocks: Iterable[tuple[int, Blocks]], plans: dict[str, Plan], options: FitOptions
) -> _ByGroup:
    return key, (*fitting.fit_steps(_in_order(blocks), plans[key], options), plans[key])


def _summarise(
    place: _Range, rows: Pairs, fitted: dict[str, _Fitted], options: FitOptions
) -> _ByGroup:
    key, index = place
    steps, sampling, plan = fitted[key]
    return key, (index, fitting.summarise_range(rows, steps, sampling, plan, options))


def _assemble(
    key: str, summaries: Iterable[tuple[int, RangeSummary]], fitted: dict[str, _Fitted]
) -> _ByGroup:
    steps, _, plan = fitted[key]
    return key, fitting.assemble(steps, _in_order(summaries), plan)


def _calibrator(
    groups: dict[str, Levels], options: FitOptions, group_by: Sequence[str]
) -> Calibrator:
    by_key = {None if key == POOLED else key: levels for key, levels in groups.items()}
    calibrator = Calibrator(Content(by_key, options, tuple(group_by)))
    if message := scorer_of(calibrator, IntervalOptions()).infinite_warning():
        logging.getLogger(__name__).warning(message)
    return calibrator
