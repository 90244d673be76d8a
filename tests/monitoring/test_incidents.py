import pickle
from datetime import UTC, datetime, timedelta
from itertools import chain

import numpy as np
import pytest

from icp_transforms import Calibrator, CoverageMonitor
from icp_transforms.core.monitor.checks import CHECKS
from icp_transforms.core.monitor.incidents.log import IncidentLog
from icp_transforms.core.monitor.incidents.wording import incident_records, summary_lines
from icp_transforms.core.monitor.report_times import utc_text
from tests.monitoring.events import changed, draw, events, fit, monitored, moody

START = datetime(2025, 1, 1, tzinfo=UTC)
HOUR = timedelta(hours=1)
# An alert, an overwhelming one, a pass, one on few labels, and no verdict.
P_VALUES = {"#": 1e-4, "!": 1e-9, ".": 0.5, ",": 0.5, " ": None}


def window(hour, mark=".", *, check="undercoverage", hours=1, **fields):
    alerts = [check] * (mark in "#!")
    labelled = {",": 10, " ": 0}.get(mark, 100)
    return {
        "window_start": utc_text(START + hour * HOUR),
        "window_end": utc_text(START + (hour + hours) * HOUR),
        "group": None,
        "overlap": hours,
        "calibrator_id": "a",
        "false_alarm_rate": 0.01,
        "events": 100,
        "labelled": labelled,
        "coverage": (0.5 if alerts else 0.9) if labelled else None,
        "expected_coverage": 0.91,
        "target_coverage": 0.9,
        "bias": 2.0 if alerts else 0.0,
        "p_values": {check: P_VALUES[mark]},
        "alerts": alerts,
        "messages": [f"hour {hour}"] * len(alerts),
        "levels": [],
    } | fields


def log_of(*reports):
    return IncidentLog.of(sorted(reports, key=lambda report: report["window_start"]))


def windows(marks, **fields):
    return [window(hour, mark, **fields) for hour, mark in enumerate(marks)]


def covering(coverages, **fields):
    """Windows that raise no alert, whatever they cover."""
    return [window(hour, coverage=each, **fields) for hour, each in enumerate(coverages)]


