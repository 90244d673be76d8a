"""How `icp score --state` knows an event again, and which events it keeps for later labels.

An event is its id, its time, its group and its series. With `issued` it is also when it was made,
and otherwise also its prediction and hints, since those are then all that tell horizons apart. One
without an id is all of these and its label, and two that are equal in one run are two events.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from icp_transforms.core.adaptive.adapter import Adapter
from icp_transforms.core.adaptive.model import AdaptiveModel
from icp_transforms.core.labels.seen import Repeats, Seen, identities
from icp_transforms.transforms.adapt.rows import EventReader, count
from icp_transforms.values.keys import positions_by_value

# What it takes to know an event again, beside its `ROW`. The time is the one that it is for.
SIGHTING = np.dtype([("identity", "<u8"), ("time", "<i8"), ("has_id", "?")])

# The columns that a kept event has besides its own. Saved states hold the first two.
_SHARD = "icp.shard"
_PERIOD = "icp.period"
_IDENTITY = "icp.identity"


def sightings_of(reader: EventReader, model: AdaptiveModel, joinable: pa.Table) -> np.ndarray:
    """A `SIGHTING` record for each event of a table that `EventReader.joinable` gave."""
    arguments = reader.arguments
    keys_and_times = []
    numbers = []
    for name in reader.own_names(model, joinable):
        column = joinable[name]
        if pa.types.is_floating(column.type):
            numbers.append(column.to_numpy())
        elif pa.types.is_timestamp(column.type):
            keys_and_times.append(column.cast(pa.int64()).to_numpy())
        else:
            keys_and_times.append(column)

    sightings = np.zeros(len(joinable), SIGHTING)
    sightings["time"] = reader.times_of(joinable)
    if set(arguments.id_columns) <= set(joinable.column_names):
        parts = [joinable[name].is_valid().to_numpy() for name in arguments.id_columns]
        sightings["has_id"] = np.all(parts, axis=0)
    by_keys = identities(keys_and_times)
    by_numbers = identities([by_keys, *numbers])
    by_label = identities([by_numbers, joinable[arguments.label].to_numpy()])
    with_id = by_keys if arguments.issued else by_numbers
    sightings["identity"] = np.where(sightings["has_id"], with_id, by_label)
    return sightings


class LearntOnce:
    """Takes out of one shard's rows the labels that this run, or an earlier one, has learnt.

    Args:
        learnt: As in `Ledger`. The labels that are left in are added to it.
        unknown_through: Likewise.
    """

    def __init__(self, learnt: Seen, unknown_through: int) -> None:
        self.learnt = learnt
        self._unknown_through = unknown_through
        self._repeats = Repeats()

    def strike_out(self, rows: np.ndarray, sightings: np.ndarray, *, are_copies: bool) -> None:
        """Sets those labels of the `ROW` records to NaN. `are_copies` is as in `Spill`."""
        has_label = ~np.isnan(rows["label"])
        is_unknown = has_label & (sightings["time"] <= self._unknown_through)
        if are_copies:  # Their events were waiting, so it is known that they had no label.
            is_unknown[:] = False
        count("unknown_labels", is_unknown)

        offered = np.flatnonzero(has_label & ~is_unknown)
        periods = rows["period"][offered]
        known_as = sightings["identity"][offered]
        no_id = ~sightings["has_id"][offered]
        known_as[no_id] = self._repeats.told_apart(periods[no_id], known_as[no_id])
        is_new = self.learnt.admit(periods, known_as)
        count("repeated_labels", ~is_new)

        rows["label"][is_unknown] = np.nan
        rows["label"][offered[~is_new]] = np.nan


def to_keep(
    reader: EventReader, model: AdaptiveModel, joined: pa.Table, latest: int
) -> tuple[pa.Table, pa.Table | None]:
    """What a later run may need of these events: the unlabelled ones, and the labelled ones.

    A labelled event only has to keep a label of its own from going to another event with its id.
    So just its id and its time are kept, and not even those if labels are joined by time.
    """
    arguments = reader.arguments
    rows = reader.place_again(model, joined).rows
    sightings = sightings_of(reader, model, joined)
    is_kept = sightings["has_id"] & (rows["time"] <= latest)
    has_label = ~np.isnan(rows["label"])
    places = {_SHARD: rows["shard"], _PERIOD: rows["period"]}

    unlabelled = _with(
        reader.ready_to_join(model, joined), places | {_IDENTITY: sightings["identity"]}
    )
    unlabelled = unlabelled.filter(is_kept & ~has_label)
    if arguments.joins_by_time(reader.timestamp):
        return unlabelled, None
    names = list(dict.fromkeys([*arguments.id_columns, reader.timestamp]))
    return unlabelled, _with(joined.select(names), places).filter(is_kept & has_label)


def still_waiting(
    tables: Sequence[pa.Table], adapters: Mapping[int, Adapter], learnt: Mapping[int, Seen]
) -> pa.Table | None:
    """Of `to_keep`'s unlabelled events, once each, those whose labels could still be learnt."""
    if not tables:
        return None
    events = _remembered(pa.concat_tables(tables), adapters)
    known_as = events[_IDENTITY].to_numpy()
    periods = events[_PERIOD].to_numpy()
    is_learnt = np.zeros(len(events), bool)
    for shard, positions in positions_by_value(events[_SHARD].to_numpy()):
        is_learnt[positions] = learnt[shard].has(periods[positions], known_as[positions])
    waiting = _once_each(events.filter(~is_learnt), known_as[~is_learnt])
    return waiting.drop_columns([_SHARD, _PERIOD, _IDENTITY]) if len(waiting) else None


def still_labelled(
    reader: EventReader, tables: Sequence[pa.Table], adapters: Mapping[int, Adapter]
) -> pa.Table | None:
    """Of `to_keep`'s labelled events, once each, those that are not forgotten."""
    if not tables:
        return None
    events = _remembered(pa.concat_tables(tables), adapters)
    known_as = identities(
        [*reader.ids_of(events), reader.times_of(events), events[_SHARD].to_numpy()]
    )
    return _once_each(events, known_as) if len(events) else None


def _with(table: pa.Table, columns: Mapping[str, np.ndarray]) -> pa.Table:
    for name, values in columns.items():
        table = table.append_column(name, pa.array(np.ascontiguousarray(values)))
    return table


def _remembered(events: pa.Table, adapters: Mapping[int, Adapter]) -> pa.Table:
    periods = events[_PERIOD].to_numpy()
    is_remembered = np.zeros(len(events), bool)
    for shard, positions in positions_by_value(events[_SHARD].to_numpy()):
        is_remembered[positions] = adapters[shard].remembers(periods[positions])
    return events.filter(is_remembered)


def _once_each(events: pa.Table, known_as: np.ndarray) -> pa.Table:
    """In the order of their identities, so that the same events make the same file."""
    _, firsts = np.unique(known_as, return_index=True)
    return events.take(firsts).combine_chunks()
