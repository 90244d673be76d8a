"""Draw the monitor's reports as one HTML page that works offline."""

import argparse

from icp_transforms.cli.flags import add_flags, from_flags
from icp_transforms.cli.messages import FAILED, print_summary
from icp_transforms.options.dashboard import ReportJob


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, ReportJob)


def run(args: argparse.Namespace) -> int:
    from icp_transforms.jobs.batch.report import run_report

    job = from_flags(ReportJob, args)
    summary = run_report(job)
    print_summary(summary.text, args)
    return FAILED if job.fail_on_incident and summary.has_incident else 0
