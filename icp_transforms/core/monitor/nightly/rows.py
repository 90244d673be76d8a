"""A run's rows on their way from the check to the count, and those that wait for a later run."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from icp_transforms.core.labels.seen import identities
from icp_transforms.core.monitor.counting.batches import LABEL_ONLY, Batch
from icp_transforms.core.monitor.nightly.ledger import Sightings
from icp_transforms.values import arrays
from icp_transforms.values.classes import parse_labels
from icp_transforms.values.keys import key_column
from icp_transforms.values.schedule import Schedule
from icp_transforms.values.schemas import one_for_each_schema
from icp_transforms.values.times import ARROW_TIME

# The columns that a checked row gains. Saved states hold them.
IDENTITY = "icp.identity"
HAS_ID = "icp.has_id"
CALIBRATOR = "icp.calibrator"  # the id of the one that it is judged against
MADE_AT = "icp.made_at"  # when it was issued, or else its time, in microseconds
HELD_SINCE = "icp.held_since"  # of a label that has no event yet, by the state's clock


class RowNames(NamedTuple):
    """The columns by which rows are known, and joined to their labels."""

    ids: tuple[str, ...]
    timestamp: str
    issued: str | None
    label: str
    positive: str | None

    @property
    def id_parts(self) -> list[str]:
        """But for the time, which is no text."""
        return [name for name in self.ids if name != self.timestamp]

    def times(self, table: pa.Table) -> np.ndarray:
        """Of checked rows, in microseconds."""
        return table[self.timestamp].cast(pa.int64()).to_numpy()

    def twin_keys(self, table: pa.Table) -> np.ndarray:
        """Equal for events with one id and one time, which share their label."""
        times = table[self.timestamp].cast(pa.int64()).fill_null(0).to_numpy()
        return identities([times, *(table[name].fill_null("") for name in self.id_parts)])

    def sightings(self, table: pa.Table, schedule: Schedule) -> Sightings:
        """Of checked rows."""
        return Sightings(
            slices=schedule.slice_number(self.times(table)),
            identities=table[IDENTITY].to_numpy(),
            has_id=table[HAS_ID].to_numpy(),
            labels=table[self.label].to_numpy(),
            is_label_only=table[LABEL_ONLY].to_numpy(),
        )

    def checked(
        self,
        batch: Batch,
        *,
        made_at: np.ndarray,
        group_columns: Sequence[str],
        current_calibrator: str,
    ) -> pa.Table:
        """The usable rows of a table's batch, with plain types and the columns above."""
        table = batch.rows
        assert isinstance(table, pa.Table)
        scored = batch.scored
        columns = {name: arrays.plain(table[name]) for name in table.column_names}
        has_id = np.full(len(table), set(self.ids) <= set(columns))
        for name in self.id_parts:
            if name in columns:
                columns[name] = key_column(table[name])
                has_id &= columns[name].is_valid().to_numpy(zero_copy_only=False)

        key_names = sorted({*self.id_parts, *group_columns} & set(columns))
        keys = [key_column(columns[name]).fill_null("") for name in key_names]
        by_keys = identities([scored.times, made_at, *keys])
        by_prediction = identities([by_keys, scored.predictions])
        is_known_by_keys = has_id & bool(self.issued)

        labels = np.full(len(table), np.nan)
        if self.label in columns:
            labels = parse_labels(table[self.label], self.positive).values
        calibrators = pa.array([*batch.ids, current_calibrator])
        columns |= {
            self.timestamp: pa.array(scored.times, ARROW_TIME),
            self.label: pa.array(labels, from_pandas=True),  # NaN is null.
            LABEL_ONLY: pa.array(scored.is_label_only),
            IDENTITY: pa.array(np.where(is_known_by_keys, by_keys, by_prediction)),
            HAS_ID: pa.array(has_id),
            CALIBRATOR: calibrators.take(batch.id_codes % len(calibrators)),  # -1 is the last.
            MADE_AT: pa.array(made_at),
        }
        return pa.table(columns).filter(batch.usable())


@dataclass
class Waiting:
    """What the next run's label join takes beside its own files. Each is a few tables.

    Attributes:
        events: Checked rows that have an id and no label.
        labelled: The ids, times and labels of those that have one. They keep a label that is sent
            again from going to another event with the same id, and give theirs to later twins.
        labels: Those that came before their events, with `HELD_SINCE`.
    """

    events: list[pa.Table] = field(default_factory=list)
    labelled: list[pa.Table] = field(default_factory=list)
    labels: list[pa.Table] = field(default_factory=list)

    def calibrator_ids(self) -> set[str]:
        """Those that the events' labels will be judged against."""
        return {id for table in self.events for id in pc.unique(table[CALIBRATOR]).to_pylist()}


def compacted(tables: Iterable[pa.Table]) -> list[pa.Table]:
    """The same rows in few tables of one chunk each, so that equal rows are stored alike."""
    plain = [table.replace_schema_metadata() for table in tables if len(table)]
    return [table.combine_chunks() for table in one_for_each_schema(plain)]
