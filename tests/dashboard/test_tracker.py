from itertools import count, permutations

import numpy as np
import pytest

from icp_transforms.dashboard.metrics import render_metrics
from icp_transforms.dashboard.status import status_data
from icp_transforms.dashboard.store import Origin
from icp_transforms.dashboard.tracker import HealthTracker
from tests.dashboard.sample_reports import MARKUP, at_hour, reports, without_labels


def tracker_of(records):
    tracker = HealthTracker()
    tracker.add(records, Origin(0, 0.0))
    return tracker


def alerting(*records):
    (group,) = tracker_of(records).status().groups
    return {check for check, result in group.health.results.items() if result.alert}


def test_the_worst_group_comes_first():
    groups = tracker_of(reports()).status().groups
    assert [group.health.name for group in groups] == ["south", MARKUP, "north"]


def test_the_highest_revision_wins_in_any_order():
    revisions = [reports("north")[0] | {"revision": n, "events": 100 + n} for n in range(3)]
    for order in permutations(revisions):
        tracker = tracker_of(order)
        assert [report["events"] for report in tracker.reports("north", 9)] == [102]
        assert tracker.status().groups[0].health.totals.events == 102


def test_of_equal_revisions_the_fuller_wins_and_then_the_one_written_last():
    tracker, report = HealthTracker(), reports("north")[0]
    tracker.add([report | {"coverage": 0.37}], Origin(0, modified=20.0))
    tracker.add([report], Origin(1, modified=10.0))
    tracker.add([without_labels(report)], Origin(2, modified=30.0))
    assert tracker.status().log.totals().coverage == pytest.approx(0.37)
    assert tracker.reports("north", 9)[0]["coverage"] == 0.37


def test_the_newest_windows_are_drawn_but_an_incident_dates_from_before_them():
    broken = [at_hour(reports("south")[-1], hour) for hour in range(4)]
    for order in permutations(broken):
        tracker = tracker_of(order)
        assert tracker.reports("south", 2) == broken[2:]
        assert {each.start.hour for each in tracker.status().log.standing()} == {0}


def test_a_window_that_waits_for_labels_clears_no_label_alert():
    *earlier, newest = reports("south")
    assert alerting(*earlier, without_labels(newest)) == {
        "undercoverage",
        "level_undercoverage",
        "bias",
    }


def test_a_thin_window_clears_no_alert_but_a_lasting_fall_in_traffic_does():
    thin = [report | {"group": "south", "labelled": 20} for report in reports("north")]
    broken = at_hour(reports("south")[-1], 0)
    assert "undercoverage" in alerting(broken, thin[1])
    assert alerting(broken, thin[1], thin[2]) == set()


def test_files_that_come_and_go_in_any_order_give_what_a_fresh_reading_does():
    rng, numbers = np.random.default_rng(0), count()
    kinds = [reports("north")[0] | {"group": "south"}, reports("south")[-1]]
    tracker, files = HealthTracker(), {}

    def write(hour):
        origin = Origin(number := next(numbers), number)
        report = at_hour(kinds[int(rng.random() < 0.3)], hour, hours=int(rng.choice([1, 1, 2])))
        files[origin] = report = report | {"group": str(rng.integers(2))}
        tracker.add([report], origin)

    for hour in range(250):
        write(hour)
    for step in range(40):
        tracker.status()
        write(250 + step - int(rng.choice([0, rng.integers(40), rng.integers(250)])))
        if step % 2:
            gone = list(files)[-int(rng.integers(1, 60))]
            tracker.drop(gone)
            del files[gone]
        followed, fresh = tracker.status(), tracker_of(files.values()).status()
        assert followed.log == fresh.log
        assert status_data(followed) == status_data(fresh)
        assert render_metrics(followed, 0) == render_metrics(fresh, 0)


def test_a_groups_history_ends_with_its_health_among_the_others():
    tracker = tracker_of(reports())
    for group in tracker.status().groups:
        *_, last = tracker.history(group.health.name)
        assert last == group.health
