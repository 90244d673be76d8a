"""The top of the page: the headline, the facts beneath it, and a row for every group."""

from collections.abc import Sequence
from datetime import UTC, time
from typing import Literal, NamedTuple, TypeAlias
from zoneinfo import ZoneInfo

from icp_transforms.core.monitor.checks.bias import Bias
from icp_transforms.core.monitor.checks.prediction_shift import PredictionShift
from icp_transforms.core.monitor.checks.undercoverage import Undercoverage
from icp_transforms.core.monitor.incidents import wording
from icp_transforms.core.monitor.incidents.detector import Incident
from icp_transforms.core.monitor.incidents.health import GroupHealth
from icp_transforms.core.monitor.incidents.log import IncidentLog
from icp_transforms.core.monitor.report_times import parse_time
from icp_transforms.core.monitor.shape import Summary
from icp_transforms.dashboard.tracker import Status
from icp_transforms.options.monitor import MonitorJob
from icp_transforms.options.score import ScoreJob
from icp_transforms.options.spelling import as_flags
from icp_transforms.values.wording import counted

Json: TypeAlias = dict[str, object]  # The page's scripts read its keys.

_FLAGS = {*MonitorJob.model_fields, *ScoreJob.model_fields}  # that advice and warnings may name
_MOST_CALIBRATORS_NAMED = 3
_UNIT_SECONDS = {"day": 86_400, "hour": 3_600, "minute": 60}
_CHECK_OF_CHART = {"coverage": Undercoverage.name, "rates": Bias.name, "mix": PredictionShift.name}


class Headline(NamedTuple):
    tone: Literal["unknown", "healthy", "doubtful", "alerting"]
    text: str


def status_data(status: Status) -> Json:
    """All that the page shows before a group's charts."""
    log, groups = status
    zone = wording.zone_of(log)
    tone, text = headline(log)
    return {
        "tone": tone,
        "headline": text,
        "time_zone": zone,
        "facts": _facts(log) if groups else {},
        "warnings": [as_flags(warning, _FLAGS) for warning in log.warnings()],
        "shared": [incident_data(each, zone) for each in log.incidents() if each.is_shared],
        "group_count": len(groups),
        "alerting_count": sum(1 for group in groups if group.health.incidents),
        "overview": [_overview_row(group.health, zone) for group in groups],
        "checks": _CHECK_OF_CHART,
    }


def standing_checks(health: GroupHealth) -> list[Json]:
    """Each with the span of its fault, and its last alert in that time if it had one."""
    found: list[Json] = []
    for check, (onset, peak) in health.detector.spans().items():
        alert = health.last_alerts.get(check)
        message = alert.message if alert and alert.end > onset.time else ""
        found.append({"name": check, "start": onset.time, "end": peak.time, "message": message})
    return found


def incident_data(incident: Incident, zone: str | None) -> Json:
    """An incident in words."""
    told = wording.account(incident, zone)
    return told._asdict() | {
        "name": incident.check,
        "advice": as_flags(told.advice, _FLAGS),
        "start": incident.start,
        "stands": incident.ended is None,
    }


def headline(log: IncidentLog) -> Headline:
    """The state of all groups in one sentence."""
    groups = log.groups.values()
    if not groups:
        return Headline("unknown", "Waiting for the first report")
    alerting = sum(1 for health in groups if health.incidents)
    if alerting and len(groups) > 1:
        return Headline("alerting", f"Incidents in {alerting:,} of {len(groups):,} groups")
    if standing := log.standing():
        return Headline("alerting", _incident_headline(standing[0], wording.zone_of(log)))
    if not any(health.results for health in groups):
        return Headline("unknown", "Too few events for a verdict")

    calm = f"No incident now; {len(log.ended):,} ended" if log.ended else "No incident"
    rolling = log.rolling()
    if not rolling.events:
        return Headline("unknown", f"{calm}, but there are no labels to judge coverage by")
    if wording.has_too_few_labels(rolling):
        return Headline("unknown", f"{calm}, but too few labels to judge coverage")
    if rolling.is_clearly_short:
        figures = f"{rolling.coverage:.1%} against a target of {100 * (rolling.target or 0):.3g}%"
        return Headline("doubtful", f"{calm}, but rolling coverage is {figures}")
    if log.totals().positives_warning():
        return Headline("doubtful", f"{calm}, but the positives are not covered")
    return Headline("healthy", calm)


