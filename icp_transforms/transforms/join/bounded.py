"""The label join of bounded inputs, in which each bucket of ids is matched whole."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, Protocol

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import TaggedOutput

from icp_transforms.core.labels.matching import JoinSide, Matches, match_labels
from icp_transforms.core.labels.overlap import FEWEST_ROWS, Overlap
from icp_transforms.errors import IcpError
from icp_transforms.transforms.common.outputs import with_outputs
from icp_transforms.transforms.join.columns import UNMATCHED

_OVERLAP = "overlap"


class WholeBucket(Protocol):
    """All the events and labels of some ids."""

    events: JoinSide
    labels: JoinSide

    def outputs(self, matches: Matches) -> Iterator[Any]:
        """What the join gives for these rows. Labels that were not used are `UNMATCHED`."""


class MatchWholeBuckets(beam.PTransform):
    """Takes (bucket, some of its rows). Gives each bucket's `outputs`, with `.unmatched`.

    The pipeline fails if next to nothing matches.

    Args:
        open_bucket: Puts a bucket's rows together, in whatever form they were sent.
        horizon: As in `match_labels`.
        more_may_come: Likewise.
        fewest_rows: With fewer events or labels than this, the join may well match nothing.
            None lets any join match nothing.
    """

    def __init__(
        self,
        open_bucket: Callable[[Iterable[Any]], WholeBucket],
        *,
        horizon: int | None,
        more_may_come: bool = False,
        fewest_rows: int | None = FEWEST_ROWS,
    ) -> None:
        super().__init__()
        self._open_bucket = open_bucket
        self._rule = partial(match_labels, horizon=horizon, more_may_come=more_may_come)
        self._fewest_rows = fewest_rows

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        match = beam.FlatMap(_match, self._open_bucket, self._rule)
        matched = (
            rows
            | "ByBucket" >> beam.GroupByKey()
            | "Match" >> match.with_outputs(UNMATCHED, _OVERLAP, main="main")
        )
        if self._fewest_rows is not None:
            overlaps = matched[_OVERLAP] | beam.WithKeys(0) | "AllOverlaps" >> beam.GroupByKey()
            overlaps | beam.Map(_refuse_if_empty, self._fewest_rows)
        return with_outputs(matched.main, unmatched=matched[UNMATCHED])


def _match(
    keyed_rows: tuple[int, Iterable[Any]],
    open_bucket: Callable[[Iterable[Any]], WholeBucket],
    rule: Callable[[JoinSide, JoinSide], Matches],
) -> Iterator[Any]:
    _, rows = keyed_rows
    bucket = open_bucket(rows)
    matches = rule(bucket.events, bucket.labels)
    wants_label = np.isnan(bucket.events.values)
    of_events = Overlap.of_events(bucket.events.keys, wants_label, matches.label_of_event)
    yield TaggedOutput(_OVERLAP, of_events)
    yield TaggedOutput(_OVERLAP, Overlap.of_labels(bucket.labels.keys, matches.outcomes))
    yield from bucket.outputs(matches)


def _refuse_if_empty(gathered: tuple[int, Iterable[Overlap]], fewest_rows: int) -> None:
    _, parts = gathered
    complaint = Overlap.total(parts).complaint(fewest_rows)
    if complaint:
        raise IcpError(complaint)
