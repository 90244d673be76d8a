"""Runs the steps of `BaselineBuilder` on Beam, over any number of rows, into a small side input.

A savepoint knows a step by its label, so the labels here stay as they were released.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import AsSingleton

from icp_transforms.core.monitor.baseline_builder import BaselineBuilder, Profiles
from icp_transforms.core.monitor.counting.batch_counter import Counted
from icp_transforms.core.monitor.counts.watched import Watch
from icp_transforms.core.monitor.judge import Judge
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.core.score.calibrator import FittedCalibrator
from icp_transforms.io.read.reading import InputPlan
from icp_transforms.io.scratch import Scratch
from icp_transforms.memory.baseline_source import open_baseline
from icp_transforms.memory.event_files import as_asked
from icp_transforms.transforms.common.calibrator_source import CalibratorSource
from icp_transforms.transforms.common.files import ReadTables
from icp_transforms.transforms.common.outputs import REJECTED, with_outputs
from icp_transforms.transforms.monitor.batch import ShuffledBlock, open_block, shuffle_into_blocks
from icp_transforms.transforms.monitor.count import CountRows


class Judging(NamedTuple):
    """Arguments for the monitor's steps, each as it is or as a side input."""

    judge: Judge | AsSingleton
    watch: Watch | AsSingleton | None
    rejected: tuple[beam.PCollection, ...] = ()  # of the baseline


def read_events(
    pipeline: beam.Pipeline, name: str, plan: InputPlan, watch: Sequence[str] = ()
) -> beam.PCollection:
    """Tables with their columns spelt as they were asked for, and `.rejected` rows."""
    read = pipeline | f"Read{name}" >> ReadTables(plan)
    tables = read | f"Name{name}" >> beam.Map(as_asked(plan, watch)).with_output_types(pa.Table)
    return with_outputs(tables, rejected=read.rejected)


def read_baseline(
    pipeline: beam.Pipeline,
    given: object,
    settings: MonitorSettings,
    calibrator: FittedCalibrator | None,
) -> tuple[beam.PCollection, list[beam.PCollection]]:
    """The rows of a baseline that was given as paths or in memory, and the unreadable ones."""
    source = open_baseline(given, settings, calibrator)
    if isinstance(source, InputPlan):
        tables = read_events(pipeline, "Baseline", source, settings.watch)
        return tables, [tables.rejected]
    elements = [source] if isinstance(source, pa.Table) else source
    return pipeline | "Baseline" >> beam.Create(elements).with_output_types(Any), []


def judging_by(
    rows: beam.PCollection,
    unreadable: list[beam.PCollection],
    settings: MonitorSettings,
    calibrators: CalibratorSource,
    side_input: object,
    spill: Scratch | None,
    known_watch: Watch | None,
) -> Judging:
    """Builds the baseline.

    Args:
        rows: Its rows, bounded.
        unreadable: Those that could not be read, to go with the others that are rejected.
        settings: The monitor's.
        calibrators: Those that served the rows.
        side_input: What `calibrators` looks them up in, if anything.
        spill: A folder for the counts to wait in, as for `shuffle_into_blocks`.
        known_watch: The result of the first pass over the rows, if that has been made already.
    """
    builder = BaselineBuilder(settings)
    rows = rows | "UnwindowBaseline" >> beam.WindowInto(beam.window.GlobalWindows())

    watch: Watch | AsSingleton = known_watch or Watch()
    if settings.watch and known_watch is None:
        profiling = beam.ParDo(_ProfileRows(settings, calibrators), side_input, Watch())
        # The second pass rejects the same rows again, so these are dropped.
        profiled = rows | "SurveyBaseline" >> profiling.with_outputs(REJECTED, main="surveys")
        profiles = _all_together(profiled.surveys, "Surveys")
        watch = AsSingleton(profiles | "Watch" >> beam.Map(_call_on_all, builder.watch))

    counting = beam.ParDo(_CountBaseline(settings, calibrators), side_input, watch)
    counted = rows | "CountBaseline" >> counting.with_outputs(REJECTED, main="counts")
    blocks = shuffle_into_blocks(counted.counts, settings.schedule, spill, label_prefix="Baseline")
    measured = blocks | "MeasureBaseline" >> beam.Map(_measure, settings, watch)
    all_measured = _all_together(measured, "Measures")
    judge = all_measured | "Judge" >> beam.Map(_call_on_all, builder.judge, watch)
    return Judging(AsSingleton(judge), watch, rejected=(counted.rejected, *unreadable))


class _CountBaseline(CountRows):
    in_baseline = True


class _ProfileRows(_CountBaseline):
    """Gives each batch's profiles. It is counted only to learn which of its rows are usable."""

    def _outputs(self, counted: Counted, elements: pa.Table | list[Any]) -> Iterator[Profiles]:
        yield BaselineBuilder(self._settings).profile(counted.batch)


def _measure(shuffled: ShuffledBlock, settings: MonitorSettings, watch: Watch) -> Any:
    return BaselineBuilder(settings).measure(open_block(shuffled, settings.schedule), watch)


def _all_together(parts: beam.PCollection, name: str) -> beam.PCollection:
    """One element, once all the parts have come: a key, and the parts with a None among them.

    The None makes sure of the element even if there is no part. Beside a stream, a side input of
    many elements is ready after the first, and the direct runner cannot combine globally.
    """
    none = parts.pipeline | f"No{name}" >> beam.Create([None])
    with_none = (parts, none) | f"All{name}" >> beam.Flatten()
    one_key = beam.Map(lambda part: (0, part)).with_output_types(tuple[int, Any])
    return with_none | f"Key{name}" >> one_key | name >> beam.GroupByKey()


def _call_on_all(together: tuple[int, Iterable[Any]], step: Callable[..., Any], *more: Any) -> Any:
    """Gives the parts in the element of `_all_together` to a step of the builder."""
    _, parts = together
    return step((part for part in parts if part is not None), *more)
