"""Notices a join in which next to nothing matches, as when the two sides spell ids differently."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from icp_transforms.core.labels.matching import NOTHING, REASONS, Outcome

LEAST_SHARE = 0.01  # of the smaller side; low, since many events rightly never get a label
FEWEST_ROWS = 10  # on each side; fewer may well miss each other


@dataclass(frozen=True)
class Overlap:
    """How far two sides meet. The parts of a join add up.

    Attributes:
        events: How many wanted a label.
        outcomes: How many labels had each `Outcome`.
        event_id: That of one such event.
        label_id: That of a label which was not used.
    """

    events: int = 0
    outcomes: tuple[int, ...] = (0,) * len(Outcome)
    event_id: str | None = None
    label_id: str | None = None

    @classmethod
    def of_events(
        cls, keys: pa.ChunkedArray, wants_label: np.ndarray, taken: np.ndarray | int = NOTHING
    ) -> "Overlap":
        """The events' part. `taken` is the position of each one's label, or `NOTHING`."""
        example = _first_key(keys, wants_label & (taken == NOTHING))
        return cls(events=int(wants_label.sum()), event_id=example)

    @classmethod
    def of_labels(cls, keys: pa.ChunkedArray, outcomes: np.ndarray) -> "Overlap":
        """The labels' part, given each one's `Outcome`."""
        counts = tuple(np.bincount(outcomes, minlength=len(Outcome)).tolist())
        return cls(outcomes=counts, label_id=_first_key(keys, outcomes != Outcome.MATCHED))

    @classmethod
    def total(cls, parts: Iterable["Overlap"]) -> "Overlap":
        """The parts' sum. Its examples are the smallest ids, so the order changes nothing."""
        parts = list(parts)
        return cls(
            events=sum(part.events for part in parts),
            outcomes=tuple(sum(part.outcomes[outcome] for part in parts) for outcome in Outcome),
            event_id=min((part.event_id for part in parts if part.event_id), default=None),
            label_id=min((part.label_id for part in parts if part.label_id), default=None),
        )

    def complaint(self, fewest_rows: int = FEWEST_ROWS) -> str | None:
        """What to tell the user, if under 1% of the smaller side found its other half."""
        labels = sum(self.outcomes)
        met = self.outcomes[Outcome.MATCHED] + self.outcomes[Outcome.SURPLUS]
        smaller = min(self.events, labels)
        if smaller < fewest_rows or met >= LEAST_SHARE * smaller:
            return None
        usual = max(REASONS, key=lambda outcome: self.outcomes[outcome])
        return (
            f"Only {met:,} of {labels:,} labels match one of {self.events:,} events. "
            f"The usual reason: {REASONS[usual]}. "
            f"An event's id is {self.event_id!r}, and a label's is {self.label_id!r}."
        )


def _first_key(keys: pa.ChunkedArray, is_wanted: np.ndarray) -> str | None:
    if not is_wanted.any():
        return None
    return keys[int(is_wanted.argmax())].as_py()
