import json

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import csv
from scipy import stats

from icp_transforms import Calibrator, CoverageMonitor, IcpError
from icp_transforms.core.monitor.baseline.healthy_windows import HealthyWindows
from icp_transforms.core.monitor.counts.effects import Effect, MeasuredWindows, WindowFacts
from icp_transforms.core.monitor.incidents.correlation import CorrelationSigns, correlation_warning
from tests.monitoring.events import (
    changed,
    events,
    monitored,
    moody,
    only_report,
    rounded,
    scored,
    with_inputs,
)


def fitted(table, **options):
    return Calibrator.fit(table["prediction"], table["label"], **options)


def share(reports, name=None):
    return np.mean([name in r["alerts"] if name else bool(r["alerts"]) for r in reports])


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture(scope="module")
def healthy():
    return moody(np.random.default_rng(0), 99)


@pytest.fixture(scope="module")
def calibrator(healthy):
    return fitted(healthy)


def test_ranks_follow_their_definition(rng):
    values, two_sided = rng.standard_t(3, (31, 3)), np.array([True, False, True])
    ones = np.ones_like(values)
    effects = [Effect(values[:, i], ones[:, i], 1e-9, two_sided[i]) for i in range(3)]
    facts = WindowFacts._make([np.arange(31)] * len(WindowFacts._fields))
    healthy = HealthyWindows(MeasuredWindows.of(facts, effects).take(np.arange(30)))
    others = [np.delete(values, index, axis=0) for index in range(31)]
    scores = [
        (x - rest.mean(0)) / rest.std(0, ddof=1) for x, rest in zip(values, others, strict=True)
    ]
    sizes = np.where(two_sided, np.abs(scores), scores) / np.sqrt(1 + 1 / 30)
    own = healthy.sizes((values[30:] - healthy.center) / healthy.scales(ones[30:]))
    assert own[0] == pytest.approx(sizes[30])
    reached, _ = healthy.rank(values[30:], ones[30:], own, 0.01)
    assert reached[0].tolist() == (sizes[:30].max(axis=1)[:, None] >= sizes[30]).sum(0).tolist()


def test_of_forty_windows_judged_against_the_others_exactly_a_tenth_alarm(calibrator, rng):
    table, hours = moody(rng, 40), np.arange(40).repeat(30)
    reports = [
        only_report(
            calibrator,
            table.filter(hours == hour),
            baseline=table.filter(hours != hour),
            false_alarm_rate=0.1,
        )
        for hour in range(40)
    ]
    assert share(reports) == 0.1
    least = sorted(min(report["p_values"].values()) for report in reports)
    assert least == pytest.approx(np.arange(1, 41) / 40)
    facts = {
        (r["test"], r["promised_rate"], r["baseline_windows"], *r["warnings"]) for r in reports
    }
    assert facts == {("baseline", 0.1, 39)}


@pytest.mark.parametrize("window", ["1h", "3h"])
def test_correlated_events_alarm_at_the_promised_rate(rng, window):
    options, shares = {"window": window, "period": "1h", "false_alarm_rate": 0.05}, []
    for _ in range(8):
        known, new = moody(rng, 119), moody(rng, 200)
        shares.append(share(monitored(fitted(known), new, baseline=known, **options).reports()))
    assert 0.015 < np.mean(shares) < 0.07
    assert share(monitored(fitted(known), new, **options).reports()) > 0.5


@pytest.mark.parametrize(
    ("columns", "alert", "words"),
    [
        ({"label": lambda y: y - 4}, "bias", "Labels are lower than in the baseline"),
        ({"label": lambda y: y + np.resize([-4, 4], len(y))}, "undercoverage", "further outside"),
        ({"prediction": lambda s: s + 9, "label": [None] * 600}, "prediction_shift", "moved up"),
    ],
)
def test_a_fault_raises_its_alert(calibrator, healthy, rng, columns, alert, words):
    new = changed(moody(rng, 20), **columns)
    reports = monitored(calibrator, new, baseline=healthy, false_alarm_rate=0.03).reports()
    assert share(reports, alert) >= 0.9
    assert all(
        words in r["messages"][r["alerts"].index(alert)] for r in reports if alert in r["alerts"]
    )
    json.dumps(reports, allow_nan=False)


