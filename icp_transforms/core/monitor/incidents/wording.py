"""Incidents in words: what is wrong, since when, how large, and what to do."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from icp_transforms.core.monitor.checks import CHECKS
from icp_transforms.core.monitor.checks.base import prediction_range_text
from icp_transforms.core.monitor.incidents.detector import Incident
from icp_transforms.core.monitor.incidents.log import IncidentLog
from icp_transforms.core.monitor.incidents.scope import RECENT_WINDOWS, ScopeSums
from icp_transforms.core.monitor.report_times import utc_text
from icp_transforms.core.monitor.shape import IncidentRecord, Summary

_FEWEST_ALLOWED_MISSES = 3  # With fewer among the recent labels, their coverage says little.
_MOST_LISTED = 5  # incidents of each kind, in a summary
_ADVICE_IF_ADAPTIVE = (
    "The intervals already adapt, which does not mend the model. "
    "If this lasts, retrain it and refit the calibrator."
)
_ADVICE_IF_INPUTS_MOVED = "Look at where the inputs that moved come from."


class Account(NamedTuple):
    """An incident as it is told to a reader."""

    title: str
    when: str
    details: list[str]
    advice: str


def account(incident: Incident, zone: str | None) -> Account:
    check = CHECKS.get(incident.check)  # A later release may have more.
    details = [_size_text(incident)]
    if incident.also:
        details.append(f"Also raised: {', '.join(incident.also)}.")
    if incident.inputs:
        details.append(incident.inputs)
    return Account(
        title=check.title if check else incident.check,
        when=_when_text(incident, zone),
        details=details,
        advice=_advice(incident),
    )


def incident_records(log: IncidentLog) -> list[IncidentRecord]:
    """Every incident as plain data, by when it was raised."""
    records = []
    zone = zone_of(log)
    for incident in log.incidents():
        told = account(incident, zone)
        record = IncidentRecord(
            check=incident.check,
            group=incident.group,
            start=utc_text(incident.start),
            raised=utc_text(incident.raised),
            ended=None if incident.ended is None else utc_text(incident.ended),
            coverage=incident.coverage,
            message=" ".join([f"{told.title}{where_text(incident)} {told.when}.", *told.details]),
            advice=told.advice,
        )
        records.append(record)
    return records


def figures(log: IncidentLog) -> dict[str, str]:
    """What is known of all groups together, by name."""
    totals = log.totals()
    found = {
        "Calibration": totals.calibration_text(),
        "Coverage": totals.coverage_text(),
        "Coverage by class": totals.classes_text(),
        "Rolling coverage": _rolling_text(log),
        "Adaptation": _adaptation_text([health.newest for health in log.groups.values()]),
    }
    return {name: text for name, text in found.items() if text}


def summary_lines(log: IncidentLog) -> list[str]:
    """For the terminal: coverage against its target, warnings and incidents."""
    if not log.groups:
        return []
    lines = [f"{name}: {text}" for name, text in figures(log).items()]
    lines += [f"Warning: {text}" for text in log.warnings()]
    lines += _standing_lines(log)
    lines += _ended_lines(log)
    return lines


def has_too_few_labels(rolling: ScopeSums) -> bool:
    return round(rolling.allowed, 6) < _FEWEST_ALLOWED_MISSES


def zone_of(log: IncidentLog) -> str | None:
    """The time zone that its reports name."""
    return next((health.newest.get("time_zone") for health in log.groups.values()), None)


def time_text(time: datetime, zone: str | None) -> str:
    """By the zone's clock or in UTC, without the parts that are zero at its end."""
    whole = f"{time.astimezone(ZoneInfo(zone) if zone else UTC):%Y-%m-%d %H:%M:%S}"
    return whole.removesuffix(":00").removesuffix(" 00:00")


def where_text(incident: Incident) -> str:
    if incident.is_shared:
        return " in all groups together"
    return "" if incident.group is None else f" in group {incident.group!r}"


def band_text(incident: Incident) -> str | None:
    """Such as "41.2% for predictions from 8 up"."""
    if incident.band is None:
        return None
    place = prediction_range_text(incident.band.low, incident.band.high)
    return f"{incident.coverage:.1%} for {place}"


