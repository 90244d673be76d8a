"""Train a model on made-up data, calibrate it, monitor a drifting stream, and draw the page."""

import argparse
import sys
from functools import partial
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("out/demo"),
        metavar="FOLDER",
        help="a local folder for the data, the calibrator and the page (default: %(default)s)",
    )
    parser.add_argument("--seed", type=int, default=0, help="another seed gives other data")
    parser.add_argument(
        "--stream", action="store_true", help="play the events into the streaming job instead"
    )


def run(args: argparse.Namespace) -> int:
    from icp_transforms.jobs.demo import run_demo
    from icp_transforms.jobs.trial import run_trial

    play = run_trial if args.stream else run_demo
    print(play(args.output, args.seed, args.beam_args, partial(print, file=sys.stderr)))
    return 0
