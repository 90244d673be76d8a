"""Knows the events and the labels that earlier runs have counted.

An event is its id, its time, its group and its series. With `issued` it is also when it was made,
and otherwise also its prediction, which is then all that tells horizons apart. It has one label.

Without an id, the equal rows of one run are several events. And a row that is like an earlier
run's but for its label is another event, unless the earlier one had no label.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from icp_transforms.core.labels.seen import Repeats, Seen, identities


class Sightings(NamedTuple):
    """Some rows, as parallel arrays."""

    slices: np.ndarray  # their numbers
    identities: np.ndarray  # of their events
    has_id: np.ndarray
    labels: np.ndarray  # NaN where there is none
    is_label_only: np.ndarray


class News(NamedTuple):
    """Masks of the rows whose event, and whose label, had not been counted."""

    is_new_event: np.ndarray
    is_new_label: np.ndarray


@dataclass
class CountedRows:
    """Its three sets are kept by slice.

    Attributes:
        events: Those that have been counted.
        labelled: The events whose label has.
        labels_without_ids: The labels of rows that have no id, each known by its row and its value.
    """

    events: Seen = field(default_factory=Seen)
    labelled: Seen = field(default_factory=Seen)
    labels_without_ids: Seen = field(default_factory=Seen)

    def __post_init__(self) -> None:
        # These two are of this run alone.
        self._equal_events = Repeats()
        self._equal_labels = Repeats()

    def admit(self, rows: Sightings) -> News:
        """Remembers this run's next rows."""
        slices = rows.slices
        lacks_id = ~rows.has_id
        events = rows.identities.copy()
        events[lacks_id] = self._equal_events.told_apart(slices[lacks_id], events[lacks_id])

        has_label = ~np.isnan(rows.labels)
        is_known_row = self._is_known_by_its_label(rows, has_label & lacks_id)
        offers_label = has_label & ~is_known_row
        is_first_label = _admit(self.labelled, slices, events, offers_label)
        is_another_event = lacks_id & offers_label & ~is_first_label
        is_new_event = _admit(self.events, slices, events, ~rows.is_label_only & ~is_known_row)
        return News(
            is_new_event=is_new_event | (is_another_event & ~rows.is_label_only),
            is_new_label=is_first_label | is_another_event,
        )

    def forget_before(self, slice_number: int) -> None:
        for seen in (self.events, self.labelled, self.labels_without_ids):
            seen.keep_only(lambda number: number >= slice_number)

    def _is_known_by_its_label(self, rows: Sightings, chosen: np.ndarray) -> np.ndarray:
        """Remembers the rows of a mask, and gives a mask of those that an earlier run had."""
        slices = rows.slices[chosen]
        with_labels = identities([rows.identities[chosen], rows.labels[chosen]])
        distinct = self._equal_labels.told_apart(slices, with_labels)
        is_known = np.zeros(len(chosen), bool)
        is_known[chosen] = ~self.labels_without_ids.admit(slices, distinct)
        return is_known


def _admit(seen: Seen, slices: np.ndarray, events: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Remembers the events of a mask, and gives a mask of the new ones among all."""
    is_new = np.zeros(len(events), bool)
    is_new[chosen] = seen.admit(slices[chosen], events[chosen])
    return is_new
