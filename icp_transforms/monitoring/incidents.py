"""Every group's incidents, in words: what is wrong, since when, how large, and what to do."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from icp_transforms.monitoring.checks import CHECKS
from icp_transforms.monitoring.checks.bias import Bias
from icp_transforms.monitoring.correlation import correlation_warning
from icp_transforms.monitoring.health import GroupHealth, Incident
from icp_transforms.monitoring.shape import Report
from icp_transforms.monitoring.totals import Totals

_MOST_LISTED = 5  # of each kind, in a summary
_MOST_WARNINGS = 3
_ADAPTED = (
    "The intervals already adapt, which does not mend the model. "
    "If this lasts, retrain it and refit the calibrator."
)


class Account(NamedTuple):
    """An incident as it is told to a reader."""

    title: str
    when: str
    size: str
    advice: str


class IncidentLog:
    """Takes each group's reports in time order, one revision of each. Groups may interleave."""

    def __init__(self, groups: Iterable[GroupHealth] = ()) -> None:
        self.groups = {health.name: health for health in groups}

    def add(self, report: Report) -> None:
        if health := self.groups.get(report["group"]):
            health.add(report)
        else:
            self.groups[report["group"]] = GroupHealth(report)

    def totals(self) -> Totals:
        return Totals().plus(*(health.totals for health in self.groups.values()))

    def standing(self) -> list[Incident]:
        """The worst first."""
        return worst_first(run for health in self.groups.values() for run in health.standing)

    def span(self) -> str:
        start = min(health.start for health in self.groups.values())
        end = max(health.end for health in self.groups.values())
        return f"{time_text(start)} to {time_text(end)} UTC"

    def warnings(self) -> list[str]:
        """Why the stated false-alarm rate may not hold."""
        groups = self.groups.values()
        correlated = correlation_warning(health.correlation for health in groups)
        stated = [text for health in groups for text in health.newest.get("warnings") or ()]
        return list(dict.fromkeys(filter(None, [correlated, *stated])))[:_MOST_WARNINGS]

    def lines(self) -> list[str]:
        """The time span, the coverage against its target, the incidents and the warnings."""
        if not self.groups:
            return []
        totals = self.totals()
        figures = {
            "Windows": self.span(),
            "Calibration": totals.calibration_text(),
            "Coverage": totals.coverage_text(),
        }
        return [
            *(f"{name}: {text}" for name, text in figures.items() if text),
            *self._standing_lines(),
            *self._ended_lines(),
            *self._lone_lines(),
            *(f"Warning: {text}" for text in self.warnings()),
        ]

    def _standing_lines(self) -> Iterator[str]:
        standing = self.standing()
        if not standing:
            yield "Standing incidents: none"
            return
        affected = len({incident.group for incident in standing})
        among = f", in {affected:,} of {len(self.groups):,} groups" if len(self.groups) > 1 else ""
        yield f"Standing incidents: {len(standing):,}{among}"
        advised = set()
        for incident in standing[:_MOST_LISTED]:
            told = account(incident, standing=True)
            yield from _told_lines(incident, told)
            if told.advice and told.advice not in advised:
                advised.add(told.advice)
                yield f"    Next: {told.advice}"
        yield from _rest_line(len(standing))

    def _ended_lines(self) -> Iterator[str]:
        if count := sum(health.ended_count for health in self.groups.values()):
            yield f"Ended incidents: {count:,}"
            ended = (incident for health in self.groups.values() for incident in health.ended)
            for incident in sorted(ended, key=lambda incident: -incident.strength)[:_MOST_LISTED]:
                yield from _told_lines(incident, account(incident, standing=False))
            yield from _rest_line(count)

    def _lone_lines(self) -> Iterator[str]:
        groups = self.groups.values()
        if count := sum(health.lone_count + len(health.unconfirmed) for health in groups):
            lone = (run for health in groups for run in (*health.unconfirmed, *health.lone))
            latest = max(lone, key=lambda run: run.start)
            yield (
                f"Lone alerts, which may be chance: {count:,}. "
                f"The latest is {latest.check}{_place(latest)} on {time_text(latest.start)}"
            )


def worst_first(incidents: Iterable[Incident]) -> list[Incident]:
    """By the check's importance, then by the coverage lost. 0/1 labels lead with calibration."""
    order = {name: place for place, name in enumerate(CHECKS)}

    def rank(incident: Incident) -> tuple[int, float, float]:
        leads = incident.totals.binary and incident.check == Bias.name
        place = -1 if leads else order.get(incident.check, len(order))
        return place, -incident.totals.shortfall, -incident.strength

    return sorted(incidents, key=rank)


def account(incident: Incident, *, standing: bool) -> Account:
    start, end = time_text(incident.start), time_text(incident.end)
    when = f"from {start} to {end}"
    if standing:
        when = f"since {start}" + f", recovering since {end}" * incident.recovering
    check = CHECKS.get(incident.check)  # a later release may have more
    advice = check.advice if check else ""
    if check and check.needs_labels and incident.adaptive:
        advice = _ADAPTED
    elif check and not check.needs_labels and incident.columns:
        advice = f"Look at where these inputs come from: {', '.join(incident.columns)}."
    return Account(check.title if check else incident.check, when, _size(incident), advice)


def time_text(time: datetime) -> str:
    """In UTC, without the parts that are zero at its end."""
    return f"{time.astimezone(UTC):%Y-%m-%d %H:%M:%S}".removesuffix(":00").removesuffix(" 00:00")


def _size(incident: Incident) -> str:
    totals = incident.totals
    parts = [
        f"Alerts in {incident.alerts:,} of {totals.windows:,} window{'s' * (totals.windows > 1)}"
    ]
    if calibration := totals.calibration_text():
        parts.append(calibration)
    if coverage := totals.coverage_text():
        parts.append(f"coverage {coverage}")
    if totals.bias is not None and not calibration:
        parts.append(f"mean error {float(f'{totals.bias:.3g}'):+,g}")
    if incident.columns:
        parts.append(f"inputs that moved: {', '.join(incident.columns)}")
    return "; ".join(parts) + "."


def _told_lines(incident: Incident, told: Account) -> Iterator[str]:
    yield f"  {told.title}{_place(incident)} {told.when} ({incident.check})"
    yield f"    {told.size}"


def _place(incident: Incident) -> str:
    return "" if incident.group is None else f" in group {incident.group!r}"


def _rest_line(count: int) -> Iterator[str]:
    if count > _MOST_LISTED:
        yield f"  and {count - _MOST_LISTED:,} more, which `icp report` shows"
