"""The job behind `icp evaluate --adapt`."""

import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from icp_transforms.core.labels import twins
from icp_transforms.core.labels.keys import id_keys
from icp_transforms.errors import IcpError
from icp_transforms.evaluation.backtest import Backtest, LabelledEvents
from icp_transforms.evaluation.coverage_figure import coverage_figure
from icp_transforms.io.scratch import publish
from icp_transforms.jobs.batch.usable_rows import (
    plan_rows,
    read_usable_rows,
)
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.options.adapt import AdaptiveOptions
from icp_transforms.options.evaluate import EvaluateJob
from icp_transforms.options.fit import FitOptions
from icp_transforms.values.json_text import json_lines
from icp_transforms.values.numbers import NAN, NULL
from icp_transforms.values.rows import RowCheck
from icp_transforms.values.times import iso_time
from icp_transforms.values.wording import commonest_reasons

_REPORT_VERSION = 1


def run_backtest(job: EvaluateJob) -> Iterator[str]:
    """Fits on the file's earlier rows, and tests on the last `test_fraction` of them."""
    plan = plan_rows(job)
    for assumption in plan.assumptions:
        yield f"Assumed: {assumption}"
    usable = read_usable_rows(job, plan)
    yield from usable.lines()
    table = usable.table
    events = _labelled_events(job, table)
    _warn_of_twins(job, table)
    for_these_rows = {"unseen_group": "pooled", "positive": None}  # The labels are 1 and 0 by now.
    options = AdaptiveOptions.pick(job.adapt_arguments().as_dict() | for_these_rows)
    first_tested = _first_tested_row(events.served_at, options, job.test_fraction)
    past = _known_before(events, first_tested, options)
    future = events.take(slice(first_tested, None))
    settings = FitOptions.pick(job).as_dict() | past.arguments()
    calibrator = Calibrator.fit(past.predictions, past.labels, **settings)
    backtest = Backtest(calibrator, future, options)
    yield str(backtest)
    if job.output:
        report = {"version": _REPORT_VERSION, "results": backtest.results}
        publish(job.output, json_lines([report]))
    if job.figure:
        figure = coverage_figure(backtest.coverage, job.alpha, figure_format(job.figure))
        publish(job.figure, figure)


def figure_format(path: str) -> str:
    """Such as "png"."""
    _, _, suffix = path.rpartition(".")
    return suffix.lower()


def _first_tested_row(times: np.ndarray, options: AdaptiveOptions, test_fraction: float) -> int:
    """The row that starts the period in which the last `test_fraction` of the rows begins."""
    periods = np.asarray(options.schedule().period_number(times))
    row_at_fraction = int((len(times) - 1) * (1 - test_fraction))
    first_period = periods[row_at_fraction]
    if first_period in (periods[0], periods[-1]):
        span = f"{iso_time(int(times[0]))} to {iso_time(int(times[-1]))}"
        raise IcpError(
            f"The rows from {span} do not give a period to fit on and two to test on: choose a "
            "shorter `adapt`."
        )
    return int(np.searchsorted(periods, first_period))


def _known_before(events: LabelledEvents, row: int, options: AdaptiveOptions) -> LabelledEvents:
    """The events before that row, but for forecasts whose labels came in its period or later."""
    earlier = events.take(slice(row))
    if events.issued is None:
        return earlier
    _, delay, _ = options.lengths()
    cutoff = options.schedule().period_start(int(events.issued[row]))
    is_known = earlier.times + delay < cutoff
    if not is_known.any():
        raise IcpError(
            f"No label was known by {iso_time(cutoff)}, so there is nothing to fit on: choose a "
            "smaller `test_fraction`."
        )
    return earlier.take(is_known)


def _warn_of_twins(job: EvaluateJob, table: pa.Table) -> None:
    has_ids = set(job.id_columns) <= set(table.column_names)
    names = job.id_columns if has_ids else job.series
    if job.issued or not names:
        return
    check = RowCheck(table)
    sample = twins.sample_of([id_keys(check, names)], check.times(job.timestamp))
    if twins.has_twins(sample):
        warnings.warn(twins.TWINS_WARNING, stacklevel=1)


def _labelled_events(job: EvaluateJob, table: pa.Table) -> LabelledEvents:
    """The rows that have a label, as they were served. A null `by` is an error."""
    check = RowCheck(table)
    times = check.times(job.timestamp)
    issued = check.times(job.issued) if job.issued else None
    predictions = check.numbers(job.prediction)
    labels = check.numbers(job.label, NULL, NAN)
    hints = {}
    if job.scale:
        hints["scale"] = check.numbers(job.scale)
    if job.band:
        hints["band"] = np.array([check.numbers(name) for name in job.band])
    for argument, names in (("groups", job.group_by), ("series", job.series)):
        if names:
            hints[argument] = id_keys(check, names).to_numpy(zero_copy_only=False)
    groups = None
    if job.by:
        codes, keys = check.keys([job.by])
        groups = np.array([*keys, ""])[codes]  # A null key has the code -1.
    if check.reasons:
        reasons = commonest_reasons(Counter(check.reasons.values()))
        raise IcpError(f"A backtest needs `by` in every row: {reasons}")
    labelled = np.flatnonzero(~np.isnan(labels))
    if not len(labelled):
        raise IcpError(f"No row has a {job.label!r}, so there is nothing to test on.")
    events = LabelledEvents(times, predictions, labels, hints, groups, issued)
    return events.take(labelled[np.argsort(events.served_at[labelled], kind="stable")])