def hours(log):
    """Each incident's start, when it was raised and when it ended."""
    times = [(each.start, each.raised, each.ended) for each in log.incidents()]
    return [tuple(time and (time - START) // HOUR for time in three) for three in times]


def by_the_definition(coverages, tolerated=0.125, patience=50):
    """When incidents are raised and when they end, for windows of one size."""
    bets, wealth, raised, found = np.array([0.1, 0.25, 0.5]), np.ones(3), None, []
    excesses = 1 - np.array(coverages) - tolerated
    for end, x in enumerate(excesses, start=1):
        wealth = np.maximum(1, wealth * (1 + bets * x / tolerated))
        if raised is None and 0.6 * wealth.mean() >= patience:
            raised = end
        elif raised and end - raised >= 14 and excesses[end - 14 : end].sum() <= 0:
            found.append((raised, end))
            wealth, raised = np.ones(3), None
    return found + [(raised, None)] * bool(raised)


@pytest.mark.parametrize(
    ("options", "rule"),
    [
        ({}, {}),
        ({"patience": 500}, {"patience": 500}),
        ({"tolerated_loss": 0.061}, {"tolerated": 0.161}),
    ],
)
def test_incidents_follow_the_definition_of_the_test(options, rule):
    rng = np.random.default_rng(0)
    rates = np.repeat(rng.choice([0.08, 0.1, 0.25], 30), 25)
    coverages = 1 - rng.binomial(997, rng.beta(2, 2 / rates - 2)) / 997
    expected = by_the_definition(coverages, **rule)
    assert len(expected) >= 3
    log = log_of(*covering(coverages, labelled=997, **options))
    assert [times[1:] for times in hours(log)] == expected


def test_false_incidents_keep_to_the_patience_when_a_windows_labels_all_move_together():
    missed = np.random.default_rng(0).random(4000) < 0.125  # just what is tolerated
    log = log_of(*covering(1.0 - missed))
    assert 3 < len(log.incidents()) < 4000 / 50


@pytest.mark.parametrize(
    ("marks", "expected"),
    [
        ("..#", []),
        ("#...#", []),
        (".##", [(1, 3, None)]),
        ("#.#", [(0, 3, None)]),
        ("#      #", [(0, 8, None)]),
        (".!", [(1, 2, None)]),
        ("##" + "." * 13, [(0, 2, None)]),
        ("##" + "." * 14 + "##", [(0, 2, 16), (16, 18, None)]),
        ("#" * 50 + "." * 14, [(0, 2, 64)]),
        ("##" + " " * 50, [(0, 2, None)]),
    ],
)
def test_alerts_are_bet_on_by_the_same_rule(marks, expected):
    assert hours(log_of(*windows(marks, check="bias", coverage=None))) == expected


@pytest.mark.parametrize("rate", [1e-8, 0.001, 0.01, 0.1])
def test_at_any_false_alarm_rate_one_alert_is_not_enough_and_two_are(rate):
    ranked = {"false_alarm_rate": rate, "baseline_windows": 10**5}
    assert not log_of(*windows(".#.", **ranked)).incidents()
    assert log_of(*windows(".##", **ranked)).incidents()


def test_chance_alerts_seldom_stand():
    marks = np.where(np.random.default_rng(0).random(5000) < 0.01, "#", ".")
    assert len(log_of(*windows(marks, check="bias")).incidents()) <= 2


def test_with_correlated_events_a_check_is_held_to_its_own_past():
    def log(marks, clustering, **fields):
        ranks = {"mean": 0.5, "error": 0.03, "clustering": clustering}
        signs = {"labels": ranks, "predictions": ranks}
        return log_of(*windows(marks, correlation=signs, **{"coverage": 0.9} | fields))

    assert log("!", clustering=0).standing()
    assert not log("!!.!" * 20, clustering=3).incidents()
    assert summary_lines(log("." * 9, 3))[1].startswith("Warning: Events within a window are corr")
    assert log("." * 200 + "!!!", clustering=3).standing()
    assert hours(log("!!", clustering=3, coverage=0.0)) == [(0, 2, None)]


def test_overlapping_windows_count_each_hour_once():
    def raised(length):
        return hours(log_of(*covering([0.7] * 99, hours=length)))[0][1]

    assert abs(raised(6) - 6 * raised(1)) < 6
    assert not log_of(*windows("#" * 6, hours=6)).standing()  # All six hold the same bad hour.
    assert log_of(*windows("#" * 7, hours=6)).standing()
    assert log_of(*windows("!", hours=6)).standing()
    assert log_of(*windows("." * 13, hours=6)).rolling().events == pytest.approx(1300 / 6)


def test_windows_with_no_labels_count_for_nothing_and_thin_ones_for_little():
    full = covering([0.9] * 5 + [0.7] * 12)
    spaced = [window(2 * hour, coverage=each["coverage"]) for hour, each in enumerate(full)]
    gaps = [window(2 * hour + 1, " ") for hour in range(len(full))]
    (raised,) = [times[1] for times in hours(log_of(*full))]
    assert hours(log_of(*spaced, *gaps)) == [(10, 2 * raised - 1, None)]
    thin = [window(hour, ",", coverage=0.7) for hour in range(5, 17)]
    assert not log_of(*full[:5], *thin).incidents()


def test_too_few_labels_are_said_to_be():
    assert "of 20 labels: too few labels" in summary_lines(log_of(*windows(",,")))[1]
    mixed = log_of(*windows(",,", group="a"), *windows("..", group="b"))
    assert summary_lines(mixed)[1].endswith("too few labels to judge 1 of 2 groups")
    assert "too few" not in str(summary_lines(log_of(*windows("." * 20))))


def test_what_a_small_calibration_sample_costs_is_tolerated_unless_a_loss_is_named():
    assert log_of(*covering([0.86] * 400, calibration_rows=5000)).standing()
    assert not log_of(*covering([0.86] * 400, calibration_rows=50)).standing()
    assert log_of(*covering([0.86] * 400, calibration_rows=50, tolerated_loss=0.025)).standing()


def many_groups(miss_rates, days):
    """Each group has moods of its own, and its rate from `miss_rates`."""
    rng = np.random.default_rng(0)
    for group, rate in enumerate(miss_rates):
        coverages = 1 - rng.binomial(100, rng.beta(0.15, 0.15 / rate - 0.15, days)) / 100
        yield covering(coverages, group=str(group))


def test_many_healthy_groups_stay_quiet_though_some_would_stand_alone():
    groups = list(many_groups([0.12] * 60, days=80))
    assert sum(bool(log_of(*reports).incidents()) for reports in groups) >= 2
    assert not log_of(*chain(*groups)).incidents()


def test_a_fault_in_one_of_many_groups_is_that_groups_alone():
    log = log_of(*chain(*many_groups([0.1] * 9 + [0.7], days=40)))
    assert [(each.group, each.is_shared) for each in log.incidents()] == [("9", False)]


def test_a_small_loss_that_all_groups_share_is_found():
    (record,) = incident_records(log_of(*chain(*many_groups([0.15] * 60, days=45))))[:1]
    assert record["group"] is None
    assert "in all groups together" in record["message"]
    assert record["coverage"] == pytest.approx(0.85, abs=0.015)


def test_a_groups_memory_does_not_grow():
    def size(repeats):
        return len(pickle.dumps(log_of(*windows(("##" + "." * 16) * repeats)).groups))

    assert size(60) < 1.1 * size(6)


@pytest.mark.parametrize("has_baseline", [False, True])
def test_a_lasting_fault_that_few_windows_show_is_found_and_dated(has_baseline):
    rng = np.random.default_rng(0)
    known, new = moody(rng, 200, mood=0.7), moody(rng, 120, mood=0.7)
    hour = np.arange(120).repeat(30)
    new = changed(new, label=lambda y: y + 1.3 * ((hour >= 40) & (hour < 80)))
    calibrator = Calibrator.fit(known["prediction"], known["label"])
    monitor = monitored(calibrator, new, baseline=known if has_baseline else None)
    *early, incident = monitor.incidents()
    assert not (has_baseline and early)  # Without one, the moods take a few windows to be noticed.
    assert " ".join(incident) == "check group start raised ended coverage message advice"
    start, raised, ended = (
        (datetime.fromisoformat(incident[name]) - datetime(2024, 1, 1, tzinfo=UTC)) // HOUR
        for name in ("start", "raised", "ended")
    )
    assert 32 <= start <= 48 <= raised < 60
    assert 80 < ended < 100
    assert 0.6 < incident["coverage"] < 0.8


def test_a_fault_at_the_top_predictions_is_found_in_their_band():
    rng = np.random.default_rng(0)
    known = events(*draw(rng, 8000), np.arange(8000) // 20)
    predictions, labels = draw(rng, 1200)
    # The other levels cover more, which hides the loss from the overall figure.
    spread = np.where(predictions > 7.5, 1.7, 0.5)
    table = events(
        predictions, predictions + spread * (labels - predictions), np.arange(1200) // 20
    )
    calibrator = Calibrator.fit(known["prediction"], known["label"], center="smooth")
    (incident,) = monitored(calibrator, table, baseline=known).incidents()
    assert incident["check"] == "level_undercoverage"
    assert incident["coverage"] == pytest.approx(0.67, abs=0.06)
    assert "for predictions from 7." in incident["message"]


def test_late_labels_give_the_incidents_of_labels_that_came_at_once():
    rng = np.random.default_rng(0)
    calibrator = fit(rng)
    table = changed(events(*draw(rng, 900), np.arange(900) // 30), label=lambda y: y + 1)
    late = monitored(calibrator, table.drop_columns("label"))
    assert late.incidents() == []
    late.update(table.append_column("label_only", [[True] * 900]))
    assert late.incidents() == monitored(calibrator, table).incidents() != []


def test_an_incidents_size_is_that_of_its_events():
    rng = np.random.default_rng(0)
    known, s = rng.uniform(size=4000), rng.uniform(size=3000)
    calibrator = Calibrator.fit(known, known + rng.normal(scale=0.1, size=4000))
    hour = rng.choice(6, size=3000, p=[0.1, 0.1, 0.5, 0.1, 0.1, 0.1])
    y = s + rng.normal(scale=0.1, size=3000) + np.array([0, 0, 0.3, 0, 0.15, 0])[hour]
    monitor = CoverageMonitor(calibrator, window="1h")
    monitor.update({"prediction": s, "label": y, "timestamp": START.timestamp() + 3600 * hour})
    log, served = log_of(*monitor.reports()), calibrator.predict(s)
    covered, during = (served.lower <= y) & (y <= served.upper), (hour >= 2) & (hour <= 4)
    (incident,) = log.standing()
    assert (incident.check, incident.totals.windows) == ("undercoverage", 3)
    assert incident.coverage == pytest.approx(covered[during].mean())
    assert incident.totals.bias == pytest.approx((y - served.calibrated)[during].mean())
    assert log.totals().coverage == pytest.approx(covered.mean())


def together(**marks_of_check):
    """Windows in which each check has its own marks."""
    length = max(map(len, marks_of_check.values()))
    for hour in range(length):
        marks = {check: each.ljust(length, ".")[hour] for check, each in marks_of_check.items()}
        alerts = [check for check, mark in marks.items() if mark in "#!"]
        p_values = {check: P_VALUES[mark] for check, mark in marks.items()}
        yield window(hour, marks.get("undercoverage", ".")) | {
            "p_values": p_values,
            "alerts": alerts,
            "messages": [f"{check} alerted." for check in alerts],
        }


def test_the_summary_tells_what_since_when_how_large_and_what_next():
    marks = "##" + "." * 14 + "###."
    broken = [r | {"group": "a"} for r in together(undercoverage=marks, feature_shift=marks[:16])]
    assert summary_lines(log_of(*broken, *windows("..", group="b"))) == [
        "Coverage: 80.9% against a target of 90%",
        "Rolling coverage: 82.5% of 1,600 labels in the last 14 windows that have any",
        "Standing incidents: 1, among 2 groups",
        "  Intervals miss too many labels in group 'a' since 2025-01-01 16:00 (undercoverage)",
        "    Over 3 windows: coverage 50.0% against a target of 90%; mean error +2.",
        f"    Next: {CHECKS['undercoverage'].advice}",
        "Ended incidents: 1",
        "  Intervals miss too many labels in group 'a' from 2025-01-01 to 2025-01-01 02:00 "
        "(undercoverage)",
        "    Over 2 windows: coverage 50.0% against a target of 90%; mean error +2.",
        "    Also raised: feature_shift.",
        "    feature_shift alerted.",
    ]


def test_an_incident_is_said_to_recover_after_seven_good_windows():
    assert "recovering" not in str(summary_lines(log_of(*windows("##" + "." * 6))))
    assert "recovering since 2025-01-01 02:00" in str(
        summary_lines(log_of(*windows("##" + "." * 7)))
    )


def test_a_long_summary_says_how_many_incidents_it_leaves_out():
    log = log_of(*(report for n in range(8) for report in windows("##", group=str(n))))
    assert summary_lines(log)[-1] == "  and 3 more, which `icp report` shows"
    assert sum("Next:" in line for line in summary_lines(log)) == 1
    assert summary_lines(log_of()) == []


def test_a_report_with_no_target_is_held_against_its_expected_coverage():
    lines = summary_lines(log_of(window(0, ".", target_coverage=None)))
    assert lines == ["Coverage: 90.0% against an expected 91%", "Standing incidents: none"]


def test_labels_of_0_and_1_lead_with_calibration():
    reports = list(together(undercoverage="##", bias="##"))
    assert [(i.check, *i.also) for i in log_of(*reports).standing()] == [("undercoverage", "bias")]
    rates = {"probability": {"observed": 0.31, "predicted": 0.24, "brier": 0.2}}
    log = log_of(*(report | rates for report in reports))
    assert [(i.check, *i.also) for i in log.standing()] == [("bias", "undercoverage")]
    assert summary_lines(log)[0] == "Calibration: 31.0% of labels are 1, against 24.0% predicted"


@pytest.mark.parametrize(("chance", "is_warned"), [(0.01, True), (0.5, False)])
def test_positives_that_are_not_covered_are_said_to_be(chance, is_warned):
    rng = np.random.default_rng(0)
    scores, labels = rng.random(8000), (rng.random(8000) < chance).astype(float)
    table = events(scores, labels, np.arange(8000) % 2)
    reports = monitored(Calibrator.fit(scores, labels), table).reports()
    lines = "\n".join(summary_lines(log_of(*reports)))
    assert f"of {labels.sum():,.0f} ones, and " in lines
    assert (f"not covered: 0 of {labels.sum():.0f} labels of 1" in lines) == is_warned
    assert bool(reports[0]["probability"]["warning"]) == is_warned


def test_adaptive_intervals_are_not_advised_to_adapt():
    adaptation = {"share": 1.0, "shift": 2.0, "width_ratio": 1.1}
    lines = summary_lines(log_of(*covering([0.7] * 12, adaptation=adaptation)))
    assert lines[1] == "Adaptation: the intervals are now moved by +2 and 1.10 times as wide"
    assert "already adapt" in lines[-1]


@pytest.mark.parametrize(
    ("coverage", "shift", "told"),
    [
        ("####", "####", [("undercoverage", "prediction_shift")]),
        ("####", "..####", [("undercoverage", "prediction_shift")]),
        (".###", "####", [("undercoverage", "prediction_shift")]),
        ("##", "#" * 40, [("undercoverage", "prediction_shift"), ("prediction_shift",)]),
        ("." * 9 + "##", "#" * 40, [("prediction_shift",), ("undercoverage",)]),
    ],
)
def test_checks_that_stand_together_are_one_incident(coverage, shift, told):
    log = log_of(*together(undercoverage=coverage.ljust(40, "."), prediction_shift=shift))
    assert [(incident.check, *incident.also) for incident in log.incidents()] == told


def test_a_check_from_a_later_release_is_told_by_its_name():
    lines = summary_lines(log_of(*windows("##", check="novelty")))
    assert "  novelty since 2025-01-01 (novelty)" in lines
