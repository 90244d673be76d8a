"""What one group's reports add up to, window by window, in bounded memory."""

import copy
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple, Self

from icp_transforms.core.monitor.checks import needs_labels
from icp_transforms.core.monitor.checks.feature_shift import FeatureShift
from icp_transforms.core.monitor.incidents.correlation import CorrelationSigns, doubts_of
from icp_transforms.core.monitor.incidents.detector import Detector, Incident
from icp_transforms.core.monitor.incidents.observing import (
    ALL_LABELS,
    Company,
    Verdicts,
    Window,
    misses_by_band,
    observe_misses,
    observe_verdict,
)
from icp_transforms.core.monitor.incidents.scope import Step
from icp_transforms.core.monitor.incidents.totals import Totals
from icp_transforms.core.monitor.report_times import parse_time
from icp_transforms.core.monitor.shape import Summary

_THIN_SHARE = 0.5  # A window with under this share of the last one's rows may still be filling.
_MOST_CALIBRATORS = 8


class CheckResult(NamedTuple):
    """What one check said of one window."""

    alert: bool
    p_value: float


class LastAlert(NamedTuple):
    start: datetime  # of its window
    end: datetime
    message: str


@dataclass
class GroupHealth:
    """Takes a group's windows in time order, one revision of each: `add`, and then `decide`.

    Attributes:
        start: That of its first window.
        end: That of its newest window.
        newest: The newest report.
        newest_labelled: The newest that has labels.
        totals: Of all its windows.
        calibrators: The ids of those that served it, the latest first.
        results: By check, the newest.
        last_alerts: By check.
        verdicts: By check.
        ended_count: How many of its incidents have.
    """

    start: datetime
    end: datetime
    newest: Summary
    detector: Detector
    newest_labelled: Summary | None = None
    totals: Totals = Totals()  # noqa: RUF009
    calibrators: tuple[str, ...] = ()
    correlation: CorrelationSigns = CorrelationSigns()  # noqa: RUF009
    results: dict[str, CheckResult] = field(default_factory=dict)
    last_alerts: dict[str, LastAlert] = field(default_factory=dict)
    verdicts: dict[str, Verdicts] = field(default_factory=dict)
    ended_count: int = 0

    @classmethod
    def before(cls, first: Summary) -> Self:
        """That of a group whose first report is about to be added."""
        start = parse_time(first["window_start"])
        return cls(start, end=start, newest=first, detector=Detector(first["group"]))

    @property
    def name(self) -> str | None:
        return self.detector.group

    @property
    def incidents(self) -> tuple[Incident, ...]:
        """Those that stand, the worst first."""
        return self.detector.incidents

    def copy(self) -> Self:
        """A checkpoint: what is added to one leaves the other as it was."""
        twin = copy.copy(self)
        twin.detector = self.detector.copy()
        twin.results = dict(self.results)
        twin.last_alerts = dict(self.last_alerts)
        twin.verdicts = dict(self.verdicts)
        return twin

    def add(self, window: Window, company: Company) -> Step:
        """Adds the window's evidence. Gives what `decide` needs."""
        report = window.report
        step = step_after(self.end, report, self.totals, Totals.of(report))
        if step.fresh_share > 0:
            self._add_misses(window, step, company)
        if report["alerts"] and company.groups > 1:  # It may be the only one that is correlated.
            own_doubts = doubts_of([self.correlation], [report])
            company = company._replace(doubts=company.doubts.either(own_doubts))
        for check, p_value in report["p_values"].items():
            if p_value is not None:
                self._add_verdict(report, check, p_value, step, company)

        calibrator = report["calibrator_id"]
        if self.calibrators[:1] != (calibrator,):
            earlier = [each for each in self.calibrators if each != calibrator]
            self.calibrators = (calibrator, *earlier)[:_MOST_CALIBRATORS]
        self.correlation = self.correlation.after(report)
        self.totals = step.after
        self.end = step.end
        self.newest = report
        if report["labelled"]:
            self.newest_labelled = report
        return step

    def decide(self, step: Step, bars: dict[str, float]) -> list[Incident]:
        """As `Detector.decide`."""
        ended = self.detector.decide(step, bars)
        self.detector.incidents = tuple(map(self._with_circumstances, self.incidents))
        self.ended_count += len(ended)
        return ended

    def _add_misses(self, window: Window, step: Step, company: Company) -> None:
        loss = window.report.get("tolerated_loss")
        observed = {
            number: observe_misses(
                misses, is_band=number is not None, tolerated_loss=loss, groups=company.groups
            )
            for number, misses in misses_by_band(window).items()
        }
        if not observed:
            return
        self.detector.add_labels(step, observed[None], ALL_LABELS)
        for band in window.bands:
            self.detector.add_band(step, observed[band.number], band)

    def _add_verdict(
        self, report: Summary, check: str, p_value: float, step: Step, company: Company
    ) -> None:
        is_alert = check in report["alerts"]
        if is_alert:
            message = report["messages"][report["alerts"].index(check)]
            self.last_alerts[check] = LastAlert(step.start, step.end, message)
        rows = _rows_tested(check, report)
        is_thin = rows < _THIN_SHARE * _rows_tested(check, self.newest)
        last = self.results.get(check)
        if is_thin and not is_alert and last is not None and last.alert:
            return  # Its labels may be on their way, so it clears no alert.

        self.results[check] = CheckResult(is_alert, p_value)
        if step.fresh_share > 0:
            earlier = self.verdicts.get(check, Verdicts())
            self.detector.add_verdict(step, observe_verdict(report, check, company, earlier), check)
            self.verdicts[check] = Verdicts(
                windows=earlier.windows + step.fresh_share,
                alerts=earlier.alerts + step.fresh_share * is_alert,
            )

    def _with_circumstances(self, incident: Incident) -> Incident:
        inputs = self.last_alerts.get(FeatureShift.name)
        if inputs is not None and inputs.end > incident.start:
            incident = incident._replace(inputs=inputs.message)
        return incident._replace(is_adaptive=bool(self.newest.get("adaptation")))


def step_after(last_end: datetime, report: Summary, before: Totals, own: Totals) -> Step:
    """For the report's window, which follows one that ended at `last_end`."""
    start = parse_time(report["window_start"])
    end = parse_time(report["window_end"])
    # A first window is all new time, but those that follow it will hold its events again.
    fresh_share = 1 / (report.get("overlap") or 1)
    if start < last_end:
        fresh_share = min(fresh_share, (end - last_end) / (end - start))
    return Step(start, end, fresh_share, before, after=before.plus(own))


def _rows_tested(check: str, report: Summary) -> int:
    return report["labelled"] if needs_labels(check) else report["events"]
