"""`icp score --state`: however the rows are split into runs, each label is learnt once."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from icp_transforms import AdaptiveCalibrator
from icp_transforms.io.write.output import StagedOutput
from icp_transforms.memory.state_files import StateFile, claim_state, load_state
from tests.adaptive.runs import Scorer, actuals_of, forecasts
from tests.adaptive.streams import START, day_of, events, fit, given, served
from tests.streaming.streams import lines_in

FIXTURES = Path(__file__).parents[1] / "fixtures"
FIXED, FRAME = fit(), events(days=8, a_day=15)
DAYS = day_of(FRAME)
STATE = ("--state", "state.icp")


@pytest.fixture
def score(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Scorer(FIXED, capsys)


def labels_in_state():
    """How many labels the adapters hold, from their own sums, which fade by under 1% here."""
    held = 0
    for adapter in load_state("state.icp").now.adapters.values():
        adapter.advance(10**6)
        held += adapter.knowledge.forecasts.recent[0, -1].sum()
    return held


def killed(*_, **__):
    raise KeyboardInterrupt


@pytest.mark.parametrize("seed", range(3))
def test_any_split_with_repeats_and_kills_learns_each_label_once(score, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    frame = FRAME.drop(columns="id") if seed == 2 else FRAME
    owner = [DAYS // 3, FRAME["store"].str[1].astype(int) % 3, rng.integers(3, size=len(FRAME))]
    for run in rng.permutation(3):
        rows = frame[(owner[seed] == run) | (rng.random(len(frame)) < 0.3)]
        labels = None
        if "id" in rows:  # Each label comes in its event, in a file, or in both.
            way = rng.integers(3, size=len(rows))
            labels = rows[way > 0][["id", "timestamp", "label"]]
            rows = rows.assign(label=rows["label"].where(way < 2))
        if run == seed:
            before_the_state, after_it = (StateFile, "replace"), (StagedOutput, "commit")
            with monkeypatch.context() as patch:
                patch.setattr(*[before_the_state, after_it][run % 2], killed)
                score(rows, *STATE, labels=labels, status=130)
        bounds = score(rows, *STATE, labels=labels)
    assert labels_in_state() == pytest.approx(len(FRAME), abs=0.7)
    state = Path("state.icp").read_bytes()
    assert (score(rows.iloc[::-1], *STATE, labels=labels) == bounds[::-1]).all()
    assert Path("state.icp").read_bytes() == state


def test_two_stores_with_one_date_give_one_long_run(score):
    frame = FRAME[DAYS.between(3, 4)].assign(timestamp=FRAME["timestamp"].dt.floor("D"))
    first_day = frame[day_of(frame) == 3]
    score(first_day[::2], *STATE)
    score(first_day[1::2], *STATE)
    is_next = day_of(frame) == 4
    assert (score(frame[is_next], *STATE) == served(FIXED, frame)[is_next]).all()


def test_equal_rows_without_ids_are_several_events_in_one_run_and_the_same_in_the_next(score):
    rows = pd.concat([FRAME[:1].drop(columns="id")] * 3)
    score(rows[:2], *STATE)
    assert score.learnt == 2
    score(rows, *STATE)
    assert score.learnt == 1


def test_a_run_longer_than_the_horizon_can_be_run_again_and_is_then_forgotten(score):
    flags = (*STATE, "--horizon", "1d")
    history = FRAME[DAYS < 5]
    assert (score(history, *flags) == score(history, *flags)).all()
    assert score.learnt == 0
    unlabelled = FRAME[DAYS == 5].assign(label=np.nan)
    score(unlabelled, *flags)
    score(FRAME[DAYS == 7].assign(timestamp=START + pd.Timedelta(days=9)), *flags)
    now = load_state("state.icp").now
    assert now.unlabelled is None
    assert len(now.adapters[0].served) == 1
    assert len(now.ledger.learnt[0]) == len(now.ledger.labelled) == (DAYS == 7).sum()


def test_a_week_of_forecasts_each_night_with_no_issue_times_learns_each_actual(score):
    frame = forecasts(days=3, horizons=range(1, 8), items=10, rise=3).drop(columns="issued")
    actuals = actuals_of(frame)
    for day, night in frame.groupby("day"):
        today = actuals[actuals["timestamp"] == START + pd.Timedelta(days=day or 1)]
        today = today.assign(timestamp=START + pd.Timedelta(days=day))  # None was for the first.
        score(night.drop(columns="label"), *STATE, "--id", "store", "item", labels=today)
        assert score.learnt == 20 * day
    assert "several forecasts for one time" in score.said


def test_labels_that_are_sent_again_go_to_no_other_event_with_their_id(score):
    def rows(day, hour):
        return FRAME[:15].assign(timestamp=START + pd.Timedelta(days=day, hours=hour))

    labels = rows(0, 23)[["id", "timestamp", "label"]]
    score(rows(0, 9).drop(columns="label"), *STATE, labels=labels)
    assert len(score(rows(1, 9).drop(columns="label"), *STATE, labels=labels)) == 15
    assert score.learnt == 0
    assert "warning: Only 0 of 15 labels match" in score.said
    assert len(lines_in(Path(), "out.unmatched.jsonl")) == 15


def test_a_second_run_is_refused_and_writes_nothing(score, monkeypatch):
    with claim_state("state.icp"):
        score(FRAME, *STATE, status=2)
    assert "Another run is using state.icp" in score.said
    read = StateFile.read

    def overtaken(self):
        content = read(self)
        AdaptiveCalibrator(FIXED).save("state.icp")
        return content

    monkeypatch.setattr(StateFile, "read", overtaken)
    score(FRAME, *STATE, status=2)
    assert "Another run has changed state.icp" in score.said
    assert not Path("out.parquet").exists()


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_state_carries_on(score, version):
    """Each has had two nights: days 0 to 2, and then days 3 and 4, the last without labels."""
    shutil.copy(FIXTURES / f"nightly_state_v{version}.icp", "state.icp")
    in_memory = AdaptiveCalibrator.load("state.icp")
    in_memory.calibrator.save("model.icp")
    night = FRAME[DAYS >= 3].assign(label=FRAME["label"].where(DAYS != 4))
    bounds = score(night, *STATE, labels=FRAME[DAYS == 4][["id", "label"]])
    assert score.learnt == (DAYS >= 4).sum()
    new = FRAME[DAYS >= 4]
    in_memory.learn(new["prediction"], new["label"], **given(FIXED, new))
    assert (
        bounds[:, 0] == in_memory.predict(night["prediction"], **given(FIXED, night)).lower
    ).all()
