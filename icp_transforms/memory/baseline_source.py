"""Reads a baseline in this process for `BaselineBuilder`, from memory or from files of any size."""

import os
from collections.abc import Iterator

from icp_transforms.core.monitor.baseline_builder import BaselineBuilder
from icp_transforms.core.monitor.counting.batch_counter import BatchCounter, Counted, FindCalibrator
from icp_transforms.core.monitor.counting.batches import as_rows
from icp_transforms.core.monitor.counts.counts import RunningSum
from icp_transforms.core.monitor.counts.watched import Watch
from icp_transforms.core.monitor.counts.windows import Block
from icp_transforms.core.monitor.judge import Judge
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.core.score.calibrator import FittedCalibrator
from icp_transforms.io.read.reading import InputPlan, read_split
from icp_transforms.memory.event_files import as_asked, plan_events
from icp_transforms.options.reading import ReadOptions
from icp_transforms.values.rows import Rejected, Rows


def open_baseline(
    baseline: object, settings: MonitorSettings, calibrator: FittedCalibrator | None
) -> InputPlan | Rows:
    """From the option `baseline`: a plan of its files, or its rows if it was given in memory."""
    if isinstance(baseline, InputPlan):
        return baseline
    items = baseline if isinstance(baseline, list | tuple) else [baseline]
    paths = [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]
    if not paths:
        return as_rows(baseline, "`baseline`")
    read = ReadOptions.pick(settings)
    return plan_events(paths, read, settings, calibrator, optional=[settings.label])


def in_baseline(rejected: Rejected) -> Rejected:
    """The same row, with a reason that says where it is from."""
    return Rejected(rejected.row, f"in the baseline, {rejected.reason}")


def build_judge(
    settings: MonitorSettings, baseline: object, find: FindCalibrator
) -> tuple[Judge, list[Rejected]]:
    """The judge for the option `baseline`, and the baseline's unusable rows."""
    source = open_baseline(baseline, settings, find(None))
    watch = find_watch(settings, source, find)

    counts = RunningSum()
    rejected = []
    for item in _count(settings, source, find, watch):
        if isinstance(item, Rejected):
            rejected.append(item)
        else:
            counts.add(item.counts)
            rejected += item.batch.rejected()

    builder = BaselineBuilder(settings)
    measured = builder.measure(Block(counts.total()), watch)
    return builder.judge([measured], watch), [in_baseline(row) for row in rejected]


def find_watch(settings: MonitorSettings, source: InputPlan | Rows, find: FindCalibrator) -> Watch:
    """The first pass over a baseline, which is read only if any column is watched."""
    if not settings.watch:
        return Watch()
    builder = BaselineBuilder(settings)
    # The rows are counted only to learn which of them are usable.
    items = _count(settings, source, find, Watch())
    return builder.watch(builder.profile(item.batch) for item in items if isinstance(item, Counted))


def _count(
    settings: MonitorSettings, source: InputPlan | Rows, find: FindCalibrator, watch: Watch
) -> Iterator[Counted | Rejected]:
    """Each batch of the baseline, counted, and each row of its files that could not be read."""
    counter = BatchCounter(settings)
    watch = watch.for_baseline()
    if not isinstance(source, InputPlan):
        yield from counter.count_all(source, find, watch)
        return
    respell = as_asked(source, settings.watch)
    for split in source.splits:
        for item in read_split(split):
            if isinstance(item, Rejected):
                yield item
            else:
                yield from counter.count_all(respell(item), find, watch)
