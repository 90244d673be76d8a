"""The monitor on Beam."""

from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.transforms.trigger import AccumulationMode, DefaultTrigger

from icp_transforms.core.calibrator import Calibrator
from icp_transforms.monitoring.change_points import find_change_points, period_scores
from icp_transforms.monitoring.counts import merge
from icp_transforms.monitoring.report import build_report
from icp_transforms.monitoring.schedule import Schedule
from icp_transforms.monitoring.settings import MonitorSettings
from icp_transforms.options.kinds import Duration
from icp_transforms.transforms.calibrator_source import CalibratorArgument
from icp_transforms.transforms.monitor_count import CountRows, Piece, resolve_calibrators
from icp_transforms.transforms.monitor_stream import report_stream
from icp_transforms.transforms.outputs import NAMESPACE, with_outputs
from icp_transforms.values.durations import parse_delay

Key = tuple[str, int]  # a group ("" for none) and the start of a slice or window


class MonitorCoverage(beam.PTransform):
    """Reports coverage and drift for each event-time window and group.

    Takes dicts, Beam rows, named tuples, keyed pairs or Arrow tables, scored or not, and gives one
    dict a report in the global window. The result also has `.change_points`, `.rejected` (rows
    that cannot be counted, with the reason) and `.late` (rows whose windows had all closed).

    Args:
        calibrator: A Calibrator, a list of them (oldest first), a path or FitCalibrator's output.
            A row that names another calibrator sends a worker back to the path and its versions.
        window: A window's length, such as "1h".
        period: How often a window starts. Without it, windows do not overlap.
        allowed_lateness: How long after a window's end, by the watermark, a row still counts. Its
            report is then given again with a higher `revision`. Bounded input is never late.
        timestamp: The column of event times. With None, a row's time is its element's.

    The other arguments are those of `CoverageMonitor`.
    """

    def __init__(
        self,
        calibrator: CalibratorArgument | Sequence[Calibrator],
        *,
        window: Duration,
        period: Duration | None = None,
        allowed_lateness: Duration = 0,
        false_alarm_rate: float = 0.01,
        prediction: str = "prediction",
        label: str = "label",
        timestamp: str | None = "timestamp",
        date_order: str | None = None,
        prefix: str = "",
        change_detector: object = "default",
        method: str = "sicp",
        alpha: float | Sequence[float] | None = None,
        side: str = "symmetric",
        clip: tuple[float | None, float | None] | None = None,
        unseen_group: str = "reject",
    ) -> None:
        super().__init__()
        self._settings = MonitorSettings.pick(locals())
        self._lateness = parse_delay(allowed_lateness)
        self._calibrators, self._side = resolve_calibrators(calibrator)

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        settings = self._settings
        streaming = not rows.is_bounded or rows.pipeline.options.view_as(StandardOptions).streaming
        counted = rows | "Count" >> beam.ParDo(
            CountRows(settings, self._calibrators, keep_rows=bool(streaming)), self._side
        ).with_outputs("rejected", main="pieces")
        # Windows are built from the counts, so whatever windowing the rows had ends here.
        pieces = counted.pieces | "Unwindow" >> beam.WindowInto(
            beam.window.GlobalWindows(),
            trigger=DefaultTrigger(),
            accumulation_mode=AccumulationMode.DISCARDING,
        )
        if streaming:
            windows, change_points, late = report_stream(pieces, settings, self._lateness)
        else:
            windows, change_points = _report_batch(pieces, settings)
            late = pieces | "NothingIsLate" >> beam.FlatMap(_nothing)
        reports = windows | "Report" >> beam.Map(_report, settings)
        return with_outputs(
            reports, change_points=change_points, late=late, rejected=counted.rejected
        )


def _report_batch(
    pieces: beam.PCollection, settings: MonitorSettings
) -> tuple[beam.PCollection, beam.PCollection]:
    slices = (
        pieces
        | "BySlice" >> beam.FlatMap(_by_slice).with_output_types(tuple[Key, Any])
        | "SumSlices" >> beam.CombinePerKey(_SumTallies())
    )
    windows = slices
    if settings.schedule.period != settings.schedule.window:
        windows = (
            slices
            | "ByWindow"
            >> beam.FlatMap(_by_window, settings.schedule).with_output_types(tuple[Key, Any])
            | "SumWindows" >> beam.CombinePerKey(_SumTallies())
        )
    change_points = (
        slices
        | "ScoreSlices" >> beam.MapTuple(_score_slice).with_output_types(tuple[str, Any])
        | "ByGroup" >> beam.GroupByKey()
        | "FindChanges" >> beam.FlatMap(_find_changes, settings)
    )
    return windows, change_points


class _SumTallies(beam.CombineFn):
    def create_accumulator(self) -> Any:
        return {}

    def add_input(self, accumulator: Any, tally: Any) -> Any:
        return merge([accumulator, tally])

    def merge_accumulators(self, accumulators: Any) -> Any:
        return merge(accumulators)

    def extract_output(self, accumulator: Any) -> Any:
        return accumulator


def _by_slice(piece: Piece) -> Iterator[tuple[Key, Any]]:
    return (((group, piece.start), tally) for group, tally in piece.tallies.items())


def _by_window(element: Any, schedule: Schedule) -> Iterator[tuple[Key, Any]]:
    (group, start), tally = element
    return (((group, window), tally) for window in schedule.windows_over(start))


def _score_slice(key: Key, tally: Any) -> tuple[str, Any]:
    return key[0], (key[1], period_scores(tally))


def _find_changes(element: Any, settings: MonitorSettings) -> list[Any]:
    group, series = element
    return find_change_points(group or None, series, settings.change_detector)


def _nothing(piece: Piece) -> list[Any]:
    return []


def _report(element: Any, settings: MonitorSettings) -> dict[str, Any]:
    (group, start, *revision), tally = element
    report = build_report(settings, group or None, start, tally, *revision)
    Metrics.counter(NAMESPACE, "reports").inc()
    Metrics.counter(NAMESPACE, "reports_with_alerts").inc(int(bool(report["alerts"])))
    return report
