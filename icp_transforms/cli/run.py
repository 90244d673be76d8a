"""Run the batch and streaming jobs that a YAML config describes."""

import argparse

from icp_transforms.cli.messages import FAILED, print_summary
from icp_transforms.options.stream import LOOPBACK


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config", metavar="CONFIG", help="such as configs/batch.yaml or configs/streaming.yaml"
    )
    parser.add_argument(
        "--host",
        help="the address on which LOOPBACK workers listen; whoever reaches it can run code "
        f"(default: {LOOPBACK})",
    )


def run(args: argparse.Namespace) -> int:
    from icp_transforms.jobs.batch.fit import run_fit
    from icp_transforms.jobs.batch.monitor import run_monitor
    from icp_transforms.jobs.batch.score import run_score
    from icp_transforms.jobs.config import load_config
    from icp_transforms.jobs.runners.host import Host

    host_flags = []
    if args.host is not None:
        host_flags.append(f"--loopback_host={Host.resolve(args.host).address}")
    config = load_config(args.config)
    beam_args = [*config.beam, *args.beam_args, *host_flags]
    status = 0
    if config.fit:
        print_summary(run_fit(config.fit, beam_args), args)
    if config.score:
        print_summary(run_score(config.score, beam_args), args)
    if config.monitor:
        monitored = run_monitor(config.monitor, beam_args)
        print_summary(monitored, args)
        if config.monitor.fail_on_incident and monitored.has_incident():
            status = FAILED
    if config.report:
        from icp_transforms.jobs.batch.report import run_report

        page = run_report(config.report)
        print_summary(page.text, args)
        if config.report.fail_on_incident and page.has_incident:
            status = FAILED
    if config.stream:
        from icp_transforms.jobs.stream.launch import run_stream

        print_summary(run_stream(config.stream, beam_args), args)
    return status
