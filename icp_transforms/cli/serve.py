"""Serve the report page, live over a growing folder of reports, and Prometheus's /metrics."""

import argparse
import contextlib

from icp_transforms.cli.report import add_page_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_page_flags(parser)
    parser.add_argument(
        "--host",
        default="127.0.0.1",
        help="the address to listen on; there is no login or TLS (default: %(default)s)",
    )
    parser.add_argument(
        "--port", type=int, default=8642, help="0 takes any free port (default: %(default)s)"
    )


def run(args: argparse.Namespace) -> int:
    from icp_transforms.dashboard.server import DashboardServer

    server = DashboardServer(
        args.input,
        host=args.host,
        port=args.port,
        max_windows=args.max_windows,
        max_groups=args.max_groups,
    )
    with server, contextlib.suppress(KeyboardInterrupt):
        print(f"Page:    {server.url}\nMetrics: {server.url}metrics\nCtrl-C stops.", flush=True)
        server.serve_forever()
    return 0
