"""Compare marginal split conformal, SICP, TICP and SC-CP on your own labelled predictions."""

import argparse

from icp_transforms.cli.flags import add_flags, from_flags
from icp_transforms.errors import IcpError
from icp_transforms.options.evaluate import EvaluateJob
from icp_transforms.options.fit import FitOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, EvaluateJob)


def run(args: argparse.Namespace) -> int:
    from icp_transforms.evaluation import compare, presentation
    from icp_transforms.evaluation.metrics import METRICS
    from icp_transforms.io.reading import read_table
    from icp_transforms.io.storage import write_atomically
    from icp_transforms.values.columns import find_column
    from icp_transforms.values.json_text import json_lines

    job = from_flags(EvaluateJob, args)
    figure_format = (job.figure or ".png").rpartition(".")[2].lower()
    if figure_format not in ("png", "svg", "pdf"):
        raise IcpError("--figure must end in .png, .svg or .pdf.")
    numbers, by = [job.prediction, job.label], [job.by] if job.by else []
    table = read_table(job.input, job.read, numbers=numbers, required=by, only_named=True)
    predictions, labels, *groups = (table[find_column(n, table.column_names)] for n in numbers + by)
    splits = (predictions, labels, groups[0] if by else None, job.repeats, job.test_fraction)
    options = FitOptions.pick(job)

    results = compare.compare(compare.random_trials(*splits, job.seed), job.methods, options)
    print(presentation.text_table(results, ["group"] * len(by) + ["method", *METRICS]))
    print(
        f"\nMean ± standard error over {job.repeats} splits of {table.num_rows:,} rows, held out."
    )
    for error in results[compare.IN_SAMPLE].drop_null().to_pylist():
        print(f"TICP's calibration error on its own rows, zero by construction: {error:.4f}")
    if job.output:
        write_atomically(job.output, json_lines([{"version": 1, "results": results.to_pylist()}]))
    if job.figure:
        trial = next(compare.random_trials(*splits, job.seed))
        _, by_method = compare.fit_methods(trial, job.methods, options)
        write_atomically(job.figure, presentation.figure(trial, by_method, figure_format))
    return 0
