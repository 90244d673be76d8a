"""The report page: one HTML file that holds its data, its script and plotly.js."""

from collections.abc import Sequence
from importlib.resources import files
from string import Template

import orjson

from icp_transforms.dashboard.history import GroupHistory
from icp_transforms.dashboard.report_source import ReportSource, matching_paths
from icp_transforms.errors import IcpError
from icp_transforms.extras import import_extra
from icp_transforms.io.storage import write_atomically
from icp_transforms.monitoring.shape import Level, Report
from icp_transforms.options.dashboard import PageOptions


def write_page(
    patterns: Sequence[str], output: str, options: PageOptions | None = None
) -> list[GroupHistory]:
    """Write the page for some report files, and return their groups, worst first."""
    options = options or PageOptions()
    source = ReportSource(patterns, options.max_windows)
    for pattern in patterns:
        if not matching_paths(pattern):
            raise IcpError(f"no file or folder matches {pattern}")
    source.refresh()
    if source.problems:
        raise IcpError(source.problems[0])
    groups = source.history.groups()
    if not groups:
        raise IcpError(f"no reports in {', '.join(patterns)}; `icp monitor --output` writes them")
    write_atomically(output, render_page(page_data(groups, options.max_groups)))
    return groups


def page_data(
    groups: Sequence[GroupHistory], max_groups: int, problems: Sequence[str] = ()
) -> bytes:
    """What the page's script draws, as JSON."""
    return orjson.dumps(
        {
            "group_count": len(groups),
            "alerting_count": sum(bool(group.standing_alerts()) for group in groups),
            "groups": [_group_data(group) for group in groups[:max_groups]],
            "problem_count": len(problems),
            "first_problem": problems[0] if problems else None,
        }
    )


def render_page(data: bytes, *, poll_seconds: float = 0) -> bytes:
    """With `poll_seconds`, the page keeps asking its server for new data."""
    assets = files(__package__) / "assets"
    html = Template((assets / "page.html").read_text("utf-8")).substitute(
        style=(assets / "page.css").read_text("utf-8"),
        plotly=import_extra("plotly.offline", "dashboard").get_plotlyjs(),
        charts=(assets / "charts.js").read_text("utf-8"),
        script=(assets / "page.js").read_text("utf-8"),
        # With "<" escaped, no group name can close the script element.
        data=data.decode().replace("<", "\\u003c"),
        poll_seconds=poll_seconds,
    )
    return html.encode()


def _group_data(group: GroupHistory) -> dict[str, object]:
    return {
        "name": group.name,
        "judged": bool(group.verdicts()),
        "standing": [
            {"name": name, "message": report["messages"][report["alerts"].index(name)]}
            for name, report in group.standing_alerts().items()
        ],
        "windows": [_window_data(report) for report in group.reports],
        "change_points": group.change_points,
    }


def _window_data(report: Report) -> dict[str, object]:
    # Levels go by column: repeating the field names would double the page's data.
    rows = [dict(level) for level in report["levels"]]
    return {
        **report,
        "levels": {name: [row[name] for row in rows] for name in Level.__annotations__},
    }
