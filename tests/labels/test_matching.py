import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from icp_transforms.core.labels.buckets import bucket_of
from icp_transforms.core.labels.matching import Outcome, match_labels
from icp_transforms.core.labels.overlap import Overlap
from icp_transforms.values.hashes import hash_keys
from tests.labels.rule import EVENTS, LABELS, labels_by_definition, side

MATCHED, NO_EVENT, TOO_FAR, SURPLUS, UNTIMED, CONFLICT, OUT_OF_STEP, *_ = Outcome
DAYS = [("a", 10, None), ("a", 20, None), ("a", 30, None)]


def matched(events, labels, horizon=None):
    taken, _, outcomes = match_labels(side(events), side(labels), horizon)
    return [None if at < 0 else labels[at][2] for at in taken], outcomes.tolist()


@settings(max_examples=400, deadline=None, derandomize=True)
@given(EVENTS, LABELS, st.sampled_from([1, 3, 20]))
def test_the_kernel_follows_the_rule_and_accounts_for_every_label(events, labels, horizon):
    taken, outcomes = matched(events, labels, horizon)
    assert taken == labels_by_definition(events, labels, horizon)
    labelled = {event[:2] for event, value in zip(events, taken, strict=True) if value}
    assert outcomes.count(MATCHED) == len(labelled)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(EVENTS, LABELS)
def test_without_a_horizon_the_rule_holds_for_every_id_that_is_in_step(events, labels):
    taken, outcomes = matched(events, labels)
    doubted = {row[0] for row, fate in zip(labels, outcomes, strict=True) if fate == OUT_OF_STEP}
    expected = zip(events, labels_by_definition(events, labels), strict=True)
    assert taken == [None if event[0] in doubted else value for event, value in expected]


CASES = {
    "each its own": (DAYS, [("a", 31, 1), ("a", 11, 3), ("a", 21, 2)], [3, 2, 1], [MATCHED] * 3),
    "one is missing": (DAYS, [("a", 11, 3), ("a", 31, 1)], [3, None, 1], [MATCHED] * 2),
    "earliest, not smallest or largest": (
        DAYS[:1],
        [("a", 13, 1), ("a", 11, 2), ("a", 12, 3)],
        [2],
        [SURPLUS, MATCHED, SURPLUS],
    ),
    "the same time wins": (
        DAYS[2:],
        [("a", 10, 1), ("a", 20, 3), ("a", 30, 5)],
        [5],
        [SURPLUS, SURPLUS, MATCHED],
    ),
    "own label": ([("a", 10, None), ("a", 20, 7)], [("a", 21, 1)], [None] * 2, [SURPLUS]),
    "no time needed": (DAYS[:1], [("a", None, 1), ("a", None, 1)], [1], [MATCHED, SURPLUS]),
    "an event sent twice": (DAYS[:1] * 2, [("a", None, 1)], [1, 1], [MATCHED]),
    "label without time": (DAYS, [("a", None, 1)], [None] * 3, [UNTIMED]),
    "events without time": ([("a", None, None)] * 2, [("a", 5, 1)], [None] * 2, [UNTIMED]),
    "which came first": (DAYS[:1], [("a", None, 1), ("a", 11, 2)], [None], [CONFLICT] * 2),
    "a day and a half late": (
        DAYS,
        [("a", 25, 1), ("a", 35, 2), ("a", 45, 3)],
        [None] * 3,
        [OUT_OF_STEP] * 3,
    ),
    "a little early": (DAYS[:2], [("a", 9, 1), ("a", 19, 2)], [None] * 2, [OUT_OF_STEP] * 2),
    "corrected later": (DAYS[:2], [("a", 10, 1), ("a", 12, 2)], [1, None], [MATCHED, SURPLUS]),
    "null ids": ([(None, 1, None)], [(None, 1, 1)], [None], [NO_EVENT]),
    "no events": ([], [("a", 1, 1)], [], [NO_EVENT]),
    "no labels": (DAYS, [], [None] * 3, []),
}


@pytest.mark.parametrize(("events", "labels", "taken", "outcomes"), CASES.values(), ids=CASES)
def test_cases(events, labels, taken, outcomes):
    assert matched(events, labels) == (taken, outcomes)


def test_the_horizon_is_closed_on_both_sides():
    fates = [matched(DAYS[:1], [("a", time, 1)], 5)[1] for time in (4, 5, 15, 16)]
    assert fates == [[TOO_FAR], [MATCHED], [MATCHED], [TOO_FAR]]


def split_mix(key):
    def mix(value):
        value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        value = (value ^ value >> 27) * 0x94D049BB133111EB % 2**64
        return value ^ value >> 31

    data = key.encode()
    value = mix(len(data))
    for start in range(0, len(data) or 1, 8):
        value = mix(value ^ int.from_bytes(data[start : start + 8], "little"))
    return value


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.text(max_size=20), max_size=6), st.integers(0, 3))
def test_a_keys_hash_is_fixed_whatever_lies_beside_it(keys, skipped):
    array = pa.array(keys, pa.string())[skipped:]
    expected = [split_mix(key) for key in keys[skipped:]]
    assert hash_keys(array).tolist() == expected
    assert hash_keys(pa.chunked_array([array, array])).tolist() == expected * 2


def test_numbered_ids_spread_evenly():
    sizes = np.bincount(bucket_of(pa.array([f"order-{n * 16}" for n in range(16_000)]), 16))
    assert 850 < sizes.min() <= sizes.max() < 1150


@pytest.mark.parametrize(
    ("events", "labels", "met", "complains"),
    [(1000, 1000, 9, True), (1000, 1000, 10, False), (10**6, 50, 1, False), (9, 1000, 0, False)],
)
def test_a_join_is_empty_when_under_a_hundredth_of_the_smaller_side_matches(
    events, labels, met, complains
):
    outcomes = np.repeat([MATCHED, NO_EVENT], [met, labels - met])
    parts = [
        Overlap(events, event_id="007"),
        Overlap.of_labels(pa.array(["7"] * labels), outcomes),
    ]
    complaint = Overlap.total(parts).complaint()
    assert bool(complaint) == complains
    assert not complains or "event's id is '007', and a label's is '7'" in complaint