def test_noise_at_the_top_names_those_levels(rng):
    known, new = moody(rng, 99, 300, 0.1), moody(rng, 1, 300, 0)
    top = new["prediction"].to_numpy() > 1
    new = changed(new, label=lambda y: y + top * rng.normal(0, 5, 300))
    report = only_report(fitted(known), new, baseline=known)
    named = [level for level in report["levels"] if level["alert"]]
    assert "level_undercoverage" in report["alerts"]
    assert len(named) > 1
    assert all(level["to"] is None or level["to"] > 1 for level in named)


def test_the_healthy_range_is_that_of_the_baselines_windows(calibrator, healthy, rng):
    coverages = [report["coverage"] for report in monitored(calibrator, healthy).reports()]
    full, short = (only_report(calibrator, moody(rng, 1, n), baseline=healthy) for n in (30, 5))
    assert (full["expected_low"], full["expected_high"]) == pytest.approx(
        (min(coverages), max(coverages))
    )
    assert short["expected_low"] < full["expected_low"]


@pytest.mark.parametrize("size", [3, 300])
def test_shorter_and_longer_windows_do_not_alarm_more(rng, size):
    known = moody(rng, 400, 20)
    assert share(monitored(fitted(known), moody(rng, 500, size), baseline=known).reports()) <= 0.016


def test_a_short_baseline_says_what_it_can_promise_and_what_would_do(calibrator, healthy, rng):
    report = only_report(calibrator, moody(rng, 1), baseline=healthy[: 30 * 19])
    assert (report["promised_rate"], report["false_alarm_rate"]) == (0.05, 0.01)
    assert "is 5% and not 1%: 99 windows would do" in report["warnings"][0]
    sliding = monitored(calibrator, moody(rng, 1), baseline=healthy, window="9h", period="1h")
    assert sliding.reports()[0]["baseline_windows"] == 10


def test_a_group_with_no_baseline_gets_the_event_tests_and_says_so(rng):
    known = moody(rng, 20, store=["a"] * 510 + ["b"] * 90)
    calibrator = fitted(known, groups=known["store"], group_by="store", min_level_size=50)
    new = moody(rng, 2, store=["b", "a"] * 30)
    monitor = monitored(calibrator, new, baseline=known)
    reports, plain = monitor.reports(), monitored(calibrator, new).reports()
    assert [(r["group"], r["test"]) for r in reports] == [("a", "baseline"), ("b", "events")] * 2
    assert reports[1]["p_values"] == plain[1]["p_values"]
    assert "under 4 windows of group 'b'" in reports[1]["warnings"][0]
    assert monitor.change_points() == []


@pytest.mark.parametrize("in_step", [False, True])
def test_groups_lend_each_other_windows_unless_they_move_in_step(rng, in_step):
    def stores(windows):
        one = moody(rng, windows)
        parts = [one if in_step else moody(rng, windows) for _ in range(30)]
        return pa.concat_tables(
            part.append_column("store", [[f"s{i}"] * len(part)]) for i, part in enumerate(parts)
        )

    known = stores(12)
    calibrator = fitted(known, groups=known["store"], group_by="store")
    reports = monitored(calibrator, stores(40), baseline=known, false_alarm_rate=0.02).reports()
    promised = np.mean([report["promised_rate"] for report in reports])
    if in_step:
        assert promised == pytest.approx(1 / 13, rel=0.1)
    else:
        assert promised == pytest.approx(0.02)
        assert 0.005 < share(reports) < 0.04


def test_it_survives_a_refit(rng):
    known, recent, new = (moody(rng, windows, 400, 0) for windows in (99, 3, 60))
    old, recent, new = fitted(known), *(changed(t, label=lambda y: y + 5) for t in (recent, new))
    refitted = fitted(recent)
    both = [scored(old, new[:400]), scored(refitted, new[400:])]
    reports = monitored([refitted, old], *both, baseline=known).reports()
    assert "bias" in reports[0]["alerts"]
    assert share(reports[1:]) <= 0.05


