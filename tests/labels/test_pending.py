from collections import Counter

import numpy as np
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from icp_transforms.core.labels.held import IS_LABELLED, KEY, TIME, VALUE
from icp_transforms.core.labels.pending import END_OF_TIME, PendingJoin
from tests.labels.rule import IDS, LABELS, TIMES, labels_by_definition, side

HORIZON = 3


def events(*rows):
    keys, times, values = side(rows)
    return [pa.table({KEY: keys, TIME: times, IS_LABELLED: ~np.isnan(values)})] if rows else []


def labels(*rows):
    return [pa.table(dict(zip((KEY, TIME, VALUE), side(rows), strict=True)))] if rows else []


def copies(decided):
    pairs = zip(decided.events.to_pylist(), decided.labels.to_pylist(), strict=True)
    return [(event[KEY], event[TIME], label[VALUE]) for event, label in pairs]


def rebuilt(entries):
    join = PendingJoin(HORIZON)
    for entry in entries:
        join.apply(entry)
    return join


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.dictionaries(st.tuples(IDS, TIMES), st.sampled_from([None, None, 9.0])), LABELS, st.data()
)
def test_any_order_of_arrival_and_any_restart_give_the_rules_matches(own, label_rows, data):
    event_rows = [(*key, value) for key, value in own.items()]
    steps = [*sorted(data.draw(st.sets(st.integers(1, 16), max_size=6))), END_OF_TIME]
    # A row comes at any step up to the one whose clock passes it.
    arrivals = [
        [data.draw(st.integers(0, np.searchsorted(steps, row[1], "right"))) for row in rows]
        for rows in (event_rows, label_rows)
    ]
    join, journal, found, unmatched = PendingJoin(HORIZON), [], [], 0
    for step, clock in enumerate(steps):
        new_events, new_labels = (
            [row for row, at in zip(rows, own_steps, strict=True) if at == step]
            for rows, own_steps in zip((event_rows, label_rows), arrivals, strict=True)
        )
        join.add(events(*new_events), labels(*new_labels))
        decided = join.advance(clock)
        found, unmatched = found + copies(decided), unmatched + len(decided.unmatched)
        journal += join.take_changes()
        restart = data.draw(st.sampled_from(["no", "from the journal", "from a snapshot"]))
        journal = join.snapshot() if restart == "from a snapshot" else journal
        join = join if restart == "no" else rebuilt(journal)
    taken = zip(event_rows, labels_by_definition(event_rows, label_rows, HORIZON), strict=True)
    assert Counter(found) == Counter((*row[:2], value) for row, value in taken if value)
    assert len(found) + unmatched == len(label_rows)
    assert len(join) == 0


def test_a_label_that_waits_is_taken_by_an_event_that_comes_behind_the_clock():
    join = PendingJoin(HORIZON)
    join.add([], labels(("a", 5, 1.0)))
    assert join.advance(6).waits.tolist() == [8]
    join.add(events(("a", 4, None)), [])
    assert copies(join.advance(6)) == [("a", 4, 1.0)]


def test_silence_hurries_only_the_labels_that_no_later_row_is_likely_to_claim():
    join = PendingJoin(HORIZON)
    join.add(
        events(("once", 1, None), ("often", 1, None), ("often", 2, None)),
        labels(("once", 2, 1), ("once", 2, 1), ("once", 3, 2), ("often", 3, 3), ("none", 1, 4)),
    )
    hurried = join.hurry()
    assert copies(hurried) == [("once", 1, 1)]
    assert hurried.unmatched[VALUE].to_pylist() == [1]
    rest = join.advance(END_OF_TIME)
    assert copies(rest) == [("often", 2, 3)]
    assert sorted(rest.unmatched[VALUE].to_pylist()) == [2, 4]


def test_silence_does_not_hurry_an_early_label_past_one_at_its_events_time():
    join = PendingJoin(HORIZON)
    join.add(events(("a", 3, None)), labels(("a", 1, 10)))
    assert copies(join.hurry()) == []
    join.add([], labels(("a", 3, 50)))
    assert copies(join.hurry()) == [("a", 3, 50)]


def test_columns_may_change_their_type_while_rows_wait():
    join = PendingJoin(HORIZON)
    for id, prediction in (("a", 1), ("b", 2.5), ("c", None)):
        join.add([events((id, 0, None))[0].append_column("prediction", [[prediction]])], [])
    join.add([], labels(("a", 1, 0), ("b", 1, 0), ("c", 1, 0)))
    assert join.advance(2).events.sort_by(KEY)["prediction"].to_pylist() == [1, 2.5, None]
