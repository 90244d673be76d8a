import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from icp_transforms import IcpError
from icp_transforms.values.durations import parse_duration
from icp_transforms.values.times import parse_timestamp, parse_timestamps

SECONDS = 1_706_745_600  # 2024-02-01T00:00:00Z


@pytest.mark.parametrize(
    ("value", "order"),
    [
        ("2024-02-01T00:00:00Z", None),
        ("2024-02-01T01:00:00+01:00", None),
        ("2024-02-01 00:00", None),
        ("2024/02/01", "dmy"),
        ("1 Feb 2024", None),
        ("01/02/2024", "dmy"),
        ("2/1/2024 12:00 AM", "mdy"),
        (str(SECONDS), None),
        *[(SECONDS * 1000**power, None) for power in range(4)],
    ],
)
def test_spellings_of_one_moment(value, order):
    times, problems = parse_timestamps([value], order)
    assert (times.tolist(), problems) == ([SECONDS * 10**6], None)
    assert parse_timestamp(value, order) == SECONDS * 10**6


def test_day_month_and_zone_are_never_guessed():
    with pytest.raises(IcpError, match="date_order="):
        parse_timestamps(["01/02/2024"])
    for unclear in ("13/02/2024", "March", "1 Feb 2024 10:00 CST"):
        assert parse_timestamp(unclear, "mdy") == "is not a time"


@given(st.text("0123456789.smhdw -", max_size=12) | st.floats())
def test_any_duration_is_positive_or_refused(duration):
    with contextlib.suppress(IcpError):
        assert parse_duration(duration) > 0
