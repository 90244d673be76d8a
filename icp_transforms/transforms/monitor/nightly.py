"""What the workers of `icp monitor --state` do: check rows, and leave them for the launcher."""

import uuid
from collections.abc import Callable, Iterator

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import TaggedOutput

from icp_transforms.core.monitor.counting.batch_counter import BatchCounter
from icp_transforms.core.monitor.nightly.rows import HAS_ID, IDENTITY, RowNames
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.core.score.calibrator import key_columns_of
from icp_transforms.io.scratch import Scratch
from icp_transforms.transforms.common.counters import increase
from icp_transforms.transforms.common.files import position_of
from icp_transforms.transforms.common.outputs import REJECTED
from icp_transforms.transforms.monitor.calibrators import Listed, finder
from icp_transforms.values.table_bytes import table_to_bytes
from icp_transforms.values.times import iso_time

SLICES = "slices"  # the tag of the starts of the input's slices
CLOSED_COUNTER = "rows_of_closed_windows"


class CheckRows(beam.DoFn):
    """Takes the tables of `ReadTables`, and gives those of their checked rows that can be joined.

    Args:
        settings: The monitor's.
        names: Of the rows' columns.
        calibrators: Those that served them.
        as_asked: Gives a table the column names that were asked for.
        closed_until: Earlier rows are rejected.
        scratch: Where the rows go that need no join.
        joins_labels: Whether there is a join.
    """

    def __init__(
        self,
        settings: MonitorSettings,
        names: RowNames,
        calibrators: Listed,
        as_asked: Callable[[pa.Table], pa.Table],
        *,
        closed_until: int,
        scratch: Scratch,
        joins_labels: bool,
    ) -> None:
        self._settings = settings
        self._counter = BatchCounter(settings)
        self._names = names
        self._calibrators = calibrators
        self._as_asked = as_asked
        self._closed_until = closed_until
        self._scratch = scratch
        self._joins_labels = joins_labels

    def process(self, table: pa.Table) -> Iterator[pa.Table | TaggedOutput]:
        if not len(table):
            return
        find = finder(self._calibrators, None)
        # The rows are counted only to learn which of them are usable.
        batch = self._counter.count(self._as_asked(table), find).batch
        made_at = batch.scored.times
        if issued := self._names.issued:
            made_at = batch.times(issued, self._settings.time_reader(issued))
        is_closed = batch.usable() & (batch.scored.times < self._closed_until)
        if is_closed.any():
            increase(CLOSED_COUNTER, int(is_closed.sum()))
            batch.reject(is_closed, _closed_reason(self._closed_until))
        for rejected in batch.rejected():
            yield TaggedOutput(REJECTED, rejected)

        current = find(None)
        assert current is not None
        rows = self._names.checked(
            batch,
            made_at=made_at,
            group_columns=key_columns_of(current),
            current_calibrator=current.id,
        )
        increase("monitored_rows", len(rows))
        starts = self._settings.schedule.slice_start(self._names.times(rows))
        yield TaggedOutput(SLICES, {"starts": np.unique(starts).tolist()})
        is_joined = rows[HAS_ID].to_numpy() & self._joins_labels
        if is_joined.any():
            yield rows.filter(is_joined)
        if not is_joined.all():  # Under a name that a retry would give it again.
            self._scratch.write(position_of(table), table_to_bytes(rows.filter(~is_joined)))


def keep_joined(table: pa.Table, scratch: Scratch) -> None:
    """Leaves a join's events for the launcher. They have ids, so a retry's copies do no harm."""
    if IDENTITY in table.column_names:  # The others had their labels in an earlier run.
        scratch.write(f"joined-{uuid.uuid4().hex}", table_to_bytes(table))


def _closed_reason(closed_until: int) -> str:
    return (
        f"the state has closed the windows before {iso_time(closed_until)}, so it counts only if "
        "an earlier run had it; a longer `horizon` keeps windows open"
    )
