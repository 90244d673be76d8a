"""Tells the user which of the files' labels count as the positive class."""

from collections import Counter
from collections.abc import Sequence

from icp_transforms.io.read.splits import Split
from icp_transforms.values.classes import ClassNames, rows_by_class

_ROWS_SEEN = 1_000_000  # The launcher reads them, before the job starts.


def class_notes(whole_files: Sequence[Split], column: str, positive: str) -> list[str]:
    """What is assumed of the column, if the files have any label in it."""
    rows_of: Counter[str] = Counter()
    rows = 0
    tables = (table for split in whole_files for table in split.raw_tables([column]))
    for table in tables:
        if column in table.column_names:
            rows_of.update(rows_by_class(table[column]))
        rows += table.num_rows
        if rows >= _ROWS_SEEN:
            break
    if not rows_of:
        return []
    extent = f" in the first {rows:,} rows" if rows >= _ROWS_SEEN else ""
    return [f"{column} is {ClassNames.of(rows_of, positive)}{extent}"]
