import contextlib
from datetime import date, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.utils.timestamp import Timestamp
from hypothesis import given
from hypothesis import strategies as st

from icp_transforms import IcpError
from icp_transforms.values.durations import parse_duration
from icp_transforms.values.times import TimeReader, iso_time

SECONDS = 1_706_745_600  # 2024-02-01T00:00:00Z


def read(values, **options):
    micros, problems = TimeReader(**options).read(values)
    bad = np.zeros(len(micros)) if problems is None else problems
    return [None if b else iso_time(int(m)) for m, b in zip(micros, bad, strict=True)]


@pytest.mark.parametrize(
    ("value", "options"),
    [
        *(
            (value, {})
            for value in [
                *("2024-02-01T00:00:00Z", "2024-02-01T01:00:00+01:00", "2024-02-01 00:00"),
                *(
                    "2024/02/01",
                    "2024.2.1",
                    "1 Feb 2024",
                    "01-FEB-24",
                    "2024年2月1日",
                    "2024-W05-4",
                ),
                *("2024-02", "02/2024", "Feb 2024", "2024-02-01/2024-02-07", "2024-02-01-00.00.00"),
                *("20240201", 20240201, 20240201.0, 202402, 2024020100, 202402010000),
                *(20240201000000, "20240201000000000", "20240201T000000Z", str(SECONDS)),
                *(SECONDS * 1000**power for power in range(4)),
                "Feb 1 2024 02:00:00 GMT+0200",
                "Thu Feb 01 2024 01:00:00 GMT+0100 (Central European Standard Time)",
                "Thu Feb 01 05:30:00 GMT+05:30 2024",
                "2024-01-31 19:00:00 UTC-5",
                "2024-01-31 7:00 PM utc \N{MINUS SIGN}05:00",
                "2024-02-01T02:00:00UTC+2",
                "2024-02-01 00:00:00 UTC",
                "20240201_00-00-00",
                "2024-02-01:00:00:00",
                "2024-02-01 01:00:00 +0100 CET",
                "2024-01-31 16:00 PST",
                "2024-02-01T01:00:00+01:00[Europe/Paris]",
                "2024-02-01 09:00:00 Asia/Tokyo",
                "Wed, 31 Jan 2024 19:00:00 -0500",
                "01/Feb/2024:01:00:00 +0100",
                "31/01/2024 23:00 GMT-1",
                *(date(2024, 2, 1), datetime(2024, 2, 1), np.datetime64("2024-02")),
                *(pd.Period("2024-02", "M"), pd.Period("2024-02-01", "D")),
            ]
        ),
        *((text, {"date_order": "dmy"}) for text in ("01/02/2024", "1.2.24", "1. 2. 2024")),
        *((text, {"date_order": "dmy"}) for text in ("Thu 01/02/2024", "0:00 01-02-2024")),
        ("2/1/2024 12:00 AM", {"date_order": "mdy"}),
        (45323, {"time_format": "spreadsheet"}),
        ("45323,0", {"time_format": "spreadsheet"}),
        (1022024, {"time_format": "%d%m%Y"}),
        ("24/02/01", {"time_format": "%y/%m/%d"}),
        ("2024-02-01", {"time_format": "%y/%m/%d"}),
        (2024032.0, {"time_format": "%Y%j"}),
        (SECONDS * 1000, {"time_format": "ms"}),
    ],
    ids=str,
)
def test_spellings_of_one_moment(value, options):
    assert read([value, None], **options) == ["2024-02-01T00:00:00Z", None]
    assert read([value, {}], **options) == ["2024-02-01T00:00:00Z", None]
    assert TimeReader(**options).read_one(value) == SECONDS * 10**6


@pytest.mark.parametrize(
    "value",
    [
        "13/02/2024",
        "2024/13/02",
        "March",
        "240201 10:00",
        "2024-02-01 12:00:00 02:00",
        "12:30",
        "1 Feb 2024 10:00 CST",
        "1 Feb 2024 9:00 CET-1",
        True,
    ],
)
def test_what_is_no_clear_time_is_refused(value):
    assert TimeReader("mdy").read_one(value) == "is not a time"


