"""Add a calibrated prediction and a conformal interval to every row, keeping its columns."""

import argparse

from icp_transforms.cli import flags
from icp_transforms.cli.read_flags import add_read_flags, read_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_calibrator_flag(parser)
    flags.add_input_flag(parser)
    parser.add_argument(
        "--output",
        required=True,
        metavar="PATH",
        help="a .csv, .jsonl or .parquet file, written in input order, or a folder for shards",
    )
    parser.add_argument(
        "--prefix", metavar="TEXT", help="put before the added columns' names, to avoid a clash"
    )
    parser.add_argument(
        "--escape-formulas",
        action="store_true",
        help="in CSV output, put ' before text that a spreadsheet would run as a formula",
    )
    flags.add_column_flags(parser, "prediction")
    flags.add_interval_flags(parser)
    add_read_flags(parser)


def run(args: argparse.Namespace) -> int:
    from icp_transforms.jobs.score import ScoreJob, run_score

    options = flags.interval_options(args)
    job = flags.job_from_flags(ScoreJob, args, read=read_options(args), **options)
    print(run_score(job, args.beam_args))
    return 0
