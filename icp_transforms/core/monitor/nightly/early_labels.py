"""Labels that come in an earlier run than their events, and so wait in the state."""

from typing import Any

import numpy as np
import pyarrow as pa

from icp_transforms.core.labels.seen import identities
from icp_transforms.core.monitor.nightly.rows import HELD_SINCE, RowNames, compacted
from icp_transforms.core.monitor.nightly.state import MonitorState
from icp_transforms.core.monitor.timeline import LONG_AGO
from icp_transforms.values.keys import key_column
from icp_transforms.values.times import ARROW_TIME, TimeReader

_LEAST_HELD = 100_000  # More are held only while the state knows as many events.


def labels_to_hold(
    early: list[dict[str, Any]], state: MonitorState, names: RowNames, horizon: int
) -> list[pa.Table]:
    """Of the labels that a join had no event for, each once.

    One waits until the window of its time closes. With no time, it waits for a horizon.
    """
    if not early:
        return []
    progress = state.windows.progress
    labels = _as_table(early, names)
    distinct, firsts = np.unique(_identities(labels, names), return_index=True)
    labels = labels.take(firsts)

    held_since: dict[int, int] = {}
    for held in state.waiting.labels:
        pairs = zip(_identities(held, names).tolist(), held[HELD_SINCE].to_pylist(), strict=True)
        held_since.update(pairs)
    since = np.array([held_since.get(each, LONG_AGO) for each in distinct.tolist()])
    since[since == LONG_AGO] = progress.clock  # Their time begins once there is a clock.

    times = labels[names.timestamp].cast(pa.int64())
    is_for_open_window = times.fill_null(0).to_numpy() >= progress.closed_until
    is_recent = since + horizon >= progress.clock
    is_kept = np.where(times.is_valid().to_numpy(), is_for_open_window, is_recent)
    kept = labels.append_column(HELD_SINCE, [since]).filter(is_kept)
    newest_first = kept.sort_by([(HELD_SINCE, "descending")])
    return compacted([newest_first[: max(len(state.ledger.events), _LEAST_HELD)]])


def _as_table(rows: list[dict[str, Any]], names: RowNames) -> pa.Table:
    """From the rows of a join's file of unmatched labels."""
    times, problems = TimeReader().read([row.get(names.timestamp) for row in rows])
    columns = {name: key_column([row[name] for row in rows]) for name in names.id_parts}
    columns[names.timestamp] = pa.array(
        times, ARROW_TIME, mask=None if problems is None else problems > 0
    )
    columns[names.label] = pa.array([row[names.label] for row in rows], pa.float64())
    return pa.table(columns)


def _identities(labels: pa.Table, names: RowNames) -> np.ndarray:
    return identities([names.twin_keys(labels), labels[names.label].to_numpy()])
