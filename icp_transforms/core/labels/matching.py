"""The one rule that gives each label its event, and each event its label.

1. A label belongs to the latest event of its id at or before its own time. If there is none within
   the horizon, it belongs to the first one after. Events with one id and one time are twins,
   and share a label.
2. Of an event's labels the one at its very time counts, or else the earliest. An event's own
   label stands.
3. Where the times do not settle it, no label is given.

A join on the very time has the time in its keys, so all the events of a key are twins.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pyarrow as pa

NO_TIME = -(2**62)
NOTHING = -1  # in place of a position

# Ids are numbered from 2. These two stand for null keys, which so match nothing on the other side.
_NULL_LABEL_ID = 0
_NULL_EVENT_ID = 1
_FIRST_ID = 2
_DAY = 86_400 * 10**6  # A label that has only its event's date is early by less.


class Outcome(IntEnum):
    """What became of a label. `REASONS` says what each means."""

    MATCHED = 0
    NO_EVENT = 1
    TOO_FAR = 2
    SURPLUS = 3
    UNTIMED = 4
    CONFLICT = 5
    OUT_OF_STEP = 6
    NONE_IN_TIME = 7
    BEHIND_WATERMARK = 8
    TOO_EARLY = 9


REASONS = {
    Outcome.NO_EVENT: "no event has its id",
    Outcome.NONE_IN_TIME: "no event with its id came within the horizon",
    Outcome.BEHIND_WATERMARK: (
        "it came after the stream's clock had passed its time, and no event with its id was "
        "still held: events are kept for the horizon"
    ),
    Outcome.TOO_FAR: "the label's time is further from its event's than the horizon",
    Outcome.TOO_EARLY: (
        "it is a day or more before the next event with its id, whose own label may yet come"
    ),
    Outcome.SURPLUS: "its event already has a label",
    Outcome.UNTIMED: "several events have its id, and there is no time to tell which is meant",
    Outcome.CONFLICT: "its event has different labels, and no time tells which came first",
    Outcome.OUT_OF_STEP: (
        "by their times, one event with its id gets different labels and another none, "
        "so the times cannot tell which is meant"
    ),
}


REASONS_BY_TIME = REASONS | {
    Outcome.NO_EVENT: "no event has its id and its time",
    Outcome.NONE_IN_TIME: "no event with its id and its time came within the horizon",
}


class JoinSide(NamedTuple):
    """The events, or the labels, as parallel arrays.

    Attributes:
        keys: The ids as text. A null matches nothing.
        times: In microseconds, or `NO_TIME`, which is within any horizon.
        values: The labels. An event that has none of its own has NaN.
    """

    keys: pa.Array | pa.ChunkedArray
    times: np.ndarray
    values: np.ndarray


class Matches(NamedTuple):
    """The result of `match_labels`.

    Attributes:
        label_of_event: The position of the label that each event takes, or `NOTHING`.
        event_of_label: The position of the event that each label is meant for, or `NOTHING`.
        outcomes: Each label's `Outcome`.
    """

    label_of_event: np.ndarray
    event_of_label: np.ndarray
    outcomes: np.ndarray


class _Rows(NamedTuple):
    """A `JoinSide` with small numbers for its keys."""

    ids: np.ndarray
    times: np.ndarray
    values: np.ndarray


def match_labels(
    events: JoinSide, labels: JoinSide, horizon: int | None = None, *, more_may_come: bool = False
) -> Matches:
    """Applies the rule. The order of the rows changes no value that an event gets.

    >>> events = JoinSide(pa.array(["a", "a"]), np.array([0, 10]), np.full(2, np.nan))
    >>> labels = JoinSide(pa.array(["a", "a"]), np.array([12, 3]), np.array([1.0, 2.0]))
    >>> match_labels(events, labels).label_of_event
    array([1, 0])

    Args:
        events: Every event that may have one of the labels' ids.
        labels: Each with a finite value.
        horizon: How far apart a label and its event may be, in microseconds. Without one, each
            id's whole history is taken to be here, and is checked for labels that are out of step.
        more_may_come: Whether a later run may bring a label at an event's very time, which would
            have won. A label that is a day or more before its event is then not taken.
    """
    event_ids, label_ids = _number_ids(events.keys, labels.keys)
    return _match(
        _Rows(event_ids, events.times, events.values),
        _Rows(label_ids, labels.times, labels.values),
        horizon,
        more_may_come=more_may_come,
    )


def _match(events: _Rows, labels: _Rows, horizon: int | None, *, more_may_come: bool) -> Matches:
    """The rule's three parts. The first of some twins stands for them all, until the last step."""
    # Rule 1. A label that has an event counts as surplus until it is chosen.
    first_twin, event_of_label = _find_events(events, labels, horizon)
    no_event = Outcome.NO_EVENT if horizon is None else Outcome.NONE_IN_TIME
    outcomes = np.where(event_of_label == NOTHING, no_event, Outcome.SURPLUS).astype(np.int8)
    if horizon is not None:
        outcomes[_too_far(events, labels, event_of_label, horizon)] = Outcome.TOO_FAR
    if more_may_come:
        outcomes[_days_early(events, labels, event_of_label)] = Outcome.TOO_EARLY
    outcomes[_untimed(events, labels, event_of_label, first_twin)] = Outcome.UNTIMED
    event_of_label[outcomes != Outcome.SURPLUS] = NOTHING

    # Rule 2.
    lacks_label = np.isnan(events.values)
    wants_label = np.zeros(len(events.ids), bool)
    wants_label[first_twin[lacks_label]] = True
    label_of_event, conflicting = _choose_labels(events, labels, event_of_label, wants_label)

    # Rule 3.
    outcomes[conflicting] = Outcome.CONFLICT
    if horizon is None:
        doubtful_ids = _ids_out_of_step(events, labels, event_of_label, label_of_event, wants_label)
        outcomes[np.isin(labels.ids, doubtful_ids)] = Outcome.OUT_OF_STEP
        label_of_event[np.isin(events.ids, doubtful_ids)] = NOTHING

    outcomes[label_of_event[label_of_event != NOTHING]] = Outcome.MATCHED
    shared_by_twins = np.where(lacks_label, label_of_event[first_twin], NOTHING)
    return Matches(shared_by_twins, event_of_label, outcomes)


