"""What the monitor gives a notebook: frames, the page, and a warning."""

import numpy as np
import pandas as pd
import pytest

from icp_transforms import Calibrator, IcpError, RejectedRowsWarning
from tests.monitoring.events import draw, events, fit, monitored

CALIBRATOR = fit(np.random.default_rng(0), 1000)


@pytest.fixture(scope="module")
def monitor():
    hours = np.arange(1200) // 300
    predictions, labels = draw(np.random.default_rng(1), 1200)
    return monitored(CALIBRATOR, events(predictions, labels + 3 * (hours >= 2), hours))


def test_reports_and_incidents_become_flat_frames(monitor):
    frame = monitor.to_pandas()
    assert {"coverage", "alerts"} < set(frame.columns[:7])
    last = monitor.reports()[-1]
    assert frame["window_start"].iloc[-1] == pd.Timestamp(last["window_start"])
    assert frame["p_values_bias"].iloc[-1] == last["p_values"]["bias"]
    assert frame["alerts"].iloc[-1] == ", ".join(last["alerts"])
    assert not any(kind.is_nested() for kind in monitor.to_polars().dtypes)
    (incident,) = monitor.to_polars("incidents").to_dicts()
    assert list(incident) == list(monitor.incidents()[0])
    assert (incident["raised"].hour, incident["ended"]) == (3, None)
    with pytest.raises(IcpError, match="reports, incidents or change_points"):
        monitor.to_pandas("alerts")


@pytest.mark.parametrize("records", ["reports", "incidents", "change_points"])
def test_a_frame_of_nothing_has_its_columns(records):
    assert "group" in monitored(CALIBRATOR).to_pandas(records).columns


def test_the_page_is_saved_whole(monitor, tmp_path):
    monitor.page(title="Sales").save(tmp_path / "page.html")
    text = (tmp_path / "page.html").read_text("utf-8")
    assert "<title>Sales</title>" in text
    assert "Intervals miss too many labels since 2024-01-01 02:00" in text


def test_rows_that_are_set_aside_are_warned_of_at_the_callers_line():
    monitor = monitored(CALIBRATOR)
    rows = [{"timestamp": "2024-01-01", "prediction": value} for value in (1, None, None)]
    with pytest.warns(RejectedRowsWarning, match=r"2 rows.*prediction is null \(2\)") as caught:
        monitor.update(rows)
    assert caught[0].filename == __file__


def test_frames_show_local_times():
    monitor = monitored(CALIBRATOR, events([1.0], [1.0]), window="1d", time_zone="Asia/Tokyo")
    assert str(monitor.to_pandas()["window_start"][0]) == "2024-01-01 00:00:00+09:00"
    assert monitor.to_polars()["window_start"][0].hour == 0


def test_a_column_of_groups_that_the_fit_did_not_name_is_explained():
    predictions, labels = draw(np.random.default_rng(0), 1000)
    calibrator = Calibrator.fit(predictions, labels, groups=pd.Series(["York"] * 1000, name="city"))
    with pytest.raises(IcpError, match=r"no column 'group'.*`group_by` names it in the fit"):
        monitored(calibrator, events([1.0], [1.0], city=["York"]))
