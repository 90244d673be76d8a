"""Builds a baseline in this process, from rows in memory or from files of any size."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain

from icp_transforms.io.reading import InputPlan, read_split
from icp_transforms.monitoring.baseline_judge import BaselineJudge, measure
from icp_transforms.monitoring.batches import as_rows
from icp_transforms.monitoring.counting import BatchCounter, Counted, FindCalibrator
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
    if paths := baseline_paths(baseline):
        plan = plan_events(
            paths, ReadOptions.pick(settings), settings, find(None), optional=[settings.label]
        )
        read: Callable[[], Iterable[Rows | Rejected]] = partial(read_plan, plan, settings.watch)
    else:
        read = partial(list, [as_rows(baseline, "`baseline`")])
    watch, total = find_watch(settings, read(), find), RunningSum()
    rejected: list[Rejected] = []
    for counts, batch in _counted(settings, read(), find, watch, rejected):
        total.add(counts)
        rejected += batch.rejected()
    measured = measure(settings.schedule.windows_of(total.total()), total.total(), watch)
    judge = Judge(settings, BaselineJudge(settings, watch, [measured]))
    return judge, list(map(in_baseline, rejected))


def find_watch(
    settings: MonitorSettings, baseline: Iterable[Rows | Rejected], find: FindCalibrator
) -> Watch:
    batches = _counted(settings, baseline if settings.watch else (), find, Watch(), [])
    surveys = (survey(each.batch, settings.watch) for each in batches)
    return watch_of(surveys, settings.watch, settings.schedule.window)


def read_plan(plan: InputPlan, watch: Sequence[str]) -> Iterator[Rows | Rejected]:
    respell = as_asked(plan, watch)
    for each in chain.from_iterable(map(read_split, plan.splits)):
        yield each if isinstance(each, Rejected) else respell(each)


def _counted(
    settings: MonitorSettings,
    parts: Iterable[Rows | Rejected],
    find: FindCalibrator,
    watch: Watch,
    unreadable: list[Rejected],
) -> Iterator[Counted]:
    counter = BatchCounter(settings)
    for part in parts:
        if isinstance(part, Rejected):
            unreadable.append(part)
        else:
            yield from counter.count_all(part, find, watch.for_baseline())