def _rolling_text(log: IncidentLog) -> str | None:
    rolling = log.rolling()
    if not rolling.events:
        return None
    labels = round(rolling.events)
    text = f"{rolling.coverage:.1%} of {labels:,} labels"
    if any(health.totals.windows > RECENT_WINDOWS for health in log.groups.values()):
        text += f" in the last {RECENT_WINDOWS} windows that have any"
    elif not _groups_with_too_few_labels(log):
        return None  # It is the coverage of all windows.
    if has_too_few_labels(rolling):
        return f"{text}: too few labels to judge it"
    if thin := _groups_with_too_few_labels(log):
        return f"{text}; too few labels to judge {thin:,} of {len(log.groups):,} groups"
    return text


def _groups_with_too_few_labels(log: IncidentLog) -> int:
    return sum(has_too_few_labels(health.detector.rolling()) for health in log.groups.values())


def _standing_lines(log: IncidentLog) -> Iterator[str]:
    standing = log.standing()
    if not standing:
        yield "Standing incidents: none"
        return
    among = f", among {len(log.groups):,} groups" if len(log.groups) > 1 else ""
    yield f"Standing incidents: {len(standing):,}{among}"
    advice_given = set()
    for incident in standing[:_MOST_LISTED]:
        yield from _account_lines(incident, zone_of(log))
        advice = _advice(incident)
        if advice and advice not in advice_given:
            advice_given.add(advice)
            yield f"    Next: {advice}"
    yield from _unlisted_line(len(standing))


def _ended_lines(log: IncidentLog) -> Iterator[str]:
    if not log.ended:
        return
    yield f"Ended incidents: {len(log.ended):,}"
    longest_first = sorted(log.ended, key=lambda incident: -incident.totals.windows)
    for incident in longest_first[:_MOST_LISTED]:
        yield from _account_lines(incident, zone_of(log))
    yield from _unlisted_line(len(log.ended))


def _when_text(incident: Incident, zone: str | None) -> str:
    start = time_text(incident.start, zone)
    last_seen = time_text(incident.peak.time, zone)
    if incident.ended is not None:
        return f"from {start} to {last_seen}"
    if incident.is_recovering:
        return f"since {start}, recovering since {last_seen}"
    return f"since {start}"


def _advice(incident: Incident) -> str:
    check = CHECKS.get(incident.check)
    if check is None:
        return ""
    if check.needs_labels and incident.is_adaptive:
        return _ADVICE_IF_ADAPTIVE
    if not check.needs_labels and incident.inputs:
        return _ADVICE_IF_INPUTS_MOVED
    return check.advice


def _size_text(incident: Incident) -> str:
    """Such as "Over 4 windows: coverage 41.2% against a target of 90%; mean error +2."."""
    totals = incident.totals
    calibration = totals.calibration_text()
    coverage = totals.coverage_text()
    parts = []
    if band := band_text(incident):
        parts.append(f"coverage {band}")
    if calibration:
        parts.append(calibration)
    if coverage:
        parts.append(f"in all {coverage}" if band else f"coverage {coverage}")
    if totals.bias is not None and not calibration:
        parts.append(f"mean error {_signed(totals.bias)}")
    windows = f"Over {totals.windows:,} windows" if totals.windows > 1 else "In 1 window"
    return f"{windows}: {'; '.join(parts)}." if parts else f"{windows}."


def _signed(value: float) -> str:
    """To three significant digits, such as "+12,300" and not "+1.23e+04"."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:+,g}"


def _adaptation_text(newest_reports: list[Summary]) -> str | None:
    by_group = [report.get("adaptation") for report in newest_reports]
    adaptations = [adaptation for adaptation in by_group if adaptation]
    if not adaptations:
        return None
    most_moved = max(adaptations, key=lambda adaptation: abs(adaptation["shift"] or 0))
    shift = most_moved["shift"] or 0
    width_ratio = most_moved["width_ratio"] or 1
    text = f"the intervals are now moved by {_signed(shift)} and {width_ratio:.2f} times as wide"
    if len(adaptations) > 1:
        text += ", in the group that moved most"
    return text


def _account_lines(incident: Incident, zone: str | None) -> Iterator[str]:
    told = account(incident, zone)
    yield f"  {told.title}{where_text(incident)} {told.when} ({incident.check})"
    for detail in told.details:
        yield f"    {detail}"


def _unlisted_line(count: int) -> Iterator[str]:
    if count > _MOST_LISTED:
        yield f"  and {count - _MOST_LISTED:,} more, which `icp report` shows"