@pytest.mark.parametrize(
    ("values", "remedy", "first"),
    [
        (["01/02/2024", "02/02/2024"], {"date_order": "dmy"}, "2024-02-01"),
        (["Mon 01/02/2024"], {"date_order": "mdy"}, "2024-01-02"),
        (["18/12/2011", "12/18/2011"], {"date_order": "dmy"}, "2011-12-18"),
        (["18/12/11", "18/12/12"], {"date_order": "dmy"}, "2011-12-18"),
        ([45413, 45414.5], {"time_format": "spreadsheet"}, "2024-05-01"),
        (["2019", "2020"], {"time_format": "%Y"}, "2019-01-01"),
        ([202419, 202401], {"time_format": "%G%V"}, "2024-05-06"),
        ([240501, 240502], {"time_format": "%y%m%d"}, "2024-05-01"),
        ([2405010930, 2405011000], {"time_format": "%y%m%d%H%M"}, "2024-05-01"),
        ([19844, 19845], {"time_format": "days"}, "2024-05-01"),
        (["01052024", "13052024"], {"time_format": "%d%m%Y"}, "2024-05-01"),
    ],
)
def test_two_readings_ask_and_the_answer_works(values, remedy, first):
    ((option, answer),) = remedy.items()
    with pytest.raises(IcpError, match=f'`{option}="{answer}"`'):
        read(values)
    assert read(values, **remedy)[0][:10] == first


@pytest.mark.parametrize(
    ("values", "first"),
    [
        (["1/2/2011 9:05", "18/12/2011 11:00"], "2011-02-01T09:05"),
        (["1/2/2011 9:05 PM", "12/18/2011 11:00 AM"], "2011-01-02T21:05"),
        (["01/02/11", "18/02/11"], "2011-02-01T00:00"),
        (["03/03/2024"], "2024-03-03T00:00"),
        (["2024Q2"], "2024-04-01T00:00"),
        ([20240501, 20240502, 0], "2024-05-01T00:00"),
        ([20240101093000], "2024-01-01T09:30"),
        (pd.Series(pd.period_range("2024-05-08", periods=2, freq="W")), "2024-05-06T00:00"),
    ],
)
def test_the_column_settles_its_reading(values, first):
    assert read(values)[0] == f"{first}:00Z"


def test_an_impossible_date_among_dates_is_no_epoch_time():
    assert read([20240228, 20240229, 20240230, 99999999, 20240301])[1:4] == [
        "2024-02-29T00:00:00Z",
        None,
        None,
    ]


@pytest.mark.parametrize("step", [1, 60, 3600])
def test_a_simulation_keeps_its_seconds_through_every_lookalike(step):
    reader = TimeReader()
    for start in (0, 2019, 45413, 202405, 20240501):
        seconds = start + step * np.arange(3)
        assert reader.read(seconds).micros.tolist() == (seconds * 10**6).tolist()
        reader.read(np.arange(10))
    assert "time_format" in reader.settle()
    assert read([45413], time_format="epoch") == ["1970-01-01T12:36:53Z"]


def test_an_elements_own_time_settles_its_field():
    reader = TimeReader()
    reader.compare(45413, 0)
    with pytest.raises(IcpError, match="spreadsheet"):
        reader.read([45413])
    reader.compare(45413, 45400 * 10**6)
    assert reader.read_one(45413) == 45413 * 10**6


def test_no_true_epoch_time_of_these_years_is_taken_for_something_else():
    for seconds in (1_701_011_200, 1_801_011_200, 1_900_000_000):
        for value in (seconds, seconds * 10**3, seconds * 10**6):
            reader = TimeReader()
            assert (reader.read_one(value), reader.settle()) == (seconds * 10**6, None)


def test_nanoseconds_do_not_wrap_a_far_time():
    assert read(["9000-01-01 00:00:00.000000000"]) == ["9000-01-01T00:00:00Z"]


def test_numpy_months_and_beam_timestamps():
    for column in (np.array(["2024-02"], "datetime64[M]"), [Timestamp(SECONDS)]):
        assert read(column) == ["2024-02-01T00:00:00Z"]


def test_the_fast_way_through_dates_agrees_with_pandas():
    moments = pd.date_range("2023-12-25", periods=2000, freq="97min")
    for pattern in (
        "%d/%m/%Y %H:%M",
        "%-m/%-d/%Y %-H:%M:%S",
        "%d.%m.%Y %H:%M",
        "%Y/%m/%d %H:%M",
        "%F %T UTC",
        "%F %T.%f000Z",
    ):
        times = TimeReader().read_uniform_text(pa.array(moments.strftime(pattern)))
        assert times.micros.tolist() == moments.as_unit("us").asi8.tolist()


@given(st.text("0123456789 /.:-+,TZQWGMT[]()", max_size=30) | st.floats() | st.integers())
def test_any_value_is_a_time_or_not_or_asks(value):
    with contextlib.suppress(IcpError):
        alone = TimeReader().read_one(value)
        micros, problems = TimeReader().read([value])
        assert micros[0] == alone if problems is None else isinstance(alone, str)


@given(st.text("0123456789.smhdw -", max_size=12) | st.floats())
def test_any_duration_is_positive_or_refused(duration):
    with contextlib.suppress(IcpError):
        assert parse_duration(duration) > 0
