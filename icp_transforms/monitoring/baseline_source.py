"""Builds a baseline in this process, from rows in memory or from files of any size."""

import os
from collections.abc import Callable, Iterator

from icp_transforms.core.calibrator import Calibrator
from icp_transforms.io.reading import read_split
from icp_transforms.monitoring.baseline_judge import BaselineJudge, measure
from icp_transforms.monitoring.batches import as_rows
from icp_transforms.monitoring.counting import BatchCounter, FindCalibrator
from icp_transforms.monitoring.counts import RunningSum
from icp_transforms.monitoring.event_files import as_asked, plan_events
from icp_transforms.monitoring.judge import Judge
from icp_transforms.monitoring.settings import MonitorSettings
from icp_transforms.monitoring.survey import survey, watch_of
from icp_transforms.monitoring.watched import Watch
from icp_transforms.options.reading import ReadOptions
from icp_transforms.values.rows import Rejected, Rows


def baseline_paths(baseline: object) -> list[str]:
    """The paths, if that is how the baseline was given."""
    given = baseline if isinstance(baseline, list | tuple) else [baseline]
    paths = [os.fspath(each) for each in given if isinstance(each, str | os.PathLike)]
    return paths if len(paths) == len(given) else []


def in_baseline(rejected: Rejected) -> Rejected:
    return Rejected(rejected.row, f"in the baseline, {rejected.reason}")


def build_judge(
    settings: MonitorSettings, baseline: object, find: FindCalibrator
) -> tuple[Judge, list[Rejected]]:
    """The judge for a baseline, and the baseline's unusable rows."""
    counter, schedule = BatchCounter(settings), settings.schedule
    read = _reader(settings, baseline, find(None))
    chunks = (each for each in read() if not isinstance(each, Rejected)) if settings.watch else ()
    surveys = (
        survey(counter.count(rows, find, watch=Watch(in_baseline=True)).batch, settings.watch)
        for rows in chunks
    )
    watch = watch_of(surveys, settings.watch, schedule.window)
    total, rejected = RunningSum(), []
    for each in read():
        if isinstance(each, Rejected):
            rejected.append(each)
        else:
            counted = counter.count(each, find, watch=watch.for_baseline())
            total.add(counted.counts)
            rejected += counted.batch.rejected()
    measured = measure(schedule.windows_of(total.total()), total.total(), watch)
    judge = BaselineJudge(settings, watch, [measured])
    return Judge(settings, judge), list(map(in_baseline, rejected))


def _reader(
    settings: MonitorSettings, baseline: object, calibrator: Calibrator | None
) -> Callable[[], Iterator[Rows | Rejected]]:
    if not (paths := baseline_paths(baseline)):
        rows = as_rows(baseline, "`baseline`")
        return lambda: iter([rows] if len(rows) else [])
    plan = plan_events(paths, ReadOptions.pick(settings), settings, calibrator)
    respell = as_asked(plan, settings.watch)
    return lambda: (
        each if isinstance(each, Rejected) else respell(each)
        for split in plan.splits
        for each in read_split(split)
        if len(each)
    )
