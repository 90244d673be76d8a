"""The report page: one HTML file that holds its data, its script and plotly.js."""

import base64
import gzip
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from html import escape
from importlib.resources import files
from string import Template

import orjson

from icp_transforms.core.monitor.incidents.health import GroupHealth
from icp_transforms.core.monitor.incidents.log import IncidentLog
from icp_transforms.core.monitor.incidents.wording import zone_of
from icp_transforms.core.monitor.shape import Report
from icp_transforms.dashboard.report_source import ReportSource
from icp_transforms.dashboard.status import Json, incident_data, standing_checks, status_data
from icp_transforms.dashboard.tracker import HealthTracker, Status
from icp_transforms.errors import IcpError
from icp_transforms.extras import import_extra
from icp_transforms.io import storage
from icp_transforms.io.scratch import replacing
from icp_transforms.options.dashboard import PageOptions

_SCRIPTS = ("format.js", "charts.js", "trends.js", "overview.js", "page.js")
_GZIP_LEVEL = 3  # A higher one makes the page a little smaller, and slower to write.
_DRAWN_LEVEL_FIELDS = (
    "level",
    "to",
    "value",
    "lower",
    "upper",
    "events",
    "labelled",
    "bias",
    "alert",
    "coverage",
    "expected_coverage",
    "expected_low",
    "expected_high",
)


def write_page(patterns: Sequence[str], output: str, options: PageOptions | None = None) -> Status:
    """Writes the page for some report files, and gives their status."""
    import_extra("plotly.offline", "dashboard")  # before the reading, which may be long
    options = options or PageOptions()
    with ReportSource(patterns) as source:
        source.refresh()
        if source.problems:
            raise IcpError(source.problems[0])
        if source.unmatched:
            raise IcpError(f"no file matches {source.unmatched[0]}")
        status = source.tracker.status()
        if not status.groups:
            raise IcpError(f"no reports in {', '.join(patterns)}; `icp monitor` writes them")
        with replacing(output) as draft, storage.create(draft) as file:
            file.writelines(page_of(source.tracker, status, options))
    return status


def page_of(tracker: HealthTracker, status: Status, options: PageOptions) -> Iterator[bytes]:
    """The whole page, in pieces, with charts for the worst groups."""
    drawn = status.groups[: options.max_groups]
    details = (group_data(tracker, status.log, group.health, options) for group in drawn)
    return render_page(status_data(status), options.title, details)


def render_page(
    status: Json, title: str, details: Iterable[bytes] = (), poll_seconds: float = 0
) -> Iterator[bytes]:
    """The page, in pieces.

    Args:
        status: The `status_data`.
        title: Plain text.
        details: The `group_data` of each group that has charts.
        poll_seconds: If above 0, the page asks its server for the details, and this often for news.
    """
    assets = files(__package__) / "assets"
    before_details, _, after_details = (
        (assets / "page.html").read_text("utf-8").partition("$details")
    )
    texts = {
        "title": escape(title),
        "style": (assets / "page.css").read_text("utf-8"),
        "plotly": import_extra("plotly.offline", "dashboard").get_plotlyjs(),
        "script": "\n".join((assets / name).read_text("utf-8") for name in _SCRIPTS),
        # With "<" escaped, no group name can close the script element.
        "data": orjson.dumps(status).decode().replace("<", "\\u003c"),
        "poll_seconds": poll_seconds,
    }
    yield Template(before_details).substitute(texts).encode()
    for data in details:  # packed one by one: the browser unpacks only the group that it draws
        packed = base64.b64encode(gzip.compress(data, _GZIP_LEVEL, mtime=0))
        yield b'<script class="packed" type="text/plain">%b</script>\n' % packed
    yield Template(after_details).substitute(texts).encode()


def group_data(
    tracker: HealthTracker, log: IncidentLog, health: GroupHealth, options: PageOptions
) -> bytes:
    """What the charts of one group draw, as JSON."""
    reports = tracker.reports(health.name, options.max_windows)
    trends = []
    spans: dict[tuple[str, datetime], Json] = {}  # by check and onset, as each last stood
    for then in tracker.history(health.name):
        if then.totals.windows > health.totals.windows - len(reports):
            trends.append(_trend_data(then))
            for check, (onset, peak) in then.detector.spans().items():
                spans[check, onset.time] = {"name": check, "start": onset.time, "end": peak.time}

    ended = [each for each in log.ended if each.group == health.name and not each.is_shared]
    bands = health.detector.bands.values()
    pairs = zip(reports, trends, strict=True)
    return orjson.dumps(
        {
            "name": health.name,
            "judged": bool(health.results),
            "standing": standing_checks(health),
            "ended": [incident_data(each, zone_of(log)) for each in reversed(ended)],
            "spans": list(spans.values()),
            "bands": {str(band.number): [band.low, band.high] for band in bands},
            "windows": [_window_data(report) | trend for report, trend in pairs],
            "change_points": tracker.change_points(health.name, since=reports[0]["window_start"]),
        }
    )


def _trend_data(health: GroupHealth) -> Json:
    """What the windows up to its newest add up to."""
    detector = health.detector
    rolling = detector.rolling()
    by_band = detector.rolling_by_band()
    return {
        "evidence": detector.progress(),
        "rolling_coverage": rolling.coverage,
        "rolling_target": rolling.target,
        "rolling_labels": round(rolling.events),
        "rolling_by_band": {str(number): tally.coverage for number, tally in by_band.items()},
    }


def _window_data(report: Report) -> Json:
    """The report with its levels by column: repeating the names would double the page's data."""
    levels = [dict(level) for level in report["levels"]]
    columns = {name: [level[name] for level in levels] for name in _DRAWN_LEVEL_FIELDS}
    return {**report, "levels": columns}
