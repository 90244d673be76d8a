"""The job behind `icp report`: files of reports in, one HTML page out."""

from typing import NamedTuple

from icp_transforms.dashboard.page import write_page
from icp_transforms.dashboard.status import headline
from icp_transforms.options.dashboard import ReportJob


class ReportSummary(NamedTuple):
    text: str
    has_incident: bool


def run_report(job: ReportJob) -> ReportSummary:
    log, groups = write_page(job.input, job.output, job)
    windows = log.totals().windows
    alerting = len([group for group in groups if group.health.incidents])
    lines = [
        f"Wrote {job.output}.",
        f"Windows: {windows:,}. Still in alert at the end: {alerting:,} of {len(groups):,} groups.",
        f"{headline(log).text}.",
    ]
    if len(groups) > job.max_groups:
        lines.append(
            f"The worst {job.max_groups:,} groups have charts. Raise `max_groups` for more."
        )
    return ReportSummary("\n".join(lines), has_incident=bool(log.standing()))
