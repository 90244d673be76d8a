"""`icp score --adapt` and the backtest, against the calibrator in memory."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from icp_transforms import AdaptiveCalibrator, Calibrator
from icp_transforms.cli.main import main
from icp_transforms.transforms.adapt import periods_on_disk
from tests.adaptive.runs import Scorer
from tests.adaptive.streams import covered, day_of, events, fit, given, served
from tests.streaming.streams import lines_in

GROUPED, FRAME = fit(8_000, grouped=True), events()
DAYS = day_of(FRAME)
NIGHTS = [DAYS < 5, DAYS.between(5, 6), DAYS > 6]


@pytest.fixture
def score(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Scorer(GROUPED, capsys)


def test_order_sharding_and_memory_change_nothing(score, monkeypatch):
    monkeypatch.setattr(periods_on_disk, "ROWS_AT_A_TIME", 9)  # some periods have more, some fewer
    shuffled = FRAME.sample(frac=1, random_state=0)
    bounds = score([shuffled[:100], shuffled[100:500], shuffled[500:]], "--label-delay", "2d")
    assert (bounds == served(GROUPED, FRAME, DAYS + 2)[shuffled.index]).all()
    assert "720 labels" in score.said


def test_labels_in_another_file_count_from_their_own_time(score):
    late = np.random.default_rng(0).integers(0, 5, len(FRAME))
    labels = FRAME[["id", "label"]].assign(
        timestamp=FRAME["timestamp"] + pd.to_timedelta(late, "D")
    )
    stray = labels[:1].assign(id=-1)
    bounds = score(
        FRAME.drop(columns="label"), "--horizon", "3d", labels=pd.concat([labels, stray])
    )
    assert (bounds == served(GROUPED, FRAME, (DAYS + late).where(late <= 3))).all()
    assert f"{(late > 3).sum()} rows got a label after the --horizon" in score.said
    assert lines_in(Path(), "out.unmatched.jsonl")[0]["row"]["id"] == "-1"


def test_nights_give_one_long_run_and_a_rerun_learns_nothing_twice(score, tmp_path):
    expected, flags = (
        served(GROUPED, FRAME, DAYS + 1),
        ("--state", "state.icp", "--label-delay", "1d"),
    )
    for night in NIGHTS[:2]:
        assert (score(FRAME[night], *flags) == expected[night]).all()
    state = (tmp_path / "state.icp").read_bytes()
    assert (score(FRAME[NIGHTS[1]], *flags) == expected[NIGHTS[1]]).all()
    assert "129 rows had been learnt from already" in score.said
    assert (score(FRAME[NIGHTS[0]], *flags) == expected[NIGHTS[0]]).all()
    assert "to 0 labels" in score.said
    assert (tmp_path / "state.icp").read_bytes() == state

    today = FRAME[DAYS == 7]
    in_memory = AdaptiveCalibrator.load("state.icp").predict(
        today["prediction"], **given(GROUPED, today)
    )
    assert (in_memory.lower == expected[today.index, 0]).all()
    with_straggler = NIGHTS[2] | (FRAME.index == FRAME.index[NIGHTS[1]][0])
    assert (score(FRAME[with_straggler], *flags) == expected[with_straggler]).all()


def test_a_later_night_brings_the_labels_of_an_earlier_one(score):
    expected, unlabelled = served(GROUPED, FRAME, DAYS + 2), FRAME.drop(columns="label")
    flags = ("--state", "state.icp", "--label-delay", "2d")
    for first, last in [(0, 1), (2, 5), (2, 5), (6, 11)]:
        labels = FRAME[(DAYS + 2).between(first, last)][["id", "label"]]
        night = DAYS.between(first, last)
        bounds = score(unlabelled[night], *flags, labels=labels if first else None)
        assert (bounds == expected[night]).all()


def test_rows_that_cannot_be_served_are_kept_with_their_reason(score):
    flags = ("--state", "state.icp", "--horizon", "2d")
    score(FRAME[DAYS < 2], *flags)
    score(FRAME[DAYS.between(2, 10)], *flags)
    night = pd.concat([FRAME[:1], FRAME[DAYS == 11]]).astype({"timestamp": object})
    night.iloc[1, 1], night.iloc[2, 2] = None, "new"
    assert len(score(night, *flags)) == len(night) - 3
    reasons = sorted(line["reason"] for line in lines_in(Path(), "out.rejected.jsonl"))
    assert [reason.split()[0] for reason in reasons] == ["group", "its", "timestamp"]


def test_a_mistyped_year_does_not_stop_later_nights(score):
    expected, flags = served(GROUPED, FRAME), ("--state", "state.icp")
    misdated = FRAME.assign(timestamp=FRAME["timestamp"] + pd.DateOffset(years=180))
    assert (
        score(pd.concat([FRAME[NIGHTS[0]], misdated[:1]]), *flags)[:-1] == expected[NIGHTS[0]]
    ).all()
    assert "1 row from 2205-01-01" in score.said
    score(misdated[NIGHTS[1]], *flags)
    assert (score(FRAME[DAYS > 4], *flags) == expected[DAYS > 4]).all()


def test_a_state_is_not_carried_into_other_settings(score, tmp_path):
    score(FRAME[DAYS < 2], "--state", "state.icp")
    state = (tmp_path / "state.icp").read_bytes()
    score(FRAME[DAYS == 2], "--state", "state.icp", "--alpha", "0.2", status=2)
    assert "name a new --state" in score.said
    assert (tmp_path / "state.icp").read_bytes() == state


def test_options_that_cannot_work_are_refused(score, capsys):
    score(FRAME.drop(columns="label"), status=2)
    assert "give their files as --labels" in score.said
    score(FRAME, "--quantiles", "0.5", status=2)
    assert "--quantiles describes the fixed intervals" in score.said
    assert (
        main(["score", "--calibrator", "a", "--input", "b", "--output", "c", "--state", "d"]) == 2
    )
    assert "--state is for adaptive intervals: add --adapt 1d" in capsys.readouterr().err


def test_the_backtest_fits_on_the_past_and_serves_the_rest(tmp_path, capsys):
    frame = events(days=20, a_day=400)
    unlabelled = frame[-9:].drop(columns="label")
    pd.concat([frame, unlabelled]).sample(frac=1, random_state=0).to_csv(
        tmp_path / "events.csv", index=False
    )
    files = [f"--{flag}={tmp_path / name}" for flag, name in FILES.items()]
    assert (
        main(["evaluate", *files, "--adapt", "1d", "--test-fraction", "0.88", "--by", "store"]) == 0
    )
    past, rest = frame[day_of(frame) < 2], frame[day_of(frame) >= 2]
    calibrator = Calibrator.fit(past["prediction"], past["label"])
    results = json.loads((tmp_path / "figures.json").read_text())["results"]
    hits = covered(served(calibrator, rest), rest["label"])
    assert [each["method"] for each in results] == ["fixed", "adaptive"] * 11
    assert results[0]["coverage"] < 0.2
    assert results[1]["coverage"] == hits.mean() > 0.8
    assert results[3]["coverage"] == hits[rest["store"] == "s0"].mean()
    assert "Adapting lowers the interval score" in capsys.readouterr().out
    assert "adaptive intervals" in (tmp_path / "coverage.svg").read_text()
    assert main(["evaluate", *files, "--adapt", "30d"]) == 2


FILES = {"input": "events.csv", "output": "figures.json", "figure": "coverage.svg"}
