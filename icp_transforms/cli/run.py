"""Run the batch and streaming jobs that a YAML config describes."""

import argparse

from icp_transforms.options.spelling import as_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config", metavar="CONFIG", help="such as configs/batch.yaml or configs/streaming.yaml"
    )


def run(args: argparse.Namespace) -> int:
    from icp_transforms.jobs.config import load_config
    from icp_transforms.jobs.fit import run_fit
    from icp_transforms.jobs.monitor import run_monitor
    from icp_transforms.jobs.score import run_score

    config = load_config(args.config)
    beam_args = [*config.beam, *args.beam_args]
    if config.fit:
        print(as_config(str(run_fit(config.fit, beam_args))))
    if config.score:
        print(as_config(str(run_score(config.score, beam_args))))
    if config.monitor:
        print(as_config(str(run_monitor(config.monitor, beam_args))))
    if config.stream:
        from icp_transforms.jobs.stream_runner import run_stream

        print(as_config(str(run_stream(config.stream, beam_args))))
    return 0