def test_late_labels_give_the_same_report(calibrator, healthy, rng):
    table = scored(calibrator, moody(rng, 3))
    copies = table.append_column("label_only", [[True] * 90])
    monitor = monitored(calibrator, table.drop_columns("label"), baseline=healthy)
    early = monitor.reports()[0]["p_values"]
    assert [name for name, p in early.items() if p is not None] == ["prediction_shift"]
    monitor.update(copies)
    assert rounded(monitor.reports()) == rounded(
        monitored(calibrator, table, baseline=healthy).reports()
    )


def test_only_the_baselines_labelled_windows_judge_labels(calibrator, healthy, rng):
    new = changed(moody(rng, 1), label=lambda y: y + 9)

    def judged(labelled):
        known = changed(healthy, label=lambda y: np.where(np.arange(len(y)) < labelled, y, np.nan))
        return only_report(calibrator, new, baseline=known)

    assert judged(30 * 49)["promised_rate"] == 0.02
    report = judged(0)
    assert report["alerts"] == ["undercoverage", "level_undercoverage", "bias"]
    assert report["messages"] == only_report(calibrator, new)["messages"][:3]
    assert "labels were tested as if" in report["warnings"][0]


@pytest.mark.parametrize("options", [{"alpha": 0.4}, {"side": "upper"}])
def test_other_intervals_than_the_baselines_are_noticed(calibrator, healthy, rng, options):
    table = scored(calibrator, moody(rng, 1), **options)
    report = only_report(calibrator, table, baseline=healthy)
    plain = only_report(calibrator, table)
    assert report["p_values"]["undercoverage"] == plain["p_values"]["undercoverage"]
    assert (report["expected_low"], report["levels"]) == (plain["expected_low"], plain["levels"])
    assert "`alpha` and `side`" in report["warnings"][0]
    told = only_report(calibrator, table, baseline=healthy, **options)
    assert (told["warnings"], told["target_coverage"]) == ([], 1 - options.get("alpha", 0.1))


def test_change_points_are_measured_in_the_baselines_deviations(rng):
    known, new = moody(rng, 99, 200), moody(rng, 150, 200)
    assert len(monitored(fitted(known), new).change_points()) > 3
    new = changed(new, label=lambda y: y + 1.2 * (np.arange(len(y)) >= 100 * 200))
    points = monitored(fitted(known), new, baseline=known).change_points()
    assert [(p["time"][:10], p["direction"]) for p in points if p["signal"] == "bias"] == [
        ("2024-01-05", "up")
    ]


def test_a_file_is_the_same_baseline_and_its_bad_rows_are_kept(calibrator, healthy, rng, tmp_path):
    csv.write_csv(healthy, path := tmp_path / "healthy.csv")
    path.write_text(path.read_text() + "2024-01-01T00:00:00Z,,1\n")
    new = moody(rng, 2)
    monitor = monitored(calibrator, new, baseline=path)
    assert rounded(monitor.reports()) == rounded(
        monitored(calibrator, new, baseline=healthy).reports()
    )
    assert [reason for _, reason in monitor.rejected] == ["in the baseline, prediction is null"]


@pytest.mark.parametrize(
    ("column", "change", "direction"),
    [
        ("age", lambda x: x * 5, "up"),
        ("age", lambda x: x - 100, "down"),
        ("age", lambda x: x**6, "wider"),
        ("age", lambda x: x * np.nan, "more nulls"),
        ("town", lambda x: np.where(x == "oslo", None, x), "more nulls"),
        (
            "town",
            lambda x: np.where(np.isin(x, ["rome", "bern"]), x, "Oslo"),
            "unseen categories: 'Oslo'",
        ),
        ("town", lambda x: np.full(len(x), "rome"), "more of 'rome'"),
        ("code", lambda x: np.where(x == 1, 1.5, x), "unseen categories: '1.5'"),
    ],
)
def test_the_input_that_moved_is_named_with_its_direction(rng, column, change, direction):
    known, new = with_inputs(rng, 99), changed(with_inputs(rng, 1), **{column: change})
    watch = ["age", "town", "code"]
    report = only_report(fitted(known), new.drop_columns("label"), baseline=known, watch=watch)
    assert report["messages"] == [f"Inputs moved from the baseline: {column} ({direction})."]
    assert report["features"][watch.index(column)]["direction"] == direction.partition(":")[0]
    assert [(f["column"], f["alert"]) for f in report["features"]] == [
        (x, x == column) for x in watch
    ]


