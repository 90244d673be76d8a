"""The monitor's windows over a bounded input, built one `Block` at a time.

A block holds a span of time for one bucket of the groups. So the shuffle has few keys, and each
key's counts fit in memory.
"""

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import AsSingleton, TaggedOutput

from icp_transforms.core.monitor.change_points import find_change_points, scores_by_group
from icp_transforms.core.monitor.counts.counts import Counts, RunningSum
from icp_transforms.core.monitor.counts.windows import Block
from icp_transforms.core.monitor.judge import Judge
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.io.scratch import Scratch
from icp_transforms.transforms.common.spilling import Spilled, spill_parts
from icp_transforms.values.keys import positions_by_value
from icp_transforms.values.schedule import Schedule

# Smaller blocks take less memory and spread over more workers, and larger ones take fewer calls.
_BUCKETS = 8
_PERIODS_A_BLOCK = 32

# A block's key, and its parts: each the bytes of some `Counts`, or `Spilled`. Beam chooses coders
# by type hints, and `Any` gets the one that takes both.
ShuffledBlock: TypeAlias = tuple[int, Iterable[Any]]


class _CountsCoder(beam.coders.Coder):
    """Runners sample element sizes, and the default would encode the counts to measure them."""

    def encode(self, value: Counts) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> Counts:
        return Counts.from_bytes(encoded)

    def estimate_size(self, value: Counts) -> int:
        return value.levels.values.nbytes


beam.coders.registry.register_coder(Counts, _CountsCoder)


def report_batch(
    counts: beam.PCollection,
    settings: MonitorSettings,
    judge: Judge | AsSingleton,
    spill: Scratch | None,
) -> tuple[beam.PCollection, beam.PCollection, beam.PCollection]:
    """As `report_stream`: due windows with their revisions, change points, and no late rows."""
    blocks = shuffle_into_blocks(counts, settings.schedule, spill)
    building = beam.FlatMap(_windows_and_scores, settings.schedule, judge)
    built = blocks | "Windows" >> building.with_outputs("scores", main="due")
    built.due.element_type = beam.typehints.Tuple[Counts, Any]
    change_points = (
        built.scores
        | "ByGroup" >> beam.GroupByKey().with_input_types(tuple[str, Any])
        | "FindChanges" >> beam.FlatMap(_find_changes, settings.change_detector)
    )
    late = counts | "NothingIsLate" >> beam.FlatMap(lambda _: ())
    return built.due, change_points, late


def shuffle_into_blocks(
    counts: beam.PCollection, schedule: Schedule, spill: Scratch | None, label_prefix: str = ""
) -> beam.PCollection:
    """Gives `ShuffledBlock`s. With a folder to `spill` to, only the counts' places are shuffled."""
    keyed = counts | f"{label_prefix}ByBlock" >> beam.FlatMap(_by_block, schedule, spill)
    return keyed | f"{label_prefix}Blocks" >> beam.GroupByKey()


def open_block(shuffled: ShuffledBlock, schedule: Schedule) -> Block:
    key, parts = shuffled
    span_number = key // _BUCKETS
    spans = _spans(schedule)
    span = range(spans.start_of_period(span_number), spans.start_of_period(span_number + 1))
    return Block(RunningSum(map(_load, parts)).total(), span)


def _spans(schedule: Schedule) -> Schedule:
    """Those of the blocks. None is shorter than a window, so a slice is needed in two at most."""
    length = max(_PERIODS_A_BLOCK * schedule.period, schedule.window)
    return Schedule.every(length, schedule.calendar)


def _by_block(counts: Counts, schedule: Schedule, spill: Scratch | None) -> list[tuple[int, Any]]:
    """Each block's key with its part of the counts."""
    spans = _spans(schedule)
    own_spans = spans.period_number(counts.starts)
    earliest_spans = spans.period_number(schedule.first_window(counts.starts))
    # A record goes to its own span, and to the one before if a window that holds it starts there.
    needed_earlier = np.flatnonzero(earliest_spans < own_spans)
    records = np.append(np.arange(len(counts)), needed_earlier)
    record_spans = np.append(own_spans, earliest_spans[needed_earlier])
    record_keys = record_spans * _BUCKETS + counts.buckets(_BUCKETS)[records]

    parts = {
        key: counts.take(records[positions]).to_bytes()
        for key, positions in positions_by_value(record_keys)
    }
    if spill is None:
        return list(parts.items())
    return spill_parts(parts.items(), spill)


def _load(part: bytes | Spilled) -> Counts:
    if isinstance(part, Spilled):
        part = part.read()
    return Counts.from_bytes(part)


def _windows_and_scores(shuffled: ShuffledBlock, schedule: Schedule, judge: Judge) -> Iterator[Any]:
    """Gives the block's windows, and under "scores" each group with its `SliceScores`."""
    block = open_block(shuffled, schedule)
    for windows in block.windows(schedule):
        yield windows, None  # for their revisions: each window is reported once
    slices = block.slices()
    for group_and_scores in scores_by_group(slices, judge.scores(slices)):
        yield TaggedOutput("scores", group_and_scores)


def _find_changes(of_group: tuple[str, Iterable[Any]], detector: object) -> Iterable[Any]:
    group, slice_scores = of_group
    return find_change_points(group, slice_scores, detector)
