"""The monitor on Beam."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import apache_beam as beam
from apache_beam.transforms.trigger import AccumulationMode, DefaultTrigger

from icp_transforms.core.monitor.counts.counts import Counts
from icp_transforms.core.monitor.counts.watched import Watch
from icp_transforms.core.monitor.judge import Judge
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.core.monitor.timeline import SavedDetectors
from icp_transforms.errors import IcpError
from icp_transforms.io.scratch import Scratch
from icp_transforms.memory.baseline_source import build_judge
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.options.kinds import Duration
from icp_transforms.options.monitor import StreamArguments
from icp_transforms.transforms.common.calibrator_source import CalibratorArgument
from icp_transforms.transforms.common.counters import increase
from icp_transforms.transforms.common.outputs import REJECTED, with_outputs
from icp_transforms.transforms.monitor.baseline import Judging, judging_by, read_baseline
from icp_transforms.transforms.monitor.batch import report_batch
from icp_transforms.transforms.monitor.calibrators import Listed, finder, resolve_calibrators
from icp_transforms.transforms.monitor.count import CountRows, CountStreamRows
from icp_transforms.transforms.monitor.stream import StreamSettings, report_stream
from icp_transforms.transforms.state.runner_needs import is_streaming
from icp_transforms.values.durations import parse_delay

_LOG = logging.getLogger(__name__)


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
        baseline: Healthy timestamped events, usually the calibration rows: a path, a bounded
            PCollection or rows in memory. Windows are then judged against its windows.
        watch: Input columns to test against the baseline, for the `feature_shift` alert.
        allowed_lateness: How long after a window's end, by the watermark, a row still counts. Its
            report is then given again with a higher `revision`. Bounded input is never late.
        idle_timeout: In a stream, report the open windows as they stand once no row has come for
            this long by the wall clock. Later rows revise them.
        buckets: The most workers that share a stream's windows; 8 unless given. Saved state fits
            only the number that it was saved with.
        timestamp: The column of event times. With None, a row's time is its element's.
        false_alarm_rate: The chance that a healthy window has any alert.
        tolerated_loss: How far coverage may stay below its target without an incident, such as
            0.025. Unless given, a quarter of alpha, or more with few calibration rows.
        patience: At worst, one false incident comes in about so many windows.
        prediction: The column of the model's predictions.
        label: The column of true outcomes, which may be null or absent.
        positive: For two classes such as "yes" and "no", the label that counts as 1.
        date_order: "dmy" or "mdy", for dates like 01/02/2024.
        time_format: How times are spelt, where they do not show it: see the input files' page.
        time_zone: Such as "Europe/London", for local days and for times that have no zone.
        prefix: The one that the scored columns were given. It is found if there is only one.
        change_detector: A river drift detector, or None for no change points.
        method: As in `Calibrator.predict`, for the rows that have no bounds yet.
        alpha: Likewise. Of several, the first is monitored.
        side: Likewise.
        clip: Likewise.
        whole: Likewise.
        unseen_group: Likewise.

    Examples:
        >>> from icp_transforms.jobs.runners.running import LOCAL_RUNNER
        >>> calibrator = Calibrator.fit([4.5] * 1000, [i % 10 for i in range(1000)])
        >>> events = [{"timestamp": "2024-05-01T09:30Z", "prediction": 4.5, "label": 20}] * 50
        >>> with beam.Pipeline(LOCAL_RUNNER) as pipeline:
        ...     reports = pipeline | beam.Create(events) | MonitorCoverage(calibrator, window="1h")
        ...     _ = reports | beam.Map(lambda report: print(report["alerts"]))
        ['undercoverage', 'level_undercoverage', 'bias']
    """

    def __init__(
        self,
        calibrator: CalibratorArgument | Sequence[Calibrator] | Listed,
        *,
        window: Duration,
        period: Duration | None = None,
        baseline: object = None,
        watch: str | Sequence[str] | None = None,
        allowed_lateness: Duration = 0,
        idle_timeout: Duration | None = None,
        buckets: int | None = None,
        false_alarm_rate: float = 0.01,
        tolerated_loss: float | None = None,
        patience: int = 50,
        prediction: str = "prediction",
        label: str = "label",
        positive: str | float | None = None,
        timestamp: str | None = "timestamp",
        date_order: str | None = None,
        time_format: str | None = None,
        time_zone: str | None = None,
        prefix: str = "",
        change_detector: object = "default",
        method: str = "sicp",
        alpha: float | Sequence[float] | None = None,
        side: str = "symmetric",
        clip: tuple[float | None, float | None] | None = None,
        whole: bool = False,
        unseen_group: str = "reject",
    ) -> None:
        super().__init__()
        given = MonitorSettings.pick(locals())
        self._settings = given.without_baseline()
        self._baseline = baseline if given.has_baseline() else None
        stream = StreamArguments.pick(locals())
        self._stream = StreamSettings(
            lateness=parse_delay(stream.allowed_lateness),
            idle_seconds=parse_delay(stream.idle_timeout) / 1e6 or None,
            buckets=stream.buckets,
        )
        self._spill: Scratch | None = None
        self._watch: Watch | None = None
        self._calibrators, self._side_input = resolve_calibrators(calibrator)

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        settings = self._settings
        streaming = is_streaming(rows)
        judge, watch, unusable = self._judging(rows.pipeline, streaming)
        if streaming:
            count = CountStreamRows(settings, self._calibrators, self._stream.lateness)
        else:
            count = CountRows(settings, self._calibrators)
        count_rows = beam.ParDo(count, self._side_input, watch)
        counted = rows | "Count" >> count_rows.with_outputs(REJECTED, main="pieces")
        if not streaming:
            counted.pieces.element_type = Counts
        # Windows are built from the counts, so whatever windowing the rows had ends here.
        counts = counted.pieces | "Unwindow" >> beam.WindowInto(
            beam.window.GlobalWindows(),
            trigger=DefaultTrigger(),
            accumulation_mode=AccumulationMode.DISCARDING,
        )
        if streaming:
            due, change_points, late = report_stream(counts, settings, self._stream, judge)
        else:
            due, change_points, late = report_batch(counts, settings, judge, self._spill)
        reports = due | "Report" >> beam.FlatMap(_reports, judge).with_output_types(dict[str, Any])
        rejected = counted[REJECTED]
        if unusable:
            windowing = beam.WindowInto(beam.window.GlobalWindows())
            rejected = (rejected | "UnwindowRejected" >> windowing, *unusable) | beam.Flatten()
        return with_outputs(reports, change_points=change_points, late=late, rejected=rejected)

    def _judging(self, pipeline: beam.Pipeline, streaming: bool) -> Judging:
        settings = self._settings
        baseline = self._baseline
        if baseline is None:
            return Judging(Judge(settings), None)
        unreadable: list[beam.PCollection] = []
        if not isinstance(baseline, beam.PCollection):
            find = finder(self._calibrators, None)
            if streaming and self._side_input is None:
                # At launch: a bounded branch would hold up the stream and its checkpoints.
                judge, rejected = build_judge(settings, baseline, find)
                if rejected:
                    _LOG.warning(
                        "Left out %d rows, the first as %s", len(rejected), rejected[0].reason
                    )
                return Judging(judge, judge.watch)
            baseline, unreadable = read_baseline(pipeline, baseline, settings, find(None))
        elif not baseline.is_bounded:
            raise IcpError("`baseline` must be a bounded PCollection, or a path")
        return judging_by(
            baseline,
            unreadable,
            settings,
            self._calibrators,
            self._side_input,
            self._spill,
            self._watch,
        )


class MonitorFiles(MonitorCoverage):
    """For `icp monitor`."""

    def in_one_process(self, scratch: Scratch, watch: Watch) -> Self:
        """For the local runner, which holds what it shuffles in memory.

        The counts wait in the `scratch` folder instead. And the `watch` comes ready, because all
        the rows would wait for it as a side input.
        """
        self._spill = scratch
        self._watch = watch
        return self


def _reports(due: Any, judge: Judge) -> Iterator[Any]:
    """Gives a report for each window and group in a pair such as `Due`, and counts them.

    A batch run reports each window once, so the revisions in its pairs are None.
    """
    counts, revisions = due
    made = 0
    with_alerts = 0
    for report in judge.reports(counts, revisions):
        made += 1
        if report["alerts"]:
            with_alerts += 1
        yield report
    increase("reports", made)
    increase("reports_with_alerts", with_alerts)


def resuming(monitor: MonitorCoverage, saved: Mapping[str, SavedDetectors]) -> MonitorCoverage:
    """For the streaming job: goes on with the change detectors that an earlier job saved."""
    monitor._stream = replace(monitor._stream, saved=saved)  # noqa: SLF001
    return monitor
