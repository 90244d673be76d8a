"""Plans input files as splits that can be read apart, and reads a plan as Arrow tables."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from icp_transforms.errors import IcpError
from icp_transforms.io.read.classes import class_notes
from icp_transforms.io.read.folders import find_files
from icp_transforms.io.read.formats.base import Request
from icp_transforms.io.read.inspection import FileInspector, settle_spellings
from icp_transforms.io.read.splits import Split, read_split
from icp_transforms.io.read.type_inference import infer_column_types
from icp_transforms.options.columns import LabelColumn
from icp_transforms.options.reading import ReadOptions
from icp_transforms.values.classes import ASK_FOR_POSITIVE, is_word
from icp_transforms.values.rows import Rejected
from icp_transforms.values.schemas import common_schema, conform
from icp_transforms.values.wording import commonest_reasons

__all__ = ["InputPlan", "Split", "plan_input", "read_plan", "read_split", "read_table"]

SPLIT_BYTES = 32 << 20  # Smaller splits spread better over workers, and each costs an opening.


@dataclass(frozen=True)
class InputPlan:
    """How to read an input.

    Attributes:
        splits: Its parts, in order.
        total_bytes: The size of its files, as they are stored.
        columns: Each asked name that is there, to the name that it has in the tables.
        names: Of all the columns, as the tables have them.
        files: How many.
        assumptions: What was guessed, in words for the user.
        keeps_lines: The tables hold only the named columns, and then `RAW_LINE`.
        options: What the user said about the files.
    """

    splits: list[Split]
    total_bytes: int
    columns: dict[str, str]
    names: list[str]
    files: int = 0
    assumptions: list[str] = field(default_factory=list)
    keeps_lines: bool = False
    options: ReadOptions = field(default_factory=ReadOptions)


def plan_input(
    patterns: Sequence[str],
    options: ReadOptions | None = None,
    numbers: Sequence[str] = (),
    *,
    labels: LabelColumn | None = None,
    timestamps: Sequence[str] = (),
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    only_named: bool = False,
    keep_lines: bool = False,
    added: Sequence[str] = (),
    numbers_if_clean: Sequence[str] = (),
    infer_types: bool = False,
    finds_totals: bool = True,
) -> InputPlan:
    """Checks each file's header, and settles how it spells numbers and times.

    Args:
        patterns: Files, folders and globs.
        options: What the user said about the files.
        numbers: Columns to read as numbers.
        labels: Which of those holds the labels. If its classes are words, it stays as it is.
        timestamps: Columns to read as times.
        required: Other columns that must be there.
        optional: Columns that may be absent, even if they are named above.
        only_named: Leave out all other columns.
        keep_lines: If every file is JSON Lines, give each row's bytes instead of its other fields.
        added: The fields that will be spliced into those bytes, which a row must not have.
        numbers_if_clean: Text columns to pass through as numbers, if every cell is one or empty.
        infer_types: Give the other text columns a type too, where no cell loses by it.
        finds_totals: Reject the rows that hold the totals of the others.
    """
    asked = tuple(dict.fromkeys([*numbers, *timestamps, *required, *optional]))
    request = Request(
        options or ReadOptions(),
        names=asked,
        required=tuple(name for name in asked if name not in optional),
        only_named=only_named,
        added=tuple(added),
    )
    files, folder_notes = find_files(patterns, asked)
    if labels and is_word(labels.positive):
        numbers = [name for name in numbers if name != labels.label]
    inspector = FileInspector(request, files, numbers=numbers, times=timestamps)
    whole_files = inspector.inspect_all()
    spelling_notes = settle_spellings(whole_files)
    label = inspector.columns.get(labels.label) if labels else None  # as the files spell it
    if not inspector.has_usable_rows:
        _refuse_if_none_is_usable(whole_files, label)
    if label and labels and labels.positive:
        spelling_notes += class_notes(whole_files, label, labels.positive)
    whole_files, type_notes = infer_column_types(
        whole_files, numbers=numbers_if_clean, all_columns=infer_types
    )

    keeps_lines = keep_lines and bool(whole_files) and all(map(_can_keep_lines, whole_files))
    splits: list[Split] = []
    for whole_file in whole_files:
        for split in whole_file.cut(SPLIT_BYTES):
            planned = replace(split, keeps_lines=keeps_lines, finds_totals=finds_totals)
            splits.append(replace(planned, index=len(splits)))
    # Empty files have no header, and lack no column.
    columns = inspector.columns if whole_files else {name: name for name in request.required}
    return InputPlan(
        splits,
        total_bytes=sum(file.size for file in files),
        columns=columns,
        names=list(inspector.names or columns),
        files=len(files),
        assumptions=folder_notes + spelling_notes + type_notes,
        keeps_lines=keeps_lines,
        options=request.options,
    )


def read_table(
    patterns: Sequence[str], options: ReadOptions | None = None, **columns: Any
) -> pa.Table:
    """All rows, in memory. Takes `plan_input`'s arguments, and refuses an unreadable row."""
    return read_plan(plan_input(patterns, options, **columns))


def read_plan(plan: InputPlan, set_aside: Counter[str] | None = None) -> pa.Table:
    """As `read_table`, for a planned input. `set_aside` counts unreadable rows instead."""
    tables = []
    for split in plan.splits:
        for item in read_split(split):
            if not isinstance(item, Rejected):
                tables.append(item)
            elif set_aside is not None:
                set_aside[item.reason] += 1
            else:
                raise IcpError(f"{split.path}: {item.reason}, in {item.row!s:.200}")
    if not tables:
        return pa.table({name: [] for name in plan.names})
    schema = common_schema([table.schema for table in tables])
    return pa.concat_tables(conform(table, schema) for table in tables)


def _refuse_if_none_is_usable(whole_files: list[Split], label: str | None) -> None:
    """Otherwise a job would only say that it got no rows."""
    rows_of_reason: Counter[str] = Counter()
    example_of_reason: dict[str, object] = {}
    for split in whole_files:
        for item in read_split(split):
            if isinstance(item, pa.Table):
                return
            rows_of_reason[item.reason] += 1
            example_of_reason.setdefault(item.reason, item.row)
    if not rows_of_reason:
        return
    [(commonest, _)] = rows_of_reason.most_common(1)
    listed = commonest_reasons(rows_of_reason)
    rows = rows_of_reason.total()
    message = (
        f"{rows:,} of {rows:,} rows were rejected, so nothing was written: {listed}. "
        f"One is {example_of_reason[commonest]!s:.300}"
    )
    if commonest == f"{label} is not a number":
        message += f". {ASK_FOR_POSITIVE}"
    raise IcpError(message)


def _can_keep_lines(split: Split) -> bool:
    """A line cannot stand for a row that gains columns, or whose fields get other names."""
    if not split.reader.has_lines or split.partition:
        return False
    return all(own == name and "." not in name for own, name in split.renames.items())
