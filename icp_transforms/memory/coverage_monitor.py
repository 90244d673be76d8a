"""The monitor in memory."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias

import pyarrow as pa

from icp_transforms.core.monitor.change_points import find_change_points, scores_by_group
from icp_transforms.core.monitor.counting.batch_counter import BatchCounter
from icp_transforms.core.monitor.counting.batches import as_rows
from icp_transforms.core.monitor.counts.counts import RunningSum
from icp_transforms.core.monitor.counts.windows import Block
from icp_transforms.core.monitor.incidents.log import IncidentLog
from icp_transforms.core.monitor.incidents.wording import incident_records
from icp_transforms.core.monitor.judge import Judge
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.core.monitor.shape import ChangePoint, IncidentRecord, Report
from icp_transforms.errors import IcpError, RejectedRowsWarning
from icp_transforms.memory import frames
from icp_transforms.memory.baseline_source import build_judge
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.options.dashboard import PageOptions
from icp_transforms.options.kinds import Duration
from icp_transforms.values.rows import Rejected
from icp_transforms.values.wording import commonest_reasons, counted

if TYPE_CHECKING:
    import pandas
    import polars

    from icp_transforms.dashboard.notebook import Page

Records: TypeAlias = Literal["reports", "incidents", "change_points"]


class CoverageMonitor:
    """Reports coverage and drift for each event-time window and group, without Beam.

    Args:
        calibrator: The calibrator that served the rows, or a list of them, oldest first. A row is
            judged against the one its `calibrator_id` names, or else the last.
        window: A window's length, such as "1h".
        period: How often a window starts. Without it, windows do not overlap.
        baseline: Healthy timestamped events, usually the calibration rows: a path, or anything
            that `update` takes. Windows are then judged against its windows. Without it, events
            are taken to be independent, which those of most real streams are not.
        watch: Input columns to test against the baseline, for the `feature_shift` alert.
        false_alarm_rate: The chance that a healthy window has any alert.
        tolerated_loss: How far coverage may stay below its target without an incident, such as
            0.025. Unless given, a quarter of alpha, or more with few calibration rows.
        patience: At worst, one false incident comes in about so many windows.
        prediction: The column of the model's predictions.
        label: The column of true outcomes, which may be null or absent.
        positive: For two classes such as "yes" and "no", the label that counts as 1.
        timestamp: The column of event times.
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

    Attributes:
        rejected: Each row that could not be counted, with the reason.

    Examples:
        >>> labels = [i % 10 for i in range(1000)]
        >>> monitor = CoverageMonitor(Calibrator.fit([4.5] * 1000, labels), window="1h")
        >>> event = {"timestamp": "2024-05-01T09:30Z", "prediction": 4.5, "label": 20}
        >>> monitor.update([event] * 50)
        >>> [(report["window_start"], report["alerts"]) for report in monitor.reports()]
        [('2024-05-01T09:00:00Z', ['undercoverage', 'level_undercoverage', 'bias'])]
    """

    def __init__(
        self,
        calibrator: Calibrator | Sequence[Calibrator],
        *,
        window: Duration,
        period: Duration | None = None,
        baseline: object = None,
        watch: str | Sequence[str] | None = None,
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
        given = MonitorSettings.pick(locals())
        self._settings = given.without_baseline()
        if self._settings.timestamp is None:
            raise IcpError("`timestamp` must name a column: only Beam elements have their own time")
        self._calibrators = calibrators_by_id(calibrator)
        self._counter = BatchCounter(self._settings)
        self._counts = RunningSum()  # by slice
        self._judge = Judge(self._settings)
        self.rejected: list[Rejected] = []
        if given.has_baseline():
            find = self._calibrators.get
            self._judge, self.rejected = build_judge(self._settings, baseline, find)
            _warn_of(self.rejected)

    def update(self, events: object) -> None:
        """Counts more events, which may come in any order. It warns of any that it sets aside.

        Args:
            events: An Arrow table, a data frame, a dict of columns or a list of dicts.
        """
        rows = as_rows(events)
        earlier = len(self.rejected)
        for part in self._counter.count_all(rows, self._calibrators.get, self._judge.watch):
            self._counts.add(part.counts)
            self.rejected += part.batch.rejected()
        _warn_of(self.rejected[earlier:])

    def reports(self) -> list[Report]:
        """One report for each window and group that has rows, by time and then group."""
        reports: list[Report] = []
        for windows in Block(self._counts.total()).windows(self._settings.schedule):
            reports += self._judge.reports(windows)
        return reports

    def incidents(self) -> list[IncidentRecord]:
        """The faults that have lasted, by when they were raised.

        Each is a dict of `check`, `group`, `start` (when the fault seems to have begun), `raised`
        (the end of the window at which it first stood), `ended` (of the first at which it no
        longer did, or None), `coverage`, `message` and `advice`.
        """
        return incident_records(IncidentLog.of(self.reports()))

    def change_points(self) -> list[ChangePoint]:
        """Where a group's coverage, labels or predictions moved against its earlier periods."""
        slices = self._counts.total()
        points = []
        for group, scores in scores_by_group(slices, self._judge.scores(slices)):
            points += find_change_points(group, [scores], self._settings.change_detector)
        return sorted(points, key=lambda point: (point["time"], point["group"] or ""))

    def to_pandas(self, records: Records = "reports") -> "pandas.DataFrame":
        """The reports, the incidents or the change points as a flat frame. It needs pandas.

        A nested field becomes a column such as `p_values_bias`, and a list of texts one text.
        A report's levels, prediction mix, watched columns and correlation are left out.
        """
        return self._table(records).to_pandas()

    def to_polars(self, records: Records = "reports") -> "polars.DataFrame":
        """As `to_pandas`, for Polars."""
        import polars

        return polars.DataFrame(self._table(records))

    def page(
        self, *, title: str = "Coverage report", max_windows: int = 500, max_groups: int = 50
    ) -> "Page":
        """The page of `icp report`. It shows in a notebook's cell, and `.save(path)` writes it.

        It needs the `dashboard` extra.

        Args:
            title: The words above the headline.
            max_windows: How many of each group's newest windows are drawn.
            max_groups: How many of the worst groups get charts.
        """
        options = PageOptions.pick(locals())
        from icp_transforms.dashboard.notebook import Page

        return Page([*self.reports(), *self.change_points()], options)

    def _table(self, records: Records) -> pa.Table:
        table = self._table_in_utc(records)
        zone = self._settings.time_zone
        return frames.in_time_zone(table, zone) if zone else table

    def _table_in_utc(self, records: Records) -> pa.Table:
        match records:
            case "reports":
                return frames.reports_table(self.reports())
            case "incidents":
                return frames.incidents_table(self.incidents())
            case "change_points":
                return frames.change_points_table(self.change_points())
        raise IcpError(f"records must be reports, incidents or change_points, not {records!r}")


def _warn_of(rejected: Sequence[Rejected]) -> None:
    if not rejected:
        return
    reasons = commonest_reasons(Counter(reason for _, reason in rejected))
    rows = counted(len(rejected), "row")
    message = f"Set aside {rows}, which the monitor's `rejected` holds: {reasons}"
    warnings.warn(message, RejectedRowsWarning, stacklevel=3)


def calibrators_by_id(given: Calibrator | Sequence[Calibrator]) -> dict[str | None, Calibrator]:
    """With the last one also under None, for rows that name no calibrator."""
    listed = list(given) if isinstance(given, list | tuple) else [given]
    calibrators = [item for item in listed if isinstance(item, Calibrator)]
    if not listed or len(calibrators) < len(listed):
        raise IcpError("give a Calibrator or a list of them; Calibrator.load(path) reads a file")
    return {None: calibrators[-1]} | {calibrator.id: calibrator for calibrator in calibrators}
