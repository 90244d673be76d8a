"""Reads the input of `icp evaluate` into memory, less the rows that `icp fit` would reject."""

from collections import Counter
from typing import NamedTuple

import pyarrow as pa

from icp_transforms.core.fitted.scores import score_for
from icp_transforms.core.labels.keys import id_keys
from icp_transforms.core.score.row_inputs import read_numbers
from icp_transforms.errors import IcpError
from icp_transforms.io.read.reading import InputPlan, plan_input, read_plan
from icp_transforms.jobs.batch.overwriting import refuse_input_as_output
from icp_transforms.memory.event_files import as_asked
from icp_transforms.options.evaluate import EvaluateJob
from icp_transforms.values.classes import as_outcomes
from icp_transforms.values.numbers import NAN, NULL
from icp_transforms.values.rows import RowCheck
from icp_transforms.values.wording import commonest_reasons, counted


class UsableRows(NamedTuple):
    table: pa.Table  # with the names that the job asked for, and any classes as 1 and 0
    rejected: Counter[str]  # rows, by reason

    def lines(self) -> list[str]:
        """For the report."""
        if not self.rejected:
            return []
        rows = counted(self.rejected.total(), "row")
        return [f"Left out {rows}: {commonest_reasons(self.rejected)}"]


def number_columns(job: EvaluateJob) -> list[str]:
    names = [job.prediction, job.label]
    if job.scale:
        names.append(job.scale)
    if job.band:
        names += job.band
    return names


def time_columns(job: EvaluateJob) -> list[str]:
    """Only a backtest has any."""
    if not job.adapt:
        return []
    return [job.timestamp, job.issued] if job.issued else [job.timestamp]


def key_columns(job: EvaluateJob) -> list[str]:
    names = [*job.group_by, *job.series]
    if job.by:
        names.append(job.by)
    return names


def plan_rows(job: EvaluateJob) -> InputPlan:
    """How to read the job's columns. Only a backtest looks at ids, if the rows have any."""
    keys = key_columns(job)
    ids = job.id_columns if job.adapt else ()
    plan = plan_input(
        job.input,
        job.read,
        numbers=number_columns(job),
        labels=job,
        timestamps=time_columns(job),
        required=keys,
        optional=[name for name in ids if name not in (job.timestamp, *keys)],
        only_named=True,
    )
    if job.output:
        refuse_input_as_output(plan, job.output, "the results")
    return plan


def read_usable_rows(job: EvaluateJob, plan: InputPlan) -> UsableRows:
    """Those that have all their numbers, times and keys. They must be most of the rows."""
    rejected: Counter[str] = Counter()
    table = as_asked(plan)(read_plan(plan, set_aside=rejected))
    check = RowCheck(table)
    missing = (NULL, NAN) if job.adapt else ()  # A backtest's last events may have no labels yet.
    check.numbers(job.prediction)
    labels = as_outcomes(check.labels(job.label, job.positive, *missing), job.positive)
    _, _, *hint_columns = number_columns(job)
    read_numbers(check, hint_columns, score_for(job.scale, band=None))
    for name in time_columns(job):
        check.times(name)
    for names in (job.series, job.group_by):
        if names:
            id_keys(check, names)
    rejected.update(check.reasons.values())
    table = table.drop_columns(job.label).append_column(job.label, pa.array(labels))
    table = table.filter(check.usable())
    if rejected.total() > len(table):
        raise IcpError(
            f"{rejected.total():,} of {rejected.total() + len(table):,} rows were rejected: "
            f"{commonest_reasons(rejected)}"
        )
    return UsableRows(table, rejected)
