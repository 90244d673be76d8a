"""How both joins read ids, times and labels, and what they say of the result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pyarrow as pa
from apache_beam.pvalue import TaggedOutput

from icp_transforms.core.labels.buckets import bucket_of
from icp_transforms.core.labels.keys import id_keys, with_times
from icp_transforms.core.labels.matching import NO_TIME, REASONS, REASONS_BY_TIME, Outcome
from icp_transforms.options.columns import IdColumn, LabelColumn
from icp_transforms.options.reading import DateOrder
from icp_transforms.transforms.common import arrow_coder  # noqa: F401  (registers the coder)
from icp_transforms.transforms.common.counters import increase
from icp_transforms.values.classes import parse_labels
from icp_transforms.values.keys import rows_by_code
from icp_transforms.values.rows import Rejected, RowCheck
from icp_transforms.values.times import EARLIEST, LATEST, TimeReader

UNMATCHED = "unmatched"  # the tag of the labels that were not used


@dataclass(frozen=True)
class JoinColumns:
    """Reads one side of a join. Each side needs its own, as a `TimeReader` remembers.

    Attributes:
        ids: The columns of the id.
        by_time: Whether a label must have its event's very time.
    """

    ids: tuple[str, ...]
    label: str
    timestamp: str | None
    time_reader: TimeReader = field(default_factory=TimeReader)
    by_time: bool = False
    positive: str | None = None

    @classmethod
    def of(
        cls, key: IdColumn, labels: LabelColumn, timestamp: str | None, times: DateOrder
    ) -> Self:
        key.check_issued(timestamp)
        by_time = key.joins_by_time(timestamp)
        ids = key.id_columns
        if by_time:  # The two sides may spell one time in two ways, so it is no text to join on.
            ids = tuple(name for name in ids if name != timestamp) or ids
        return cls(ids, labels.label, timestamp, times.time_reader(), by_time, labels.positive)

    @property
    def plain_id(self) -> str | None:
        """The id's column, if the keys are that column's and nothing more."""
        if len(self.ids) == 1 and not self.by_time:
            return self.ids[0]
        return None

    def keys(self, check: RowCheck) -> pa.Array:
        """The text by which each row is joined. A row without one is rejected."""
        keys = id_keys(check, self.ids)
        if not (self.by_time and self.timestamp):
            return keys
        time_check = RowCheck(check.rows)
        times = time_check.times(self.timestamp, self.time_reader)
        check.reasons = time_check.reasons | check.reasons
        return with_times(keys, times, has_time=time_check.usable())

    def labels(self, check: RowCheck) -> np.ndarray:
        """Of rows that bring nothing else, so one that has none is rejected."""
        return check.labels(self.label, self.positive)

    def own_labels(self, check: RowCheck) -> np.ndarray:
        """The labels that events came with, and NaN for the others."""
        column = check.optional(self.label)
        if column is None:
            return np.full(check.size, np.nan)
        return parse_labels(column, self.positive).values

    def times(self, check: RowCheck) -> np.ndarray:
        """In microseconds. A row without a usable one has `NO_TIME`: its id may be enough.

        Raises:
            Ambiguous: If the times could be read in two ways.
        """
        column = check.optional(self.timestamp) if self.timestamp else None
        if column is None:
            return np.full(check.size, NO_TIME)
        times, problems = self.time_reader.read(column)
        if problems is not None:
            times = np.where(problems, NO_TIME, times)
        return plausible(times)


def plausible(times: np.ndarray) -> np.ndarray:
    """With `NO_TIME` for such as Beam's first time, which an element has if it was given none."""
    return np.where((times >= EARLIEST) & (times <= LATEST), times, NO_TIME)


def time_column(times: np.ndarray) -> pa.Array:
    """Microseconds, with a null for `NO_TIME`."""
    return pa.array(times, mask=times == NO_TIME)


def split_by_key(
    table: pa.Table, keys: pa.Array | pa.ChunkedArray, count: int
) -> Iterator[tuple[int, pa.Table]]:
    """Each of `count` buckets that has rows, with its rows."""
    for bucket, rows in rows_by_code(bucket_of(keys, count)):
        if len(rows) == len(table):
            yield bucket, table
        else:
            yield bucket, table.take(rows)


def unmatched(
    rows: Sequence[object], why: np.ndarray | str, *, by_time: bool = False
) -> Iterator[TaggedOutput]:
    """Counts labels that were not used, and sets them aside.

    Args:
        rows: The labels.
        why: Each one's `Outcome`, or one reason for all.
        by_time: As in `JoinColumns`.
    """
    if isinstance(why, str):
        reasons = [why] * len(rows)
    else:
        wording = REASONS_BY_TIME if by_time else REASONS
        reasons = [wording[Outcome(outcome)] for outcome in why.tolist()]
    increase("unmatched_labels", len(rows))
    for row, reason in zip(rows, reasons, strict=True):
        yield TaggedOutput(UNMATCHED, Rejected(row, reason))
