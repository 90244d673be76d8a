"""The monitor in memory."""

from collections.abc import Mapping, Sequence

import pyarrow as pa

from icp_transforms.core.calibrator import Calibrator
from icp_transforms.errors import IcpError
from icp_transforms.monitoring.change_points import find_change_points, series_by_group
from icp_transforms.monitoring.counting import BatchCounter
from icp_transforms.monitoring.counts import RunningSum
from icp_transforms.monitoring.judge import Judge
from icp_transforms.monitoring.settings import MonitorSettings
from icp_transforms.monitoring.shape import ChangePoint, Report
from icp_transforms.options.kinds import Duration
from icp_transforms.values.rows import Rejected, Rows


class CoverageMonitor:
    """Compares event-time windows of served intervals with the calibration sample, without Beam.

    Args:
        calibrator: The calibrator that served the rows, or a list of them, oldest first. A row is
            judged against the one its `calibrator_id` names, or else the last.
        window: A window's length, such as "1h".
        period: How often a window starts. Without it, windows do not overlap.
        false_alarm_rate: The chance that a healthy window has any alert.
        prediction, label, timestamp: The columns to read.
        date_order: "dmy" or "mdy", for dates like 01/02/2024.
        prefix: The one that the scored columns were given.
        change_detector: A river drift detector, or None for no change points.
        method, alpha, side, clip, unseen_group: Score the rows that have no bounds yet.

    Attributes:
        rejected: Each row that could not be counted, with the reason.

    >>> labels = [i % 10 for i in range(1000)]
    >>> monitor = CoverageMonitor(Calibrator.fit([4.5] * 1000, labels), window="1h")
    >>> monitor.update([{"timestamp": "2024-05-01T09:30Z", "prediction": 4.5, "label": 20}] * 50)
    >>> [(report["window_start"], report["alerts"]) for report in monitor.reports()]
    [('2024-05-01T09:00:00Z', ['undercoverage', 'level_undercoverage', 'bias'])]
    """

    def __init__(
        self,
        calibrator: Calibrator | Sequence[Calibrator],
        *,
        window: Duration,
        period: Duration | None = None,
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
        self._settings = MonitorSettings.pick(locals())
        if self._settings.timestamp is None:
            raise IcpError("timestamp must name a column: only Beam elements have their own time")
        self._calibrators = calibrators_by_id(calibrator)
        self._counter = BatchCounter(self._settings)
        self._judge = Judge(self._settings)
        self._counts = RunningSum()
        self.rejected: list[Rejected] = []

    def update(self, events: object) -> None:
        """Count an Arrow table, data frame, dict of columns or list of dicts, in any order."""
        if len(rows := _as_rows(events)):
            counted = self._counter.count(rows, self._calibrators.get)
            self._counts.add(counted.counts)
            self.rejected += counted.batch.rejected()

    def reports(self) -> list[Report]:
        """One report for each window and group that has rows, by time and then group."""
        windows = self._settings.schedule.windows_of(self._counts.total())
        return [report for some in windows for report in self._judge.reports(some)]

    def change_points(self) -> list[ChangePoint]:
        """Where a group's coverage, labels or predictions moved against its earlier periods."""
        slices, found = self._counts.total(), []
        for group, series in series_by_group(slices, self._judge.scores(slices)):
            found += find_change_points(group, [series], self._settings.change_detector)
        return sorted(found, key=lambda point: (point["time"], point["group"] or ""))


def calibrators_by_id(given: Calibrator | Sequence[Calibrator]) -> dict[str | None, Calibrator]:
    """With the last one also under None, for rows that name no calibrator."""
    known = list(given) if isinstance(given, list | tuple) else [given]
    calibrators = [one for one in known if isinstance(one, Calibrator)]
    if not known or len(calibrators) < len(known):
        raise IcpError("give a Calibrator or a list of them; Calibrator.load(path) reads a file")
    return {None: calibrators[-1]} | {one.id: one for one in calibrators}


def _as_rows(events: object) -> Rows:
    if isinstance(events, list | tuple) and all(isinstance(row, Mapping) for row in events):
        return events
    try:
        return pa.table(events)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise IcpError(
            "events must be an Arrow table, a data frame, a dict of equally long columns of one "
            f"type each, or a list of dicts: {error}"
        ) from error
