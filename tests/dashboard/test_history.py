from itertools import permutations

from icp_transforms.dashboard.history import History
from icp_transforms.monitoring.shape import parse_record
from tests.dashboard.sample_reports import MARKUP, reports, without_labels


def groups_of(records, max_windows=500):
    history = History(max_windows)
    history.add(map(parse_record, records))
    return history.groups()


def test_the_worst_group_comes_first():
    assert [group.name for group in groups_of(reports())] == ["south", MARKUP, "north"]


def test_the_highest_revision_wins_in_any_order():
    revisions = [reports("north")[0] | {"revision": n, "events": 100 + n} for n in range(3)]
    for order in permutations(revisions):
        assert [report["events"] for report in groups_of(order)[0].reports] == [102]


def test_only_the_newest_windows_are_kept_in_any_order():
    for order in permutations(reports("north")):
        (group,) = groups_of(order, max_windows=2)
        assert [int(report["window_start"][11:13]) for report in group.reports] == [2, 3]


def test_a_window_that_waits_for_labels_clears_no_label_alert():
    *earlier, newest = reports("south")
    (group,) = groups_of([*earlier, without_labels(newest)])
    assert set(group.standing_alerts()) == {"undercoverage", "level_undercoverage", "bias"}
    assert group.newest_labelled()["window_start"] == "2025-01-01T02:00:00Z"


def test_a_healthy_window_clears_the_alerts():
    recovered = reports("north")[-1] | {"group": "south"}
    (group,) = groups_of([*reports("south", hours=[2]), recovered])
    assert group.reports[0]["alerts"]
    assert group.standing_alerts() == {}


def test_a_thin_window_clears_no_alert_but_a_lasting_fall_in_traffic_does():
    thin = [report | {"group": "south", "labelled": 20} for report in reports("north")]
    broken = reports("south")[-1] | {key: thin[0][key] for key in ("window_start", "window_end")}
    assert "undercoverage" in groups_of([broken, thin[1]])[0].standing_alerts()
    assert groups_of([broken, thin[1], thin[2]])[0].standing_alerts() == {}
