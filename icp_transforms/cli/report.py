"""Draw the monitor's reports as one HTML page that works offline."""

import argparse

from icp_transforms.dashboard.history import MAX_GROUPS, MAX_WINDOWS
from icp_transforms.errors import IcpError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_page_flags(parser)
    parser.add_argument(
        "--output", default="report.html", metavar="PATH", help="the page (default: %(default)s)"
    )


def add_page_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--input",
        required=True,
        nargs="+",
        action="extend",
        metavar="PATH",
        help="reports from icp monitor or icp run: .jsonl or .parquet files, folders or globs",
    )
    parser.add_argument(
        "--max-windows",
        type=int,
        default=MAX_WINDOWS,
        metavar="N",
        help="show each group's newest N windows (default: %(default)s)",
    )
    parser.add_argument(
        "--max-groups",
        type=int,
        default=MAX_GROUPS,
        metavar="N",
        help="show the worst N groups; the status counts all of them (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    from icp_transforms.dashboard.page import write_page

    if not args.output.lower().endswith((".html", ".htm")):
        raise IcpError(f"--output must end in .html, and {args.output} does not")
    groups = write_page(
        args.input, args.output, max_windows=args.max_windows, max_groups=args.max_groups
    )
    windows = sum(len(group.reports) for group in groups[: args.max_groups])
    alerting = sum(bool(group.standing_alerts()) for group in groups)
    print(f"Wrote {args.output}.")
    print(
        f"Windows: {windows:,}. Still in alert at the end: {alerting:,} of {len(groups):,} groups."
    )
    return 0
