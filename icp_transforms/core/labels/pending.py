"""One bucket of a stream's join: the events and labels within the horizon, as event time passes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from icp_transforms.core.labels.held import (
    CAME_LATE,
    IS_LABELLED,
    KEY,
    SETTLED,
    TIME,
    VALUE,
    Held,
    Selection,
    concatenate,
)
from icp_transforms.core.labels.matching import (
    NO_TIME,
    NOTHING,
    JoinSide,
    Matches,
    Outcome,
    match_labels,
)
from icp_transforms.core.labels.overlap import Overlap

END_OF_TIME = 2**62
_SPENT_SHARE = 0.5  # of a sorted run, before it is worth copying the rest

Entry = dict[str, Any]  # plain data, which a journal stores


class Decided(NamedTuple):
    """What one step of the join gives.

    Attributes:
        events: Those that got a label.
        labels: Their labels, row for row.
        unmatched: The labels that will get no event.
        outcomes: The `Outcome` of each of those.
        waits: The times that the watermark must pass to decide the labels that still wait.
    """

    events: pa.Table
    labels: pa.Table
    unmatched: pa.Table
    outcomes: np.ndarray
    waits: np.ndarray


class PendingJoin:
    """Applies `match_labels` to each label once no earlier event or label can still come.

    So the order of arrival changes nothing, unless a row comes behind the watermark. Tables have a
    `KEY` and a `TIME`; events have `IS_LABELLED`, labels a `VALUE`, and other columns ride along.

    Each change is also noted as an `Entry`. To `apply` those of `take_changes` in order, or those
    of a `snapshot`, brings a new join to the same state. Times are in microseconds.

    Attributes:
        watermark: Every row before this time is taken to have come.
        overlap: How well the labels that this worker has decided met their events.
    """

    def __init__(self, horizon: int) -> None:
        self._horizon = horizon
        self._events = Held()  # An event is `SETTLED` once no label can change it.
        self._labels = Held()  # A label is looked at once the watermark passes its due time.
        self._changes: list[Entry] = []
        self.watermark = NO_TIME
        self.overlap = Overlap()

    def __len__(self) -> int:
        return len(self._events) + len(self._labels)

    @property
    def nbytes(self) -> int:
        return self._events.nbytes + self._labels.nbytes

    @property
    def has_waiting_labels(self) -> bool:
        return bool(self._labels.due_before(SETTLED))

    @property
    def expiry(self) -> int | None:
        """The time that the watermark must pass for the last event to be dropped."""
        newest = self._events.newest
        return None if newest is None else newest + self._horizon

    def add(self, events: Sequence[pa.Table], labels: Sequence[pa.Table]) -> None:
        if labels:
            self._record({"labels": self._marked_if_late(concatenate(labels))})
        if events:
            table = concatenate(events)
            self._record({"events": table})
            seen = Overlap.of_events(table[KEY], wants_label=~table[IS_LABELLED].to_numpy())
            self.overlap = Overlap.total([self.overlap, seen])

    def _marked_if_late(self, labels: pa.Table) -> pa.Table:
        times = labels[TIME].to_numpy()
        is_late = (times < self.watermark) & (times != NO_TIME)
        if not is_late.any():
            return labels
        return labels.append_column(CAME_LATE, pa.array(is_late))

    def advance(self, watermark: int) -> Decided:
        """Decides the labels that the watermark has passed, and forgets what is spent."""
        self.watermark = max(watermark, self.watermark)
        decided = self._decide(self._labels.due_before(self.watermark), hurries=False)
        self._record({"clock": self.watermark})
        return decided

    def hurry(self) -> Decided:
        """For a silent stream: also matches labels not yet due whose id has one event."""
        return self._decide(self._labels.due_before(SETTLED), hurries=True)

    def _decide(self, labels: Selection, hurries: bool) -> Decided:
        """Matches these labels with the held events, and settles those whose outcome is final."""
        events = self._events.with_hashes(labels.hashes)
        event_rows = events.table()
        label_rows = labels.table()
        own_labels = np.where(events.due == SETTLED, 0, np.nan)  # Any number says "labelled".
        matches = match_labels(
            JoinSide(event_rows[KEY], events.times, own_labels),
            JoinSide(label_rows[KEY], labels.times, label_rows[VALUE].to_numpy()),
            self._horizon,
        )
        has_event = matches.event_of_label != NOTHING

        # A label that is ahead of its event waits for it, and one without an event for the horizon.
        final_at = labels.times + self._horizon
        event_times = events.times[matches.event_of_label[has_event]]
        final_at[has_event] = np.maximum(labels.times[has_event], event_times)
        was_due = labels.due < self.watermark
        is_decided = final_at < self.watermark
        if hurries:
            is_decided |= _are_beyond_doubt(events, labels, matches)
        labels.set_due(np.where(was_due, final_at, labels.due))
        self._settle("settled_events", events, matches.event_of_label[is_decided & has_event])
        self._settle("settled_labels", labels, np.flatnonzero(is_decided))

        seen = Overlap.of_labels(label_rows[KEY].filter(is_decided), matches.outcomes[is_decided])
        self.overlap = Overlap.total([self.overlap, seen])

        with_label = np.flatnonzero(matches.label_of_event != NOTHING)
        their_labels = matches.label_of_event[with_label]
        labelled = with_label[is_decided[their_labels]]
        unmatched = np.flatnonzero(is_decided & (matches.outcomes != Outcome.MATCHED))
        return Decided(
            events=event_rows.take(labelled),
            labels=label_rows.take(matches.label_of_event[labelled]),
            unmatched=label_rows.take(unmatched),
            outcomes=_blame_lateness(matches.outcomes, label_rows)[unmatched],
            waits=final_at[was_due & ~is_decided],
        )

    def _settle(self, kind: str, rows: Selection, positions: np.ndarray) -> None:
        """Records an entry of that `kind`, which names the rows by their hashes and times."""
        if len(positions):
            marks = pa.table({"hash": rows.hashes[positions], "time": rows.times[positions]})
            self._record({kind: marks})

    def _record(self, entry: Entry) -> None:
        self.apply(entry)
        self._changes.append(entry)

    def apply(self, entry: Entry) -> None:
        """Makes one change. Savepoints hold these entries, so their keys must stay."""
        match entry:
            case {"events": table}:
                hashes = self._events.add(table, is_settled=table[IS_LABELLED].to_numpy())
                # A label that waits may belong to a new event, so it is due at its own time again.
                woken = self._labels.with_hashes(hashes)
                woken.set_due(np.where(woken.due == SETTLED, SETTLED, woken.times))
            case {"labels": table}:
                self._labels.add(table)
            case {"settled_events": marks}:
                self._events.settle(marks["hash"].to_numpy(), marks["time"].to_numpy())
            case {"settled_labels": marks}:
                self._labels.settle(marks["hash"].to_numpy(), marks["time"].to_numpy())
            case {"clock": watermark}:
                self.watermark = watermark
                self._drop_spent(_SPENT_SHARE)

    def take_changes(self) -> list[Entry]:
        """The entries since the last call."""
        changes = self._changes
        self._changes = []
        return changes

    def snapshot(self) -> list[Entry]:
        """Entries that hold the whole state, and nothing that is spent."""
        self._drop_spent(share=0)
        entries: list[Entry] = []
        for table, is_labelled in self._events.tables():
            position = table.column_names.index(IS_LABELLED)
            entries.append({"events": table.set_column(position, IS_LABELLED, [is_labelled])})
        for table, _ in self._labels.tables():
            entries.append({"labels": table})
        entries.append({"clock": self.watermark})
        return entries

    def _drop_spent(self, share: float) -> None:
        """Drops events past the horizon and settled labels, from runs with over `share` of them."""
        oldest_kept = self.watermark - self._horizon
        self._events.drop(lambda times, due: times < oldest_kept, share)
        self._labels.drop(lambda times, due: due == SETTLED, share)


def _blame_lateness(outcomes: np.ndarray, labels: pa.Table) -> np.ndarray:
    """A late label that found no event gets a reason of its own: one may have been forgotten."""
    if CAME_LATE not in labels.column_names:
        return outcomes
    came_late = labels[CAME_LATE].fill_null(False).to_numpy()
    blamed = outcomes.copy()
    blamed[came_late & (outcomes == Outcome.NONE_IN_TIME)] = Outcome.BEHIND_WATERMARK
    return blamed


def _are_beyond_doubt(events: Selection, labels: Selection, matches: Matches) -> np.ndarray:
    """By label: whether its id's only event takes it, or another label of the very same time.

    One that is earlier than its event is in doubt, since one at the event's time would win.
    """
    # For each label, the one that its event takes. `NOTHING` is -1, and so reads the last entry.
    winner = np.append(matches.label_of_event, NOTHING)[matches.event_of_label]
    ties_with_winner = (winner != NOTHING) & (labels.times[winner] == labels.times)
    hashes, event_counts = np.unique(events.hashes, return_counts=True)
    has_one_event = np.isin(labels.hashes, hashes[event_counts == 1])
    event_times = np.append(events.times, NO_TIME)[matches.event_of_label]
    is_early = (labels.times < event_times) & (labels.times != NO_TIME)
    return ties_with_winner & has_one_event & ~is_early
