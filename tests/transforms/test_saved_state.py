"""Each stateful step goes on from what a release saved of it.

`python -m tests.transforms.test_saved_state` prints today's state, for a new version's fixture.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.adaptive import streams
from tests.monitoring.events import START, draw, events, fit, monitored, rounded
from tests.transforms.steps import ONE_HOUR, SECOND, Adapting, Join, Windows

FIXTURES = Path(__file__).parents[1] / "fixtures"
CALIBRATOR = fit(np.random.default_rng(0), 200)
HOURS = [events(*draw(np.random.default_rng(hour), 20), hour) for hour in range(4)]
DRIFTING = streams.events(days=9, a_day=40)
DAYS = streams.day_of(DRIFTING)


def midnight(day):
    return (streams.START + pd.Timedelta(days=day)).value // 1000


def adapting(monkeypatch):
    return Adapting(monkeypatch, CALIBRATOR, horizon="2d")


def state_before_the_stop(monkeypatch):
    join = Join(monkeypatch, buckets=1)
    join.events(0, ["labelled", "waiting"])
    join.labels(1, ["labelled", "early"])
    join.reach(10 * SECOND)
    join.events(20, ["in the inbox"])

    windows = Windows(monkeypatch, CALIBRATOR, change_detector=None)
    for table in HOURS[:2]:
        windows.take(table)
    windows.reach(START * SECOND + ONE_HOUR)
    windows.take(HOURS[2])

    adapt = adapting(monkeypatch)
    for day in range(7):
        adapt.reach(midnight(day))
        adapt.take(DRIFTING[day == DAYS])
    last = adapt.served()[["id", "lower", "upper"]][-1:].to_dict("records")[0]
    adapt.take(DRIFTING[DAYS == 7][:3])  # Since version 2, these wait.
    steps = {"join": join.saved(), "windows": windows.saved(), "adapt": adapt.saved()}
    return steps | {"last_served": last, "waiting_events": 3 - len(adapt.served())}


@pytest.fixture(params=["stream_state_v1.json", "stream_state_v2.json"])
def saved(request):
    return json.loads((FIXTURES / request.param).read_text())


def test_the_join_goes_on(saved, monkeypatch):
    join = Join(monkeypatch, buckets=1)
    join.load(saved["join"])
    join.events(30, ["early"])
    join.labels(40, ["labelled", "waiting", "in the inbox"], 2.0)
    join.reach(60 * SECOND)
    assert join.copies() == [("early", 30, 1), ("in the inbox", 20, 2), ("waiting", 0, 2)]
    assert [each.reason for each in join.outputs["unmatched"]] == ["its event already has a label"]


def test_the_windows_go_on(saved, monkeypatch):
    windows = Windows(monkeypatch, CALIBRATOR, change_detector=None)
    windows.load(saved["windows"])
    windows.take(HOURS[0])
    windows.take(HOURS[3])
    windows.reach(START * SECOND + 10 * ONE_HOUR)
    reports = [report | {"revision": 0} for report in windows.reports()]
    *expected, newest = monitored(CALIBRATOR, HOURS[0], *HOURS).reports()
    # The saved counts have no errors, and a figure of only some rows would mislead.
    errors = [name for name in newest if name.endswith(("mae", "rmse", "interval_score"))]
    expected = [report | dict.fromkeys(errors) for report in expected]
    assert rounded(reports) == rounded([*expected, newest])


def test_adaptation_goes_on(saved, monkeypatch):
    adapt, last = adapting(monkeypatch), saved["last_served"]
    adapt.load(saved["adapt"])
    adapt.scatter(2)
    adapt.take(DRIFTING[DRIFTING["id"] == last["id"]].drop(columns="label"))
    assert adapt.served()[["id", "lower", "upper"]].to_dict("records") == [last]

    adapt.take(DRIFTING[DAYS == 8])
    adapt.reach(midnight(8))
    served = adapt.served()
    assert len(served) == saved["waiting_events"] + (DAYS == 8).sum()
    assert served["adapt_shift"].min() > 2  # The labels have risen by 4, and a new adapter gives 0.


if __name__ == "__main__":
    with pytest.MonkeyPatch.context() as patch:
        print(json.dumps(state_before_the_stop(patch), indent=1))
