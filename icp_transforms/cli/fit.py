"""Fit a calibrator from rows that hold a model's prediction and the true label."""

import argparse

from icp_transforms.cli import flags
from icp_transforms.cli.read_flags import add_read_flags, read_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_input_flag(parser)
    parser.add_argument("--output", required=True, metavar="PATH", help="the calibrator file")
    flags.add_column_flags(parser, "prediction", "label")
    fit = parser.add_argument_group("fit")
    fit.add_argument(
        "--alpha",
        type=float,
        metavar="A",
        help="the miss rate that sizes the levels and is the default when scoring (default: 0.1)",
    )
    fit.add_argument(
        "--group-by",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="fit one calibrator for each value of these columns",
    )
    fit.add_argument(
        "--min-level-size",
        type=_level_size,
        metavar="N",
        help="pool levels until each has N fitting rows; 1 is the plain isotonic fit "
        "(default: auto)",
    )
    fit.add_argument(
        "--center",
        choices=["step", "smooth"],
        help="centre intervals on the level's value, or on a smooth curve (default: step)",
    )
    fit.add_argument(
        "--fit-fraction",
        type=float,
        metavar="F",
        help="the share of rows that fit the levels; the rest size the intervals",
    )
    fit.add_argument("--seed", type=int, metavar="N", help="of the split of the rows (default: 0)")
    fit.add_argument(
        "--max-bytes", type=int, metavar="N", help="the calibrator's size limit (default: 32 MB)"
    )
    add_read_flags(parser)


def run(args: argparse.Namespace) -> int:
    from icp_transforms.jobs.fit import FitJob, run_fit

    print(run_fit(flags.job_from_flags(FitJob, args, read=read_options(args)), args.beam_args))
    return 0


def _level_size(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number or auto, not {text!r}")
    return text if text == "auto" else int(text)
