"""Forecasts have two times: when they were issued, and the time that they are for."""

import json

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from icp_transforms import AdaptiveCalibrator, Calibrator, IcpError
from icp_transforms.cli.main import main
from tests.adaptive.runs import Scorer, actuals_of, bounds, forecasts, live, times
from tests.adaptive.streams import START, covered, fit
from tests.adaptive.test_transform import bounds_of, run
from tests.transforms.steps import Adapting

FIXED, FRAME = fit(), forecasts()
KEYS = ("--id", "store", "item")
FLAGS = (*KEYS, "--issued", "issued")


@pytest.fixture
def score(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Scorer(FIXED, capsys)


EXPECTED = live(FRAME, FIXED)


@pytest.mark.parametrize("seed", range(12))
def test_no_label_after_a_rows_issue_time_changes_its_interval(seed):
    """Whatever the order of the calls, and with forecasts for times that are past."""
    rng = np.random.default_rng(seed)
    issued = START + pd.to_timedelta(rng.integers(0, 12 * 24, 120), "h")
    target = issued + pd.to_timedelta(rng.integers(-24, 5 * 24, 120), "h")
    frame = pd.DataFrame({"issued": issued, "timestamp": target, "prediction": 5.0})
    calls = rng.integers(4, size=120)
    if seed % 2:  # The newest come first.
        calls = (issued.max() - issued).days // 3
    cutoff = START + pd.Timedelta(hours=int(rng.integers(3 * 24, 7 * 24)))
    labels = rng.normal(7, 1, 120)
    others = np.where(target > cutoff, rng.choice([np.nan, -50, 50], 120), labels)

    def served(labels):
        adaptive = AdaptiveCalibrator(FIXED, period=["1d", "12h", "2d"][seed % 3], horizon="2d")
        found = np.empty((120, 2))
        for call in range(4):
            rows = frame[calls == call]
            adaptive.learn(rows["prediction"], labels[rows.index], **times(rows))
            found[rows.index] = bounds(adaptive.predict(rows["prediction"], **times(rows)))
        return found

    is_same = (served(labels) == served(others)).all(axis=1)
    assert is_same[issued <= cutoff].all()
    assert not is_same.all()


def test_a_forecast_whose_period_is_forgotten_does_not_get_todays_interval():
    adaptive = AdaptiveCalibrator(FIXED, horizon="1d")
    for _, today in FRAME.groupby("day"):
        adaptive.learn(today["prediction"], today["label"], **times(today))
    first = FRAME[FRAME["day"] == 0]
    assert (
        bounds(adaptive.predict(first["prediction"], **times(first))) == EXPECTED[first.index]
    ).all()


def test_a_backtest_table_gets_the_intervals_of_real_time_or_else_a_warning(score):
    shuffled = FRAME.sample(frac=1, random_state=0)
    assert (score(shuffled, *FLAGS) == EXPECTED[shuffled.index]).all()
    assert "warning" not in score.said
    assert (score(FRAME, *KEYS) != EXPECTED).any()
    assert "warning: Some ids have several forecasts for one time" in score.said


def test_a_label_is_awaited_for_a_horizon_after_its_time_however_early_the_forecast():
    frame = forecasts(days=14, horizons=[9])
    assert (live(frame, FIXED, horizon="1d") == live(frame, FIXED, horizon="30d")).all()


def test_nights_of_forecasts_and_actuals_give_the_intervals_of_real_time(score):
    actuals = actuals_of(FRAME)
    flags = (*FLAGS, "--state", "state.icp", "--horizon", "1d")
    for first, last in [(0, 2), (3, 3), (4, 9)]:
        night = FRAME[FRAME["day"].between(first, last)]
        known = actuals[(actuals["timestamp"] - START).dt.days.between(first - 1, last - 1)]
        found = score(night.drop(columns="label"), *flags, labels=known)
        assert (found == EXPECTED[night.index]).all()
    score(night, *KEYS, "--state", "state.icp", status=2)
    assert "Give the same --id and --issued" in score.said


def test_the_transform_joins_on_the_time_and_gives_the_intervals_of_real_time(tmp_path):
    def inputs(pipeline):
        events = pa.table(FRAME.drop(columns="label").assign(id=FRAME.index))
        labels = pa.Table.from_pandas(actuals_of(FRAME))
        return pipeline | "Events" >> beam.Create([events]), pipeline | beam.Create([labels])

    found = run(tmp_path, inputs, FIXED, streaming=False, id=["store", "item"], issued="issued")
    assert (bounds_of(found["scored"]) == EXPECTED).all()
    assert len(found["labelled"]) == len(FRAME)


def test_a_stream_serves_a_forecast_when_it_is_issued_across_restarts(monkeypatch):
    adapt = Adapting(monkeypatch, FIXED, issued="issued", horizon="1d")
    for day, today in FRAME.assign(id=FRAME.index).groupby("day"):
        adapt.reach((START + pd.Timedelta(days=day)).value // 1000)
        adapt.take(today)
        adapt.reach(today["issued"].max().value // 1000)
        assert (adapt.served()[["lower", "upper"]].to_numpy() == EXPECTED[today.index]).all()
        adapt.scatter(2)


def test_the_backtest_fits_on_the_labels_that_were_known(tmp_path, capsys):
    frame = forecasts(days=16, horizons=(1, 5), items=25, rise=0)
    frame.loc[frame["timestamp"] >= START + pd.Timedelta(days=9), "label"] += 5
    frame.to_parquet(tmp_path / "events.parquet")
    command = ["evaluate", f"--input={tmp_path}/events.parquet", f"--output={tmp_path}/out.json"]
    assert main([*command, "--adapt", "1d", "--test-fraction", "0.42", *FLAGS]) == 0
    assert "Adaptive intervals score better" in capsys.readouterr().out
    past = frame[frame["timestamp"] < START + pd.Timedelta(days=9)]
    tested = frame[frame["day"] >= 9]
    calibrator = Calibrator.fit(past["prediction"], past["label"])
    fixed, adaptive = json.loads((tmp_path / "out.json").read_text())["results"]
    assert fixed["mean_width"] == pytest.approx(
        np.diff(bounds(calibrator.predict(tested["prediction"]))).mean()
    )
    assert adaptive["coverage"] == covered(live(tested, calibrator), tested["label"]).mean()
    assert main([*command, "--adapt", "1d", *KEYS]) == 0
    assert "several forecasts for one time" in capsys.readouterr().err


def test_issue_times_need_the_times_that_they_are_for():
    with pytest.raises(IcpError, match="give `timestamps` too"):
        AdaptiveCalibrator(FIXED).predict([1.0], issued=["2025-01-01"])