def _incident_headline(incident: Incident, zone: str | None) -> str:
    told = wording.account(incident, zone)
    where = wording.where_text(incident) if incident.is_shared else ""
    text = f"{told.title}{where} {told.when}"
    totals = incident.totals
    if band := wording.band_text(incident):
        return f"{text}: coverage {band}"
    if incident.check != Undercoverage.name and (calibration := totals.calibration_text()):
        return f"{text}: {calibration}"
    if totals.shortfall or incident.check == Undercoverage.name:
        return f"{text}: coverage {totals.coverage_text()}"
    return text


def _facts(log: IncidentLog) -> dict[str, str]:
    """The lines beneath the headline, by their heading. There is at least one group."""
    by_name = [log.groups[name] for name in sorted(log.groups)]
    latest_first = sorted(by_name, key=lambda health: health.end, reverse=True)
    latest = latest_first[0]
    zone = wording.zone_of(log)
    start = wording.time_text(min(health.start for health in latest_first), zone)
    end = wording.time_text(latest.end, zone)
    facts = {"Time span": f"{start} to {end} {zone or 'UTC'}", **wording.figures(log)}
    if "Coverage" not in facts:
        facts["Coverage"] = "no labels yet"
        if target := latest.newest.get("target_coverage"):
            facts["Coverage"] += f"; target {100 * target:.3g}%"
    facts["Windows"] = f"{log.totals().windows:,}, each of {_length_text(latest.newest, zone)}"
    facts["Calibrator"] = _calibrators_text(latest_first)
    facts["Judged against"] = _test_text([health.newest for health in latest_first])
    return facts


def _calibrators_text(groups: Sequence[GroupHealth]) -> str:
    ids = list(dict.fromkeys(id for health in groups for id in health.calibrators))
    text = ", ".join(ids[:_MOST_CALIBRATORS_NAMED])
    if len(ids) > _MOST_CALIBRATORS_NAMED:
        text += " and earlier ones"
    return text


def _test_text(newest: Sequence[Summary]) -> str:
    """Which test judged each group's newest window, and the false-alarm rate that it promises."""
    rate = max(report.get("promised_rate") or report["false_alarm_rate"] for report in newest)
    promise = f"{100 * rate:.2g}% of healthy windows alert"
    by_group = [report.get("baseline_windows") for report in newest]
    sizes = [size for size in by_group if size]
    if not sizes:
        return f"the calibration rows; {promise}, if events are independent"
    text = f"{min(sizes):,}"
    if min(sizes) < max(sizes):
        text += f" to {max(sizes):,}"
    text += " baseline windows"
    if len(sizes) < len(newest):
        text += f" in {len(sizes):,} of {len(newest):,} groups"
    return f"{text}; up to {promise}"


def _length_text(report: Summary, zone: str | None) -> str:
    """The window's length by the zone's calendar, in the largest unit that divides it."""
    clock = ZoneInfo(zone) if zone else UTC
    start = parse_time(report["window_start"]).astimezone(clock)
    end = parse_time(report["window_end"]).astimezone(clock)
    is_whole_days = start.time() == end.time() == time(0)
    if is_whole_days and start.day == end.day == 1:
        return counted(12 * (end.year - start.year) + end.month - start.month, "month")
    if is_whole_days:
        return counted((end.date() - start.date()).days, "day")
    seconds = (end.astimezone(UTC) - start.astimezone(UTC)).total_seconds()
    for unit, unit_seconds in _UNIT_SECONDS.items():
        if seconds % unit_seconds == 0:
            return counted(seconds / unit_seconds, unit)
    return counted(seconds, "second")


def _lone_alerts(health: GroupHealth) -> list[Json]:
    """The checks whose newest verdict is an alert, and that do not stand."""
    alerting = [check for check, result in health.results.items() if result.alert]
    standing = health.detector.spans()
    return [
        {"name": check, **health.last_alerts[check]._asdict()}
        for check in alerting
        if check not in standing
    ]


def _overview_row(health: GroupHealth, zone: str | None) -> Json:
    totals = health.totals
    incidents = [incident_data(incident, zone) for incident in health.incidents]
    labelled = health.newest_labelled
    rolling = health.detector.rolling()
    return {
        "name": health.name,
        "judged": bool(health.results),
        "incident": incidents[0] if incidents else None,
        "other_incidents": incidents[1:],
        "standing": standing_checks(health),
        "unconfirmed": _lone_alerts(health),
        "ended_count": health.ended_count,
        "evidence": max(health.detector.progress().values(), default=0),
        "coverage": totals.coverage,
        "rolling_coverage": rolling.coverage,
        "newest_coverage": None if labelled is None else labelled["coverage"],
        "target": totals.target,
        "short": rolling.is_clearly_short,
        "too_few_labels": wording.has_too_few_labels(rolling),
        "bias": totals.bias,
        "windows": totals.windows,
        "alerted": totals.alerted,
        "end": health.newest["window_end"],
    }
