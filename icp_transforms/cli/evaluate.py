"""Compare marginal split conformal, SICP, TICP and SC-CP on your own labelled predictions."""

import argparse

from icp_transforms.cli import flags
from icp_transforms.cli.read_flags import add_read_flags, read_options
from icp_transforms.errors import IcpError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_input_flag(parser)
    parser.add_argument("--output", metavar="PATH", help="also write the figures as JSON")
    parser.add_argument("--figure", metavar="PATH", help="draw the first split: .png, .svg or .pdf")
    parser.add_argument("--by", metavar="COLUMN", help="break the figures down by this column")
    parser.add_argument("--methods", nargs="+", choices=["marginal", "sicp", "ticp", "sccp"])
    parser.add_argument("--alpha", type=float, default=0.1, help="the miss rate (default: 0.1)")
    parser.add_argument(
        "--center", choices=["step", "smooth"], default="step", help="as in icp fit"
    )
    parser.add_argument("--min-level-size", type=int, metavar="N", help="as in icp fit")
    parser.add_argument("--repeats", type=int, default=10, help="random splits (default: 10)")
    parser.add_argument("--test-fraction", type=float, default=0.4, help="held out (default: 0.4)")
    parser.add_argument("--seed", type=int, default=0, help="of the splits (default: 0)")
    flags.add_column_flags(parser, "prediction", "label")
    add_read_flags(parser)


def run(args: argparse.Namespace) -> int:
    from icp_transforms.evaluation import compare, presentation
    from icp_transforms.evaluation.metrics import METRICS
    from icp_transforms.io.reading import read_table
    from icp_transforms.io.storage import write_atomically
    from icp_transforms.values.columns import find_column
    from icp_transforms.values.json_text import json_lines

    figure_format = (args.figure or ".png").rpartition(".")[2].lower()
    if figure_format not in ("png", "svg", "pdf"):
        raise IcpError("--figure must end in .png, .svg or .pdf.")
    numbers, by = [args.prediction, args.label], [args.by] if args.by else []
    table = read_table(
        args.input, read_options(args), numbers=numbers, required=by, only_named=True
    )
    predictions, labels, *groups = (table[find_column(n, table.column_names)] for n in numbers + by)
    splits = (predictions, labels, groups[0] if by else None, args.repeats, args.test_fraction)
    size = "auto" if args.min_level_size is None else args.min_level_size
    options = {"alpha": args.alpha, "center": args.center, "min_level_size": size}

    results = compare.compare(compare.random_trials(*splits, args.seed), args.methods, **options)
    print(presentation.text_table(results, ["group"] * len(by) + ["method", *METRICS]))
    print(
        f"\nMean ± standard error over {args.repeats} splits of {table.num_rows:,} rows, held out."
    )
    for error in results[compare.IN_SAMPLE].drop_null().to_pylist():
        print(f"TICP's calibration error on its own rows, zero by construction: {error:.4f}")
    if args.output:
        write_atomically(args.output, json_lines([{"version": 1, "results": results.to_pylist()}]))
    if args.figure:
        trial = next(compare.random_trials(*splits, args.seed))
        _, bands = compare.fit_methods(trial, args.methods, **options)
        write_atomically(args.figure, presentation.figure(trial, bands, figure_format))
    return 0
