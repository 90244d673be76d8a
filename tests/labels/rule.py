"""The matching rule as it is written in the docs, one label at a time."""

import math

import numpy as np
import pyarrow as pa
from hypothesis import strategies as st

from icp_transforms.core.labels.matching import NO_TIME, JoinSide

IDS, TIMES = st.sampled_from("abc"), st.integers(0, 12)
# Rows are (id, time, label), and an event's label may be None.
EVENTS = st.lists(st.tuples(IDS, TIMES, st.sampled_from([None, None, None, 9.0])), max_size=8)
LABELS = st.lists(st.tuples(IDS, TIMES, st.sampled_from([1.0, 2.0, 3.0])), max_size=10)


def side(rows):
    ids, times, values = zip(*rows, strict=True) if rows else ((), (), ())
    times = [NO_TIME if time is None else time for time in times]
    return JoinSide(pa.array(ids, pa.string()), np.array(times, np.int64), np.array(values, float))


def labels_by_definition(events, labels, horizon=math.inf):
    """The label that each event takes, or None."""
    offered = {}
    for id, time, value in labels:
        near = [at for own, at, _ in events if own == id and abs(at - time) <= horizon]
        if near:
            at = max((at for at in near if at <= time), default=min(near))
            offered.setdefault((id, at), []).append((time, value))
    taken = []
    for id, at, own in events:
        offers = offered.get((id, at), [])
        at_its_time = {value for time, value in offers if time == at}
        earliest = at_its_time or {value for time, value in offers if time == min(offers)[0]}
        taken.append(earliest.pop() if own is None and len(earliest) == 1 else None)
    return taken
