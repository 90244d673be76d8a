"""Local days, weeks and months, against Python's own `zoneinfo`."""

from datetime import UTC, date, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from icp_transforms import AdaptiveCalibrator, Calibrator, CoverageMonitor, IcpError
from icp_transforms.cli.main import main
from icp_transforms.jobs.config import parse_config
from icp_transforms.options.reading import DateOrder, TimeZone
from icp_transforms.values.durations import HOUR, parse_duration
from icp_transforms.values.schedule import Schedule

LONDON = "Europe/London"
# Clocks change at midnight in the second and third, and by half an hour in the fourth.
# Apia skipped 30 December 2011.
ZONES = [LONDON, "America/Sao_Paulo", "America/Havana", "Australia/Lord_Howe", "Pacific/Apia"]
TIMES = np.arange(1_293_840_000, 1_333_000_000, 1800) * 10**6  # 2011, and on to March 2012
PERIOD_OF = {
    "1d": lambda local: local.date(),
    "1w": lambda local: local.isocalendar()[:2],
    "1mo": lambda local: (local.year, local.month),
    "1q": lambda local: (local.year, (local.month - 1) // 3),
    "12h": lambda local: (local.date(), local.hour // 12),
}
CALIBRATOR = Calibrator.fit(np.arange(400) % 20, np.arange(400) % 20 + np.sin(np.arange(400)))


def local(micros, zone):
    return datetime.fromtimestamp(micros / 1e6, ZoneInfo(zone))


def micros(text):
    return round(datetime.fromisoformat(text).timestamp() * 1e6)


@pytest.mark.parametrize("zone", ZONES)
def test_a_period_starts_when_the_local_calendar_turns(zone):
    clock = [local(time, zone) for time in TIMES.tolist()]
    for length, period_of in PERIOD_OF.items():
        turns = np.array([before != now for before, now in pairwise(map(period_of, clock))])
        schedule = Schedule.of(length, zone=zone)
        starts = schedule.period_start(TIMES)
        assert np.unique(starts)[1:].tolist() == TIMES[1:][turns].tolist(), length
        assert (starts <= TIMES).all()
        assert (schedule.window_end(starts) == schedule.next_period_start(TIMES)).all()
        assert (schedule.window_end(starts) > TIMES).all()
        assert (schedule.window_end(starts) - starts).max() <= schedule.longest_window


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize(
    ("window", "period"), [("3d", "1d"), ("5d", "2d"), ("1q", "1mo"), ("3h", "90m"), ("1d", "1h")]
)
def test_a_time_is_in_the_sliding_windows_that_hold_it(zone, window, period):
    schedule = Schedule.of(window, period, zone)
    all_starts = schedule.period_start(TIMES)
    assert (np.diff(all_starts) >= 0).all()
    starts = np.unique(all_starts)
    ends = schedule.window_end(starts)
    offsets = pd.to_datetime(TIMES, unit="us", utc=True).tz_convert(zone).tz_localize(None)
    changes = np.flatnonzero(np.diff(offsets.asi8 - TIMES))
    around_changes = (changes[changes > 5000, None] + np.arange(-6, 7)).ravel()
    assert len(around_changes)
    for time in TIMES[around_changes].tolist():
        holds = (starts <= time) & (time < ends)
        assert schedule.windows_over(time) == starts[holds].tolist()
        assert schedule.first_end(time) == ends[holds][0]
        assert schedule.last_end(time) == ends[holds][-1]


def test_short_windows_keep_their_length_and_start_on_local_hours():
    starts = np.unique(Schedule.of("1h", zone=LONDON).period_start(TIMES))
    assert set(np.diff(starts)) == {HOUR}
    start = Schedule.of("1h", zone="Asia/Kolkata").period_start(micros("2024-05-01T10:59+05:30"))
    assert start == micros("2024-05-01T10:00+05:30")


def test_without_a_zone_released_windows_stay_and_months_are_utc():
    time = micros("2024-05-01T10:00Z")
    assert Schedule.of("1w").period_start(time) == micros("2024-04-25T00:00Z")  # a Thursday
    assert Schedule.of("1w", zone="UTC").period_start(time) == micros("2024-04-29T00:00Z")
    assert Schedule.of("1q").next_period_start(time) == micros("2024-07-01T00:00Z")


@pytest.mark.parametrize("length", ["1d", "1mo"])
def test_enough_periods_are_kept_however_short_some_are(length):
    schedule = Schedule.of(length, zone=LONDON)
    for duration in map(parse_duration, ["1d", "29d", "60d"]):
        spanned = schedule.period_number(TIMES + duration) - schedule.period_number(TIMES)
        assert spanned.max() <= schedule.periods_to_cover(duration)


@pytest.mark.parametrize("length", ["1d", "1mo"])
def test_the_last_watermark_is_after_every_window(length):
    schedule = Schedule.of(length, zone=LONDON)
    last = micros("9000-01-01T00:00Z")
    assert schedule.period_number(2**63 - 1000) > schedule.period_number(last)
    assert schedule.period_number(1000 - 2**63) < schedule.period_number(-last // 4)


def test_lengths_are_read_as_pandas_users_write_them():
    assert [parse_duration(each) for each in ("1D", "2H", "1W", "15min")] == [
        parse_duration(each) for each in ("1d", "2h", "1w", "15m")
    ]
    for months_or_minutes in ("1M", "1MS", "1.5mo", "0mo"):
        with pytest.raises(IcpError, match="m for minutes, h, d, w, mo or q"):
            parse_duration(months_or_minutes)
    with pytest.raises(IcpError, match="give both in months, or both in days"):
        CoverageMonitor(CALIBRATOR, window="1mo", period="1d")


@pytest.mark.parametrize(
    ("column", "time_format"),
    [
        (["2024-06-13"], None),
        (["13/06/2024 00:00"], None),
        (["June 13, 2024"], None),
        (["2024-06-13 00:00", "2024-06-12T23:00Z"], None),
        ([20240613], None),
        ([45456], "spreadsheet"),
        (["13.06.24"], "%d.%m.%y"),
        ([date(2024, 6, 13)], None),
        ([datetime(2024, 6, 13)], None),
        (np.array(["2024-06-13"], "datetime64[ns]"), None),
        (pd.Series(pd.period_range("2024-06-13", periods=1)), None),
        # These name an instant, whatever the zone.
        (["2024-06-12T23:00:00Z"], None),
        ([1718233200], None),
        (pa.array([datetime(2024, 6, 12, 23, tzinfo=UTC)]), None),
    ],
)
def test_a_time_with_no_zone_is_local(column, time_format):
    reader = DateOrder(time_zone=LONDON, time_format=time_format).time_reader()
    assert set(reader.read(column).micros.tolist()) == {micros("2024-06-13T00:00+01:00")}


def test_an_unknown_zone_is_refused_with_a_likely_one():
    assert TimeZone(time_zone=ZoneInfo(LONDON)).time_zone == LONDON
    for given, likely in [("new york", "America/New_York"), ("Europe/Lisbn", "Europe/Lisbon")]:
        with pytest.raises(IcpError, match=f"time_zone must name a time zone, such as {likely}"):
            TimeZone(time_zone=given)


def daily_rows(days=120):
    dates = [str(date(2024, 2, 1) + timedelta(days=day)) for day in range(days)]
    return pd.DataFrame({"timestamp": dates, "prediction": 5.0, "label": 9.0})


@pytest.mark.parametrize(("window", "events"), [("1D", [1] * 120), ("1mo", [29, 31, 30, 30])])
def test_icp_monitor_gives_each_local_day_or_month_a_window(window, events, tmp_path):
    rows = daily_rows().astype({"timestamp": "datetime64[us]"})
    rows.to_parquet(tmp_path / "events.parquet")
    CALIBRATOR.save(tmp_path / "model.icp")
    flags = [f"--calibrator={tmp_path}/model.icp", f"--input={tmp_path}/events.parquet"]
    flags += [f"--output={tmp_path}/reports.jsonl", f"--window={window}", f"--time-zone={LONDON}"]
    assert main(["monitor", *flags]) == 0
    reports = pd.read_json(tmp_path / "reports.jsonl", lines=True, dtype=False)
    assert reports.events.tolist() == events
    assert {"2024-03-31T23:00:00Z", "2024-03-01T00:00:00Z"} <= set(reports.window_start)
    assert set(reports.time_zone) == {LONDON}


def test_adaptive_intervals_change_on_the_first_of_a_local_month():
    rows = daily_rows()
    adaptive = AdaptiveCalibrator(CALIBRATOR, period="1mo", time_zone=LONDON)
    uppers = []
    for row in rows.itertuples():
        uppers.append(adaptive.predict([row.prediction], timestamps=[row.timestamp]).upper[0])
        adaptive.learn([row.prediction], [row.label], timestamps=[row.timestamp])
    changed = rows.timestamp[1:][np.diff(uppers) != 0]
    assert changed.tolist() == ["2024-03-01", "2024-04-01", "2024-05-01"]


def test_a_config_has_one_zone_for_the_job_and_its_files():
    job = "version: 1\nmonitor: {calibrator: a, input: b, output: c, window: 1d, %s}"
    for given in (f"time_zone: {LONDON}", f"read: {{time_zone: {LONDON}}}"):
        options = parse_config((job % given).encode(), "job").monitor
        assert (options.time_zone, options.read.time_zone) == (LONDON, LONDON)
    with pytest.raises(IcpError, match="given twice"):
        parse_config((job % f"time_zone: UTC, read: {{time_zone: {LONDON}}}").encode(), "job")
