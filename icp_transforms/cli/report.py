"""Draw the monitor's reports as one HTML page that works offline."""

import argparse

from icp_transforms.cli.flags import add_flags, from_flags
from icp_transforms.cli.messages import FAILED
from icp_transforms.options.dashboard import ReportJob


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, ReportJob)


def run(args: argparse.Namespace) -> int:
    from icp_transforms.dashboard.page import write_page
    from icp_transforms.dashboard.status import headline

    job = from_flags(ReportJob, args)
    log, groups = write_page(job.input, job.output, job)
    windows = log.totals().windows
    alerting = len([group for group in groups if group.health.incidents])
    print(f"Wrote {job.output}.")
    print(
        f"Windows: {windows:,}. Still in alert at the end: {alerting:,} of {len(groups):,} groups."
    )
    print(f"{headline(log).text}.")
    if len(groups) > job.max_groups:
        print(f"The worst {job.max_groups:,} groups have charts. Raise --max-groups for more.")
    return FAILED if job.fail_on_incident and log.standing() else 0
