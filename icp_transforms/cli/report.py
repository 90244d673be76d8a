"""Draw the monitor's reports as one HTML page that works offline."""

import argparse

from icp_transforms.cli.flags import add_flags, from_flags
from icp_transforms.options.dashboard import ReportJob


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, ReportJob)


def run(args: argparse.Namespace) -> int:
    from icp_transforms.dashboard.page import write_page

    job = from_flags(ReportJob, args)
    groups = write_page(job.input, job.output, job)
    windows = sum(len(group.reports) for group in groups[: job.max_groups])
    alerting = sum(bool(group.standing_alerts()) for group in groups)
    print(f"Wrote {job.output}.")
    print(
        f"Windows: {windows:,}. Still in alert at the end: {alerting:,} of {len(groups):,} groups."
    )
    return 0
