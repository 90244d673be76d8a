"""Flags that several commands share."""

import argparse
from typing import TYPE_CHECKING, Any, TypeVar

from icp_transforms.errors import IcpError

if TYPE_CHECKING:
    from pydantic import BaseModel

Job = TypeVar("Job", bound="BaseModel")

INTERVAL_FLAGS = ("method", "alpha", "side", "clip", "unseen_group", "mean_range")


def add_input_flag(
    parser: argparse.ArgumentParser,
    help: str = "CSV, JSON Lines or Parquet files, or globs of them",
) -> None:
    parser.add_argument(
        "--input",
        required=True,
        nargs="+",
        action="extend",
        metavar="PATH",
        help=help,
    )


def add_calibrator_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--calibrator", required=True, metavar="PATH", help="a file from icp fit")


def add_column_flags(parser: argparse.ArgumentParser, *names: str) -> None:
    """Add a flag for each column, such as --prediction, whose default is its own name."""
    group = parser.add_argument_group("columns")
    for name in names:
        group.add_argument(
            f"--{name}", default=name, metavar="COLUMN", help=f"the {name} column (default: {name})"
        )


def add_interval_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("intervals")
    group.add_argument(
        "--method",
        choices=["sicp", "ticp", "marginal"],
        default="sicp",
        help="split or transductive isotonic, or plain split conformal (default: sicp)",
    )
    group.add_argument(
        "--alpha",
        type=float,
        nargs="+",
        action="extend",
        metavar="A",
        help="the miss rate, 0.1 for 90%% intervals; give several for more columns "
        "(default: the fit's)",
    )
    group.add_argument(
        "--side",
        choices=["symmetric", "equal_tailed", "lower", "upper"],
        default="symmetric",
        help="the interval's shape; lower and upper give that bound only (default: symmetric)",
    )
    group.add_argument(
        "--clip", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the outcome's known range"
    )
    group.add_argument(
        "--unseen-group",
        choices=["reject", "pooled"],
        default="reject",
        help="what a row gets when its group was not in the fit (default: reject)",
    )
    group.add_argument(
        "--mean-range", action="store_true", help="add TICP's range of self-calibrated means"
    )


def interval_options(args: argparse.Namespace) -> dict[str, Any]:
    """The flags of `add_interval_flags` as keyword arguments."""
    options = {name: getattr(args, name) for name in INTERVAL_FLAGS}
    if args.alpha is not None:
        options["alpha"] = args.alpha[0] if len(args.alpha) == 1 else tuple(args.alpha)
    if args.clip is not None:
        options["clip"] = tuple(args.clip)
    return options


def job_from_flags(job_type: type[Job], args: argparse.Namespace, **overrides: Any) -> Job:
    """Build a job from the flags named as its fields. A flag left at None keeps the default."""
    from pydantic import ValidationError

    given = {name: getattr(args, name, None) for name in job_type.model_fields} | overrides
    try:
        return job_type(**{name: value for name, value in given.items() if value is not None})
    except ValidationError as error:
        first = error.errors()[0]
        flag = f"--{str(first['loc'][0]).replace('_', '-')}: " if first["loc"] else ""
        raise IcpError(flag + first["msg"].removeprefix("Value error, ")) from error
