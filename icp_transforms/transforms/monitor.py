"""The monitor on Beam."""

from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.transforms.trigger import AccumulationMode, DefaultTrigger

from icp_transforms.core.calibrator import Calibrator
from icp_transforms.monitoring.judge import Judge
from icp_transforms.monitoring.settings import MonitorSettings
from icp_transforms.options.kinds import Duration
from icp_transforms.options.monitor import StreamArguments
from icp_transforms.transforms.calibrator_source import CalibratorArgument
from icp_transforms.transforms.monitor_batch import report_batch
from icp_transforms.transforms.monitor_count import CountRows, CountStreamRows, resolve_calibrators
from icp_transforms.transforms.monitor_stream import report_stream
from icp_transforms.transforms.outputs import NAMESPACE, with_outputs
from icp_transforms.values.durations import parse_delay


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
        self._lateness = parse_delay(StreamArguments.pick(locals()).allowed_lateness)
        self._calibrators, self._side_input = resolve_calibrators(calibrator)

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        settings, judge = self._settings, Judge(self._settings)
        streaming = not rows.is_bounded or rows.pipeline.options.view_as(StandardOptions).streaming
        count = CountRows(settings, self._calibrators)
        if streaming:
            count = CountStreamRows(settings, self._calibrators, self._lateness)
        counted = rows | "Count" >> beam.ParDo(count, self._side_input).with_outputs(
            "rejected", main="pieces"
        )
        # Windows are built from the counts, so whatever windowing the rows had ends here.
        counts = counted.pieces | "Unwindow" >> beam.WindowInto(
            beam.window.GlobalWindows(),
            trigger=DefaultTrigger(),
            accumulation_mode=AccumulationMode.DISCARDING,
        )
        if streaming:
            due, change_points, late = report_stream(counts, settings, self._lateness, judge)
        else:
            due, change_points, late = report_batch(counts, settings, judge)
        reports = due | "Report" >> beam.FlatMap(_reports, judge).with_output_types(dict[str, Any])
        return with_outputs(
            reports, change_points=change_points, late=late, rejected=counted.rejected
        )


def _reports(due: Any, judge: Judge) -> Iterator[Any]:
    made, alerted = (Metrics.counter(NAMESPACE, n) for n in ("reports", "reports_with_alerts"))
    for report in judge.reports(*due):
        made.inc()
        alerted.inc(int(bool(report["alerts"])))
        yield report
