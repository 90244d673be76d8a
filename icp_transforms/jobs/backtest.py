"""The job behind `icp evaluate --adapt`."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from icp_transforms.core.calibrator import Calibrator
from icp_transforms.errors import IcpError
from icp_transforms.evaluation.backtest import Backtest, History
from icp_transforms.evaluation.coverage_figure import coverage_figure
from icp_transforms.io.reading import read_table
from icp_transforms.io.storage import write_atomically
from icp_transforms.options.adapt import AdaptiveOptions
from icp_transforms.options.evaluate import EvaluateJob
from icp_transforms.options.fit import FitOptions
from icp_transforms.values.columns import find_column
from icp_transforms.values.json_text import json_lines
from icp_transforms.values.rows import RowCheck
from icp_transforms.values.times import iso_time


def run_backtest(job: EvaluateJob) -> Iterator[str]:
    """Fits on the file's earlier rows, and tests on the last `test_fraction` of them."""
    history = _read(job)
    options = AdaptiveOptions.pick(job.adapt_arguments())
    periods = history.times // options.lengths()[0]
    first = np.searchsorted(periods, periods[int((len(periods) - 1) * (1 - job.test_fraction))])
    if first == 0 or periods[first] == periods[-1]:
        raise IcpError(
            f"A backtest needs a period to fit on and two to test on, and the rows from "
            f"{' to '.join(map(iso_time, history.times[[0, -1]].tolist()))} do not "
            "give that: choose a shorter `adapt`."
        )
    past = history.take(slice(first))
    settings = FitOptions.pick(job).as_dict() | past.arguments()
    calibrator = Calibrator.fit(past.predictions, past.labels, **settings)
    backtest = Backtest(calibrator, history.take(slice(first, None)), options)
    yield str(backtest)
    if job.output:
        write_atomically(job.output, json_lines([{"version": 1, "results": backtest.results}]))
    if job.figure:
        suffix = job.figure.rpartition(".")[2].lower()
        write_atomically(job.figure, coverage_figure(backtest.coverage, job.alpha, suffix))


def _read(job: EvaluateJob) -> History:
    hints = {"scale": [job.scale]} if job.scale else {"band": job.band} if job.band else {}
    numbers = [job.prediction, job.label, *(name for names in hints.values() for name in names)]
    by = [job.by] if job.by else []
    table = read_table(
        job.input,
        job.read,
        numbers=numbers,
        timestamps=[job.timestamp],
        required=by,
        only_named=True,
    )
    names = [*numbers, job.timestamp, *by]
    check = RowCheck(
        pa.table({name: table[find_column(name, table.column_names)] for name in names})
    )
    values = {name: check.numbers(name) for name in numbers}
    times, groups = check.times(job.timestamp, None), None
    if by:
        codes, keys = check.keys(by)
        groups = np.array([*keys, ""])[codes]
    if check.reasons or not check.size:
        position, reason = min(check.reasons.items(), default=(0, "is missing"))
        raise IcpError(f"A backtest needs whole rows, and in row {position + 1:,} {reason}.")
    stacked = {kind: np.squeeze([values[name] for name in names]) for kind, names in hints.items()}
    history = History(times, values[job.prediction], values[job.label], stacked, groups)
    return history.take(np.argsort(times, kind="stable"))
