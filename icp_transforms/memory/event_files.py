"""Which columns of a file of events the monitor reads."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from icp_transforms.core.adaptive.columns import ADDED
from icp_transforms.core.monitor.counting.batches import (
    CALIBRATED,
    LABEL_ONLY,
    SCORED_COLUMNS,
    scored_prefix,
)
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.core.score.calibrator import FittedCalibrator, key_columns_of
from icp_transforms.errors import IcpError
from icp_transforms.io.read.reading import InputPlan, plan_input
from icp_transforms.options.reading import ReadOptions
from icp_transforms.values.arrays import is_text, matches
from icp_transforms.values.spellings.notation import NumberReader

_PLAIN_NUMBER = r"^\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*$"


def plan_events(
    paths: Sequence[str],
    read: ReadOptions,
    settings: MonitorSettings,
    calibrator: FittedCalibrator | None,
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    more_times: Sequence[str] = (),
) -> InputPlan:
    """Plans to read the columns that the monitor needs.

    Args:
        paths: Files, folders or globs.
        read: How to read them.
        settings: Names the columns.
        calibrator: Names those of its groups and hints. If it is not known yet, all are read.
        required: More columns, which must be there.
        optional: More columns, which are read if they are there.
        more_times: More columns of times, which must be there.
    """
    timestamp = settings.timestamp
    if timestamp is None:
        raise IcpError("`timestamp` must name a column for events to be read from files")
    groups = key_columns_of(calibrator) if calibrator else ()
    hints = calibrator.hint_columns if calibrator else ()
    needed = [*groups, *settings.watch, *required]
    # The usual label column may be absent, but one that was named is surely meant to be there.
    optional_label = [settings.label] if settings.label == "label" else []

    def plan_with(prefix: str) -> InputPlan:
        lower, upper, guarantee, calibrator_id = (prefix + name for name in SCORED_COLUMNS)
        adaptation = [prefix + name for name in ADDED]
        scored_numbers = [lower, upper, *adaptation]
        scored = [*scored_numbers, guarantee, calibrator_id, prefix + CALIBRATED]
        wanted = [*scored, LABEL_ONLY, *optional_label, *optional]
        return plan_input(
            paths,
            read,
            numbers=[settings.prediction, settings.label, *hints, *scored_numbers],
            labels=settings,
            timestamps=[timestamp, *more_times],
            required=needed,
            optional=[name for name in wanted if name not in needed],
            only_named=calibrator is not None,
        )

    # The files' own names, which a first plan finds, may show that scoring gave them a prefix.
    plan = plan_with(settings.prefix)
    prefix = scored_prefix(plan.names, settings.prefix)
    return plan if prefix == settings.prefix else plan_with(prefix)


def as_asked(plan: InputPlan, watch: Sequence[str] = ()) -> Callable[[pa.Table], pa.Table]:
    """A function that gives the plan's tables the column names that were asked for.

    A watched column may hold categories, and one named `calibrated` may not be scoring's, so the
    reader left them as text. If the files have decimal commas, the function also writes the numbers
    in those columns with points.
    """
    asked_names = {in_file: asked for asked, in_file in plan.columns.items()}
    has_commas = any(split.conversion.marks("").decimal == "," for split in plan.splits)
    left_as_text = [*watch, *(name for name in plan.columns if name.endswith(CALIBRATED))]
    return partial(_respelled, asked_names, left_as_text if has_commas else ())


def _respelled(
    asked_names: Mapping[str, str], with_commas: Sequence[str], table: pa.Table
) -> pa.Table:
    table = table.rename_columns([asked_names.get(name, name) for name in table.column_names])
    for position, name in enumerate(table.column_names):
        if name in with_commas and is_text(table[name].type):
            with_points = NumberReader(name, decimal=",").in_plain_notation(table[name])
            is_number = matches(with_points, _PLAIN_NUMBER)
            table = table.set_column(
                position, name, pc.if_else(is_number, with_points, table[name])
            )
    return table
