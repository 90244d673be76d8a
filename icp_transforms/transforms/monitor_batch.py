"""The monitor's windows over a bounded input, built a block of time and of groups at once."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np

from icp_transforms.monitoring.change_points import find_change_points, series_by_group
from icp_transforms.monitoring.counts import Counts, RunningSum
from icp_transforms.monitoring.judge import Judge
from icp_transforms.monitoring.schedule import Schedule
from icp_transforms.monitoring.settings import MonitorSettings
from icp_transforms.values.keys import rows_by_code

_BUCKETS = 16  # of groups
_PERIODS_A_BLOCK = 32


def report_batch(
    counts: beam.PCollection, settings: MonitorSettings, judge: Judge
) -> tuple[beam.PCollection, beam.PCollection, beam.PCollection]:
    """As `report_stream`: due windows with their revisions, change points, and no late rows."""
    blocks = (
        counts
        | "ByBlock" >> beam.FlatMap(_by_block, settings.schedule)
        | "Blocks" >> beam.GroupByKey()
        | "Windows"
        >> beam.FlatMap(_windows, settings.schedule, judge).with_outputs("series", main="due")
    )
    change_points = (
        blocks.series
        | "ByGroup" >> beam.GroupByKey().with_input_types(tuple[str, Any])
        | "FindChanges" >> beam.FlatMap(_find_changes, settings.change_detector)
    )
    return blocks.due, change_points, counts | "NothingIsLate" >> beam.FlatMap(lambda _: ())


def _find_changes(series: tuple[str, Iterable[Any]], detector: object) -> Iterable[Any]:
    return find_change_points(*series, detector)


def _block_length(schedule: Schedule) -> int:
    """No shorter than a window, so that a slice is needed in two blocks at most."""
    return max(_PERIODS_A_BLOCK * schedule.period, schedule.window)


def _by_block(counts: Counts, schedule: Schedule) -> Iterator[tuple[int, bytes]]:
    length = _block_length(schedule)
    own, earliest = (
        counts.starts // length,
        (counts.starts - schedule.window + schedule.slice) // length,
    )
    records = np.append(np.arange(len(counts)), np.flatnonzero(earliest < own))
    blocks = np.append(own, earliest[earliest < own])
    keys, codes = np.unique(
        blocks * _BUCKETS + counts.buckets(_BUCKETS)[records], return_inverse=True
    )
    for code, members in rows_by_code(codes):
        yield int(keys[code]), counts.take(records[members]).to_bytes()


def _windows(block: tuple[int, Iterable[bytes]], schedule: Schedule, judge: Judge) -> Iterator[Any]:
    length, slices = _block_length(schedule), RunningSum(map(Counts.from_bytes, block[1])).total()
    start = block[0] // _BUCKETS * length
    for windows in schedule.windows_of(slices, range(start, start + length)):
        yield windows, None
    own = slices.take(slices.starts < start + length)
    for series in series_by_group(own, judge.scores(own)):
        yield beam.pvalue.TaggedOutput("series", series)