def _number_ids(
    event_keys: pa.Array | pa.ChunkedArray, label_keys: pa.Array | pa.ChunkedArray
) -> tuple[np.ndarray, np.ndarray]:
    """Equal keys get equal numbers. The null keys of each side get a number of their own."""
    chunks: list[pa.Array] = []
    for keys in (event_keys, label_keys):
        chunks += keys.chunks if isinstance(keys, pa.ChunkedArray) else [keys]
    encoded = pa.chunked_array(chunks, pa.string()).dictionary_encode()
    indices = pa.chunked_array([chunk.indices for chunk in encoded.chunks], pa.int32())
    ids = indices.fill_null(_NULL_EVENT_ID - _FIRST_ID).to_numpy() + np.int64(_FIRST_ID)
    event_ids, label_ids = np.split(ids, [len(event_keys)])
    label_ids[label_ids == _NULL_EVENT_ID] = _NULL_LABEL_ID
    return event_ids, label_ids


def _find_events(
    events: _Rows, labels: _Rows, horizon: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The position of each event's first twin, and that of each label's event or `NOTHING`."""
    # Most ids have one event, which is its own first twin and gets all the id's labels.
    id_count = max(events.ids.max(initial=0), labels.ids.max(initial=0)) + 1
    first_twin = np.arange(len(events.ids))
    event_of_id = np.full(id_count, NOTHING)
    event_of_id[events.ids] = first_twin
    event_of_label = event_of_id[labels.ids]

    # Only the rows of ids with several events need sorting.
    has_several = np.bincount(events.ids, minlength=id_count) > 1
    event_rows = np.flatnonzero(has_several[events.ids])
    if not len(event_rows):
        return first_twin, event_of_label
    label_rows = np.flatnonzero(has_several[labels.ids])
    label_ids = labels.ids[label_rows]
    label_times = labels.times[label_rows]
    sort_keys = _by_id_then_time(
        ids=np.concatenate([events.ids[event_rows], label_ids]),
        times=np.concatenate([events.times[event_rows], label_times]),
    )
    event_keys, label_keys = np.split(sort_keys, [len(event_rows)])
    distinct_keys, firsts, key_of_event = np.unique(
        event_keys, return_index=True, return_inverse=True
    )
    events_in_order = event_rows[firsts]  # without later twins
    first_twin[event_rows] = events_in_order[key_of_event]

    # A label's two neighbours in that order. At least one of them has its id.
    place = distinct_keys.searchsorted(label_keys, "right")
    before = events_in_order.take(place - 1, mode="clip")
    after = events_in_order.take(place, mode="clip")
    before_fits = events.ids[before] == label_ids
    if horizon is not None:
        before_fits &= label_times - events.times[before] <= horizon
    after_fits = events.ids[after] == label_ids
    event_of_label[label_rows] = np.where(before_fits | ~after_fits, before, after)
    return first_twin, event_of_label


def _by_id_then_time(ids: np.ndarray, times: np.ndarray) -> np.ndarray:
    """One integer for each row, which sorts as the pair of its id and its time does."""
    distinct_times, time_ranks = np.unique(times, return_inverse=True)
    return ids * len(distinct_times) + time_ranks


def _too_far(events: _Rows, labels: _Rows, event_of_label: np.ndarray, horizon: int) -> np.ndarray:
    """The positions of the labels that are further from their events than the horizon."""
    with_event = np.flatnonzero(event_of_label != NOTHING)
    label_times = labels.times[with_event]
    event_times = events.times[event_of_label[with_event]]
    earlier = np.minimum(label_times, event_times)
    later = np.maximum(label_times, event_times)
    return with_event[(earlier != NO_TIME) & (later - earlier > horizon)]


def _days_early(events: _Rows, labels: _Rows, event_of_label: np.ndarray) -> np.ndarray:
    """The positions of the labels that are a day or more before their events."""
    timed = np.flatnonzero((event_of_label != NOTHING) & (labels.times != NO_TIME))
    return timed[events.times[event_of_label[timed]] - labels.times[timed] >= _DAY]


def _untimed(
    events: _Rows, labels: _Rows, event_of_label: np.ndarray, first_twin: np.ndarray
) -> np.ndarray:
    """The positions of labels whose id has several events, where it or one of those has no time."""
    is_untimed = events.times == NO_TIME
    is_first_twin = first_twin == np.arange(len(first_twin))
    # Twins count as one event, but two events with no time are not known to be twins.
    events_by_id = np.bincount(events.ids, is_first_twin | is_untimed)
    untimed_events_by_id = np.bincount(events.ids, is_untimed)

    with_event = np.flatnonzero(event_of_label != NOTHING)
    ids = events.ids[event_of_label[with_event]]
    lacks_a_time = (labels.times[with_event] == NO_TIME) | (untimed_events_by_id[ids] > 0)
    return with_event[lacks_a_time & (events_by_id[ids] > 1)]


def _choose_labels(
    events: _Rows, labels: _Rows, event_of_label: np.ndarray, wants_label: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The position of each event's first label or `NOTHING`, and those of labels in conflict.

    One at the event's very time is first, and the others follow by their times. An event whose
    first labels disagree takes none, and all its labels are in conflict.
    """
    with_event = np.flatnonzero(event_of_label != NOTHING)
    offered = with_event[wants_label[event_of_label[with_event]]]
    offered_to = event_of_label[offered]
    label_of_event = np.full(len(wants_label), NOTHING)
    label_of_event[offered_to] = offered

    # Rivals are labels that are offered to one event. They are sorted by event, the first first.
    rivals = offered[np.bincount(offered_to)[offered_to] > 1]
    is_at_another_time = labels.times[rivals] != events.times[event_of_label[rivals]]
    rivals = rivals[np.lexsort((labels.times[rivals], is_at_another_time, event_of_label[rivals]))]
    event_of_rival = event_of_label[rivals]
    contested_events, firsts = np.unique(event_of_rival, return_index=True)
    label_of_event[contested_events] = rivals[firsts]

    first = label_of_event[event_of_rival]  # for each rival
    first_times = labels.times[first]
    lacks_a_time = (first_times == NO_TIME) | (labels.times[rivals] == NO_TIME)
    could_be_first = (labels.times[rivals] == first_times) | lacks_a_time
    disagrees = could_be_first & (labels.values[rivals] != labels.values[first])
    label_of_event[event_of_rival[disagrees]] = NOTHING
    conflicting = rivals[label_of_event[event_of_rival] == NOTHING]
    return label_of_event, conflicting


def _ids_out_of_step(
    events: _Rows,
    labels: _Rows,
    event_of_label: np.ndarray,
    label_of_event: np.ndarray,
    wants_label: np.ndarray,
) -> np.ndarray:
    """The ids of which one event is offered different labels and another none.

    That is how it looks when labels come later than the id's next event, or before their own.
    A label at its event's very time leaves no such doubt.
    """
    offered = np.flatnonzero(event_of_label != NOTHING)
    offered_to = event_of_label[offered]
    winners = label_of_event[offered_to]
    differs = (winners != NOTHING) & (labels.values[offered] != labels.values[winners])
    crowded_events = offered_to[differs]
    is_at_its_time = labels.times[winners[differs]] == events.times[crowded_events]
    crowded_ids = events.ids[crowded_events[~is_at_its_time]]
    if not len(crowded_ids):
        return crowded_ids
    is_offered_none = wants_label.copy()
    is_offered_none[offered_to] = False
    return np.intersect1d(crowded_ids, events.ids[is_offered_none])
