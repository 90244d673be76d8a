from collections import Counter

import numpy as np
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from icp_transforms.core.labels.keys import id_keys
from icp_transforms.core.labels.seen import Repeats, Seen, identities
from icp_transforms.values.keys import group_key
from icp_transforms.values.rows import RowCheck

BATCH = st.lists(st.tuples(st.integers(-1, 1), st.integers(0, 3)), max_size=8)
RUNS = st.lists(st.lists(BATCH, max_size=3), max_size=4)
PART = st.none() | st.text("a|\\ 1.0", max_size=3)


def arrays(batch):
    periods, values = np.array(batch, np.int64).reshape(-1, 2).T
    return periods, identities([values])


@settings(max_examples=100, deadline=None, derandomize=True)
@given(RUNS)
def test_a_row_is_new_as_often_as_any_one_run_has_it(runs):
    seen, admitted, expected = Seen(), Counter(), Counter()
    for run in runs:
        repeats = Repeats()
        for batch in run:
            periods, plain = arrays(batch)
            is_new = seen.admit(periods, repeats.told_apart(periods, plain))
            admitted.update(row for row, new in zip(batch, is_new, strict=True) if new)
        expected |= Counter(row for batch in run for row in batch)
        seen = Seen.from_bytes(seen.to_bytes())
    assert admitted == expected


def test_a_period_that_is_not_kept_is_forgotten():
    seen, rows = Seen(), arrays([(1, 7), (2, 7)])
    seen.admit(*rows)
    seen.keep_only(lambda period: period > 1)
    assert seen.has(*rows).tolist() == [False, True]


def test_identities_stay_as_saved_states_have_them_and_tell_columns_apart():
    columns = [pa.array(["a"]), np.array([5]), np.array([0.25])]
    assert identities(columns).tolist() == [6069364522415413882]
    first, second = np.indices((300, 300)).reshape(2, -1)
    assert len(set(identities([first, second]))) == 300 * 300


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.tuples(PART, PART), min_size=1, max_size=4))
def test_an_id_of_several_columns_is_spelled_as_a_group_is(rows):
    check = RowCheck([{"a": first, "b": second} for first, second in rows])
    assert id_keys(check, ["a", "b"]).to_pylist() == [group_key(row) for row in rows]
