"""Report coverage and drift for each window of timestamped events, scored or not."""

import argparse

from icp_transforms.cli.flags import add_flags, from_flags
from icp_transforms.cli.messages import FAILED, print_summary
from icp_transforms.errors import IcpError
from icp_transforms.options.monitor import MonitorJob


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, MonitorJob)
    parser.add_argument(
        "--fail-on-alert", action="store_true", help="exit with 1 if any window has an alert"
    )
    # It changes no bound, but lets a script give this command the same flags as `icp score`.
    parser.add_argument("--mean-range", action="store_true", help=argparse.SUPPRESS)


def run(args: argparse.Namespace) -> int:
    from icp_transforms.jobs.batch.monitor import run_monitor

    job = from_flags(MonitorJob, args)
    summary = run_monitor(job, args.beam_args)
    print_summary(summary, args)
    if args.fail_on_alert and not summary.reports:
        raise IcpError("Nothing was monitored, so --fail-on-alert cannot vouch for the input.")
    if args.fail_on_alert and summary.alerted:
        return FAILED
    return FAILED if job.fail_on_incident and summary.has_incident() else 0
