"""The report page: one HTML file that holds its data, its script and plotly.js."""

import base64
import gzip
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from string import Template

import orjson

from icp_transforms.dashboard.history import GroupHistory, History
from icp_transforms.dashboard.report_source import ReportSource
from icp_transforms.dashboard.status import Json, incident_data, status_data
from icp_transforms.errors import IcpError
from icp_transforms.extras import import_extra
from icp_transforms.io import storage
from icp_transforms.monitoring.health import GroupHealth, Incident
from icp_transforms.monitoring.incidents import worst_first
from icp_transforms.monitoring.shape import Report
from icp_transforms.options.dashboard import PageOptions

_SCRIPTS = ("format.js", "charts.js", "overview.js", "page.js")
_LEVEL_COLUMNS = (
    *("level", "to", "value", "lower", "upper", "events", "labelled", "bias", "alert"),
    *("coverage", "expected_coverage", "expected_low", "expected_high"),
)


def write_page(
    patterns: Sequence[str], output: str, options: PageOptions | None = None
) -> list[GroupHistory]:
    """Write the page for some report files, and return their groups, worst first."""
    import_extra("plotly.offline", "dashboard")  # before the reading, which may be long
    options = options or PageOptions()
    with ReportSource(patterns) as source:
        source.refresh()
        if source.problems:
            raise IcpError(source.problems[0])
        if source.unmatched:
            raise IcpError(f"no file matches {source.unmatched[0]}")
        groups = source.history.groups()
        if not groups:
            raise IcpError(f"no reports in {', '.join(patterns)}; `icp monitor` writes them")
        drawn = groups[: options.max_groups]
        details = (group_data(source.history, group.health, options) for group in drawn)
        with storage.create(output) as file:
            file.writelines(render_page(status_data(groups), options.title, details))
    return groups


def render_page(
    status: Json, title: str, details: Iterable[bytes] = (), poll_seconds: float = 0
) -> Iterator[bytes]:
    """The page, in pieces. With `poll_seconds`, it asks its server for the details and for news."""
    assets = files(__package__) / "assets"
    head, _, tail = (assets / "page.html").read_text("utf-8").partition("$details")
    texts = {
        "title": escape(title),
        "style": (assets / "page.css").read_text("utf-8"),
        "plotly": import_extra("plotly.offline", "dashboard").get_plotlyjs(),
        "script": "\n".join((assets / name).read_text("utf-8") for name in _SCRIPTS),
        # With "<" escaped, no group name can close the script element.
        "data": orjson.dumps(status).decode().replace("<", "\\u003c"),
        "poll_seconds": poll_seconds,
    }
    yield Template(head).substitute(texts).encode()
    for data in details:  # packed one by one: the browser unpacks only the group that it draws
        packed = base64.b64encode(gzip.compress(data, 3, mtime=0))
        yield b'<script class="packed" type="text/plain">%b</script>\n' % packed
    yield Template(tail).substitute(texts).encode()


def group_data(history: History, health: GroupHealth, options: PageOptions) -> bytes:
    """What the charts of one group draw, as JSON."""
    reports = history.reports(health.name, options.max_windows)
    spans = {(run.check, run.start): run.end for run in (*_ended_among(reports), *health.ended)}
    spans |= {(run.check, run.start): health.end for run in health.standing}
    ended = sorted(health.ended, key=lambda run: run.end, reverse=True)
    return orjson.dumps(
        {
            "name": health.name,
            "judged": bool(health.verdicts),
            "standing": [incident_data(run, standing=True) for run in worst_first(health.standing)],
            "ended": [incident_data(run, standing=False) for run in ended],
            "spans": [
                {"name": name, "start": start, "end": end} for (name, start), end in spans.items()
            ],
            "windows": [_window_data(report) for report in reports],
            "change_points": history.change_points(health.name, reports[0]["window_start"]),
        }
    )


def _ended_among(reports: Sequence[Report]) -> Sequence[Incident]:
    """Every one, where a group's health remembers only the longest."""
    health = GroupHealth(reports[0], most_ended=len(reports) * len(reports[0]["p_values"]))
    for report in reports[1:]:
        health.add(report)
    return health.ended


def _window_data(report: Report) -> Json:
    # Levels go by column: repeating the field names would double the page's data.
    levels = [dict(level) for level in report["levels"]]
    return {**report, "levels": {name: [row[name] for row in levels] for name in _LEVEL_COLUMNS}}
