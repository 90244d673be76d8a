"""Flags that say how input files are written."""

import argparse
from typing import TYPE_CHECKING

from icp_transforms.cli.flags import job_from_flags

if TYPE_CHECKING:
    from icp_transforms.options.reading import ReadOptions


def add_read_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("input files (needed only when a message asks for one)")
    group.add_argument("--format", choices=["csv", "jsonl", "parquet"], help="default: by name")
    group.add_argument("--encoding", help="such as cp1252 (default: UTF-8, or a byte-order mark's)")
    group.add_argument(
        "--delimiter",
        type=lambda text: "\t" if text in ("tab", "\\t") else text,
        help="between CSV cells: a character, or tab (default: read off the header)",
    )
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    group.add_argument("--thousands", metavar="MARK", help="between groups of three digits")
    group.add_argument("--date-order", choices=["dmy", "mdy"], help="for dates like 01/02/2024")


def read_options(args: argparse.Namespace) -> "ReadOptions":
    from icp_transforms.options.reading import ReadOptions

    return job_from_flags(ReadOptions, args)