def test_watched_columns_share_the_one_rate(rng):
    shares = []
    for _ in range(6):
        known, options = with_inputs(rng, 59), {"watch": ["age", "town", "code"]}
        monitor = monitored(
            fitted(known), with_inputs(rng, 150), baseline=known, false_alarm_rate=0.05, **options
        )
        shares.append([share(monitor.reports(), name) for name in (None, "feature_shift")])
    assert 0.005 < np.mean(shares, axis=0)[1] < np.mean(shares, axis=0)[0] < 0.075


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": None, "watch": "age"}, "give `baseline` too"),
        ({"watch": "aeg"}, "aeg"),
        ({"watch": "id"}, "Is it an id"),
        ({"watch": "nothing"}, "no values in the baseline"),
        ({"baseline": [{"prediction": 1}]}, "no usable rows"),
        ({"baseline": []}, "no usable rows"),
        ({"baseline": 3}, "`baseline` must be an Arrow table"),
    ],
)
def test_mistakes_are_named(calibrator, rng, options, message):
    known = moody(rng, 4, 2600, id=[f"e{i}" for i in range(10_400)], nothing=[None] * 10_400)
    with pytest.raises(IcpError, match=message):
        CoverageMonitor(calibrator, window="1h", **{"baseline": known} | options)


def warned(calibrator, predictions, errors, size, **options):
    hours = np.arange(len(errors)) / size
    state = CorrelationSigns()
    for report in monitored(
        calibrator, events(predictions, predictions + errors, hours), **options
    ).reports():
        state = state.after(report)
    return correlation_warning([state])


@pytest.mark.parametrize("size", [24, 400])
def test_correlation_is_noticed_and_independent_or_drifting_events_are_not(calibrator, rng, size):
    rows = 60 * size
    predictions, errors = rng.normal(size=(2, rows))
    assert warned(calibrator, predictions, errors, size) is None
    assert warned(calibrator, predictions, errors, size, window="4h", period="1h") is None
    assert (
        warned(calibrator, predictions, errors + 3 * (np.arange(rows) > rows * 0.51), size) is None
    )
    lasting = np.convolve(errors, 0.5 ** np.arange(20), "same")
    assert "`baseline`" in warned(calibrator, predictions, lasting, size)
    assert warned(calibrator, lasting, errors * np.nan, size)
    assert warned(calibrator, predictions, errors + rng.normal(size=60).repeat(size), size)


def test_clustering_is_the_kruskal_wallis_statistic(rng):
    labels = rng.normal(size=80) + np.arange(80) / 50
    calibrator = Calibrator.fit_split([1.0] * 9, [0.0] * 9, [1.0] * 80, labels)
    report = only_report(calibrator, events(np.ones(80), labels, np.arange(80) / 80 + 1e-3))
    expected = (stats.kruskal(*labels.reshape(8, 10)).statistic - 7) / np.sqrt(14 * 72 / 81)
    assert report["correlation"]["labels"]["clustering"] == pytest.approx(expected)


def test_taxi_alerts_are_few_and_hold_the_holidays_and_the_snowstorm(shared_data):
    known, stream = (
        csv.read_csv(shared_data / f"streams/taxi_{x}.csv") for x in ("calibration", "events")
    )
    reports = monitored(fitted(known), stream, window="1d", baseline=known).reports()
    days = {report["window_start"][5:10] for report in reports if report["alerts"]}
    assert days >= {"11-27", "12-25", "01-01", "01-27"}
    assert share(reports) <= 0.12
