"""Report coverage and drift for each window of timestamped events, scored or not."""

import argparse

from icp_transforms.cli import flags
from icp_transforms.cli.read_flags import add_read_flags, read_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_calibrator_flag(parser)
    flags.add_input_flag(parser)
    parser.add_argument(
        "--output", required=True, metavar="PATH", help="a .jsonl or .parquet file, or a folder"
    )
    parser.add_argument("--window", required=True, metavar="LENGTH", help="such as 15m, 1h or 30d")
    parser.add_argument(
        "--period", metavar="LENGTH", help="how often a window starts (default: no overlap)"
    )
    parser.add_argument(
        "--false-alarm-rate",
        type=float,
        metavar="RATE",
        help="the chance that a healthy window has any alert (default: 0.01)",
    )
    parser.add_argument(
        "--fail-on-alert", action="store_true", help="exit with 1 if any window has an alert"
    )
    parser.add_argument(
        "--labels", nargs="+", action="extend", metavar="PATH", help="labels to join by --id"
    )
    parser.add_argument(
        "--earlier-calibrators",
        nargs="+",
        action="extend",
        metavar="PATH",
        help="other calibrators that scored some of the rows",
    )
    parser.add_argument("--prefix", metavar="TEXT", help="the one that icp score was given")
    flags.add_column_flags(parser, "prediction", "label", "timestamp", "id")
    flags.add_interval_flags(parser)
    add_read_flags(parser)


def run(args: argparse.Namespace) -> int:
    from icp_transforms.jobs.monitor import MonitorJob, run_monitor

    options = flags.interval_options(args)
    del options["mean_range"]  # It changes no bound.
    if isinstance(options["alpha"], tuple):  # As in scored rows, the first one is monitored.
        options["alpha"] = options["alpha"][0]
    job = flags.job_from_flags(MonitorJob, args, read=read_options(args), **options)
    summary = run_monitor(job, args.beam_args)
    print(summary)
    return int(args.fail_on_alert and summary.alerted > 0)
