"""The steps from a baseline's rows to the judge that compares windows with it."""

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple, TypeAlias

from icp_transforms.core.monitor.baseline.baseline import Baseline, sample_windows
from icp_transforms.core.monitor.baseline.baseline_judge import BaselineJudge
from icp_transforms.core.monitor.baseline.column_profile import ColumnProfile
from icp_transforms.core.monitor.baseline.measuring import measure_windows
from icp_transforms.core.monitor.checks.evidence import in_batches
from icp_transforms.core.monitor.counting.batches import Batch
from icp_transforms.core.monitor.counts.counts import Counts
from icp_transforms.core.monitor.counts.effects import MeasuredWindows
from icp_transforms.core.monitor.counts.watched import Watch
from icp_transforms.core.monitor.counts.windows import Block
from icp_transforms.core.monitor.judge import Judge
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.errors import IcpError

Profiles: TypeAlias = dict[str, ColumnProfile]  # by watched column

_BLOCKS_AT_ONCE = 256  # between two samplings; more take more memory, and fewer take more time


class MeasuredBlock(NamedTuple):
    """The effect sizes of a block's windows and slices, each in any number of parts."""

    windows: list[MeasuredWindows]
    slices: list[MeasuredWindows]


class BaselineBuilder:
    """Builds a baseline in two passes over its rows, whoever reads them.

    1. `profile` each batch. `watch` turns all the profiles into bins for the watched columns.
    2. Count the rows with `watch.for_baseline()`, and `measure` each block of the counts. `judge`
       turns all the measured blocks into the result.

    It keeps no state, so the batches and blocks may be on any workers and come in any order. With
    no watched column, the first pass needs no rows.
    """

    def __init__(self, settings: MonitorSettings) -> None:
        self._settings = settings

    def profile(self, batch: Batch) -> Profiles:
        is_event = batch.usable() & ~batch.scored.is_label_only
        return {
            name: ColumnProfile.of(batch.required(name), batch.scored.times, is_event)
            for name in self._settings.watch
        }

    def watch(self, parts: Iterable[Profiles]) -> Watch:
        totals = {name: ColumnProfile() for name in self._settings.watch}
        for part in parts:
            for name, total in totals.items():
                total.add(part[name])
        for name, total in totals.items():
            if total.is_empty:
                raise IcpError(f"`watch` names {name}, which has no values in the baseline")
        columns = []
        for name, total in totals.items():
            columns += total.watched_columns(name, self._settings.schedule)
        return Watch(tuple(columns))

    def measure(self, block: Block, watch: Watch) -> MeasuredBlock:
        return MeasuredBlock(
            windows=_measure_all(block.windows(self._settings.schedule), watch),
            slices=_measure_all([block.slices()], watch),
        )

    def judge(self, blocks: Iterable[MeasuredBlock], watch: Watch) -> Judge:
        settings = self._settings
        schedule = settings.schedule
        rate = settings.false_alarm_rate
        sample = self._sample(blocks)
        if not sample.slices:
            raise IcpError(
                f"`baseline` has no usable rows: it needs the columns {settings.timestamp} and "
                f"{settings.prediction}, and those of the calibrator's groups"
            )
        [windows] = sample.windows
        [slices] = sample.slices

        # A sliding window that reaches past either end of the baseline is only a part of one.
        begins = slices.facts.starts.min()
        ends = schedule.slice_end(slices.facts.starts.max())
        starts = windows.facts.starts
        is_whole = (begins <= starts) & (schedule.window_end(starts) <= ends)
        of_windows = Baseline(windows.take(is_whole), schedule, rate)
        of_slices = Baseline(slices, schedule.slices, rate) if schedule.overlaps else of_windows
        baseline = BaselineJudge(windows=of_windows, slices=of_slices, watch=watch, rate=rate)
        return Judge(settings, baseline)

    def _sample(self, blocks: Iterable[MeasuredBlock]) -> MeasuredBlock:
        """No more windows and slices than are of use, each in one part if there are any."""
        schedule = self._settings.schedule
        rate = self._settings.false_alarm_rate
        windows: list[MeasuredWindows] = []
        slices: list[MeasuredWindows] = []
        remaining = iter(blocks)
        while batch := list(islice(remaining, _BLOCKS_AT_ONCE)):
            for block in batch:
                windows += block.windows
                slices += block.slices
            windows = sample_windows(windows, schedule, rate)
            slices = sample_windows(slices, schedule.slices, rate)
        return MeasuredBlock(windows, slices)


def _measure_all(parts: Iterable[Counts], watch: Watch) -> list[MeasuredWindows]:
    measured = []
    for counts in parts:
        for evidence in in_batches(counts, watch):
            windows, _ = measure_windows(evidence)
            measured.append(windows)
    return measured
