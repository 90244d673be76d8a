"""Serve the report page, live over a growing folder of reports, and Prometheus's /metrics."""

import argparse
import contextlib

from icp_transforms.cli.flags import add_flags, from_flags
from icp_transforms.options.dashboard import ServeJob


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, ServeJob)


def run(args: argparse.Namespace) -> int:
    from icp_transforms.dashboard.server import DashboardServer

    server = DashboardServer(from_flags(ServeJob, args))
    with server, contextlib.suppress(KeyboardInterrupt):
        print(f"Page:    {server.url}\nMetrics: {server.url}metrics\nCtrl-C stops.", flush=True)
        server.serve_forever()
    return 0
