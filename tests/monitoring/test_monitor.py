import json

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import csv
from river import drift
from scipy import stats

from icp_transforms import Calibrator, CoverageMonitor, IcpError
from icp_transforms.core.fitted.ranks import conformal_rank
from icp_transforms.core.score.calibrator import levels_of
from tests.monitoring.events import (
    changed,
    draw,
    events,
    fit,
    monitored,
    moody,
    only_report,
    rounded,
    scored,
)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture(scope="module")
def calibrator():
    return fit(np.random.default_rng(0))


def test_measures_follow_their_definitions(calibrator, rng):
    predictions, labels = draw(rng, 3000)
    served = calibrator.predict(predictions)
    report = only_report(calibrator, events(predictions, labels))
    covered = (served.lower <= labels) & (labels <= served.upper)
    errors = np.bincount(served.level, labels - served.calibrated)
    assert report["coverage"] == pytest.approx(covered.mean())
    assert report["mean_width"] == pytest.approx(np.mean(served.upper - served.lower))
    assert report["calibration_error"] == pytest.approx(np.abs(errors).sum() / 3000)
    assert report["expected_low"] < report["coverage"] < report["expected_high"]
    assert [level["events"] for level in report["levels"]] == np.bincount(served.level).tolist()
    assert report["levels"][3]["coverage"] == pytest.approx(covered[served.level == 3].mean())
    assert report["alerts"] == []


@pytest.mark.parametrize("center", ["step", "smooth"])
@pytest.mark.parametrize("side", ["symmetric", "equal_tailed", "lower", "upper"])
def test_the_served_rank_is_recovered_from_scored_rows(center, side, rng):
    calibrator = fit(rng, center=center)
    table = scored(calibrator, events(*draw(rng, 2000)), alpha=0.2, side=side)
    sizes = levels_of(calibrator)[None].sizes.tolist()
    if side == "equal_tailed":
        ranks = [2 * conformal_rank(0.1, m) - (m + 1) for m in sizes]
    else:
        ranks = [conformal_rank(0.2, m) for m in sizes]
    found = [level["expected_coverage"] for level in only_report(calibrator, table)["levels"]]
    assert found == pytest.approx(np.array(ranks) / (np.array(sizes) + 1))


@pytest.mark.parametrize("method", ["sicp", "ticp", "marginal"])
def test_unscored_rows_get_the_report_of_scored_ones(calibrator, rng, method):
    table = events(*draw(rng, 1000))
    expected = only_report(calibrator, scored(calibrator, table, method=method, alpha=0.3))
    assert expected["target_coverage"] is None  # The monitor was not told this alpha.
    told = only_report(calibrator, table, method=method, alpha=[0.3, 0.1])
    nearly = {"interval_score": pytest.approx(expected["interval_score"], rel=0.02)}
    assert told == expected | {"target_coverage": 0.7, "promised_coverage": 0.7} | nearly
    assert expected["expected_coverage"] == pytest.approx(0.7, abs=0.015)
    assert (expected["p_values"]["level_undercoverage"] is None) == (method == "marginal")


def test_bias_in_one_level_is_the_rank_sum_test(rng):
    known, labels = rng.normal(size=300), rng.normal(0.2, size=200)
    calibrator = Calibrator.fit_split([1.0] * 50, rng.normal(size=50), [1.0] * 300, known)
    report = only_report(calibrator, events(np.ones(200), labels))
    expected = stats.mannwhitneyu(labels, known, use_continuity=False).pvalue
    assert report["p_values"]["bias"] == pytest.approx(expected)


def test_noise_at_the_top_names_those_levels(calibrator, rng):
    predictions, labels = draw(rng, 4000)
    labels = np.where(predictions > 9, predictions + 3 * (labels - predictions), labels)
    report = only_report(calibrator, events(predictions, labels))
    named = [level for level in report["levels"] if level["alert"]]
    assert named
    assert all(level["to"] is None or level["to"] > 9 for level in named)
    sentence = report["messages"][report["alerts"].index("level_undercoverage")]
    assert f"predictions from {named[0]['from']:.4g}" in sentence


def test_shift_needs_no_labels(calibrator, rng):
    report = only_report(calibrator, events(*draw(rng, 500, low=2)).drop_columns("label"))
    assert report["alerts"] == ["prediction_shift"]
    assert report["messages"][0].startswith("Predictions moved up")


def test_an_unlabelled_window_leaves_its_neighbours_alone(calibrator, rng):
    first, last = events(*draw(rng, 300), hours=0), events(*draw(rng, 300), hours=2)
    middle = events(draw(rng, 300)[0], [None] * 300, hours=1)
    reports = monitored(calibrator, first, middle, last).reports()
    assert (reports[1]["events"], reports[1]["coverage"], reports[1]["alerts"]) == (300, None, [])
    assert reports[::2] == monitored(calibrator, first, last).reports()


def test_constant_predictions_give_no_nan_and_no_alarm(rng):
    calibrator = Calibrator.fit(np.ones(1000), rng.normal(size=1000))
    report = only_report(calibrator, events(np.ones(1000), rng.normal(size=1000)))
    assert json.loads(json.dumps(report, allow_nan=False))["alerts"] == []


@pytest.mark.filterwarnings("ignore::icp_transforms.errors.InfiniteIntervalWarning")
def test_infinite_bounds_cover_and_stay_out_of_the_width():
    calibrator = Calibrator.fit_split(
        [0, 9], [0, 9], [0] * 3 + [9] * 19, [0, 1, 2, *range(10, 29)], min_level_size=1
    )
    table = scored(calibrator, events([0.0, 9.0, 9.0, 9.0], [1e9, 9.0, 9.0, 9.0]))
    report = only_report(calibrator, table)
    assert (report["coverage"], report["infinite_share"], report["mean_width"]) == (1, 0.25, 36)
    as_json = table.to_pylist()
    as_json[0].update(lower=None, upper=None)
    assert only_report(calibrator, as_json) == report


@pytest.mark.parametrize("counts", [False, True])
def test_huge_healthy_windows_alarm_at_no_more_than_the_stated_rate(counts, rng):
    def sample(rows):
        predictions, labels = draw(rng, rows)
        return predictions, rng.poisson(predictions) if counts else labels

    table = events(*sample(100_000))
    alarms = sum(
        bool(only_report(Calibrator.fit(*sample(500)), table, false_alarm_rate=0.1)["alerts"])
        for _ in range(80)
    )
    assert 1 <= alarms <= stats.binom.isf(0.02, 80, 0.1)


def test_each_alert_is_raised_at_its_share_of_the_rate_and_no_sooner(calibrator, rng):
    shares = {"undercoverage": 0.075, "level_undercoverage": 0.075, "bias": 0.075}
    hours = np.repeat(np.arange(600), 150)
    predictions, labels = draw(rng, len(hours))
    table = events(predictions, labels + 0.3 * rng.normal(size=len(hours)), hours)
    reports = monitored(calibrator, table, false_alarm_rate=0.5).reports()
    for name, share in (shares | {"prediction_shift": 0.55}).items():
        excess = np.array([report["p_values"][name] for report in reports]) / (0.5 * share)
        assert ((excess > 1) & (excess < 1.3)).any(), "no window would show a lax threshold"
        assert [name in report["alerts"] for report in reports] == (excess <= 1).tolist()
    for report in reports:
        is_low = report["coverage"] < report["expected_low"]
        assert is_low == ("undercoverage" in report["alerts"])
        for level in (level for level in report["levels"] if level["labelled"]):
            assert level["alert"] == (level["p_value"] <= 0.5 * 0.075)
            assert level["alert"] == (level["coverage"] < level["expected_low"])


@pytest.mark.parametrize(("window", "period"), [(3, 1), (3, 2)])
def test_a_sliding_window_holds_the_events_of_its_span(calibrator, rng, window, period):
    hours = rng.integers(0, 7, 700)
    table = events(*draw(rng, 700), hours=hours)
    reports = monitored(calibrator, table, window=f"{window}h", period=f"{period}h").reports()
    starts = [start for start in range(1 - window, 7) if start % period == 0]
    assert [report["events"] for report in reports] == [
        np.sum((start <= hours) & (hours < start + window)) for start in starts
    ]


def test_groups_are_judged_by_their_own_fit(rng):
    predictions, labels = draw(rng, 4000)
    stores = np.tile(["a", "b"], 2000)
    calibrator = Calibrator.fit(
        predictions, labels + 5 * (stores == "b"), groups=stores, group_by="store"
    )
    monitor = monitored(calibrator, events(*draw(rng, 600), store=["a", "b", "c"] * 200))
    alerts = [(report["group"], "bias" in report["alerts"]) for report in monitor.reports()]
    assert alerts == [("a", False), ("b", True)]
    assert [reason for _, reason in monitor.rejected] == ["group 'c' was not in the fit"] * 200


def test_each_row_is_judged_by_the_calibrator_that_scored_it(calibrator, rng):
    predictions, labels = draw(rng, 3000)
    newer = Calibrator.fit(predictions, labels + 5)
    predictions, labels = draw(rng, 900)
    before = scored(calibrator, events(*draw(rng, 500)))
    both = pa.concat_tables([before, scored(newer, events(predictions, labels + 5))])
    report = only_report([calibrator, newer], both)
    assert report["calibrator_ids"] == [newer.id, calibrator.id]
    assert (report["events"], report["alerts"]) == (1400, [])
    assert len(monitored(newer, both).rejected) == 500


def test_a_late_label_does_not_count_its_event_again(calibrator, rng):
    table = scored(calibrator, events(*draw(rng, 400)))
    copies = table.append_column("label_only", [[True] * 400])
    assert only_report(calibrator, table.drop_columns("label"), copies) == only_report(
        calibrator, table
    )


def test_order_batching_and_row_shape_do_not_matter(calibrator, rng):
    table = events(*draw(rng, 900), hours=rng.integers(0, 3, 900))
    parts = [table[600:].to_pandas(), table[:100].to_pylist(), table[100:600].to_pydict()]
    expected = monitored(calibrator, table).reports()
    assert rounded(monitored(calibrator, *parts).reports()) == rounded(expected)


def test_bad_rows_are_rejected_with_their_reasons(calibrator):
    good = {"timestamp": "2024-01-01T00:00:00Z", "prediction": 1, "label": 1}
    faults = {
        "prediction is null": {"prediction": None},
        "label is not a number": {"label": "high"},
        "timestamp is null": {"timestamp": None},
        "timestamp is not a time": {"timestamp": "soon"},
        "lower is above upper": {"lower": 2, "upper": 1},
    }
    monitor = monitored(calibrator, [good] + [good | fault for fault in faults.values()])
    assert monitor.rejected == [(good | fault, reason) for reason, fault in faults.items()]
    assert [report["events"] for report in monitor.reports()] == [1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": "2h"}, "no longer than the window"),
        ({"window": "30d", "period": "1s"}, "limit is 10,000"),
        ({"false_alarm_rate": 1}, "false_alarm_rate"),
        ({"change_detector": drift.ADWIN}, "river drift detector"),
    ],
)
def test_bad_options_are_refused(calibrator, options, message):
    with pytest.raises(IcpError, match=message):
        CoverageMonitor(calibrator, **{"window": "1h"} | options)


@pytest.mark.parametrize("detector", ["default", drift.ADWIN(clock=1)])
def test_a_shift_and_its_return_are_both_change_points(calibrator, rng, detector):
    hours = np.repeat(np.arange(240), 100)
    predictions, labels = draw(rng, len(hours))
    table = events(predictions, labels + 0.3 * (hours // 80 == 1), hours)
    points = monitored(calibrator, table, change_detector=detector).change_points()
    found = [(p["time"][:10], p["direction"]) for p in points if p["signal"] == "bias"]
    assert [direction for _, direction in found] == ["up", "down"]
    assert "2024-01-04" <= found[0][0] <= "2024-01-05"
    assert "2024-01-07" <= found[1][0] <= "2024-01-08"


def test_bike_coverage_alerts_start_with_2012_and_stay(shared_data):
    known = csv.read_csv(shared_data / "scored" / "bike_drift_calibration.csv")
    stream = csv.read_csv(shared_data / "scored" / "bike_drift_events.csv")
    calibrator = Calibrator.fit(known["prediction"], known["label"])
    reports = monitored(calibrator, stream, window="30d").reports()
    alarmed = [r["window_end"] for r in reports if "undercoverage" in r["alerts"]]
    assert alarmed[0].startswith("2012-01")
    assert alarmed == [r["window_end"] for r in reports if r["window_end"] >= alarmed[0]]


def adapted(calibrator, table, shift, stretch):
    """The rows as adaptation would serve them at 80%, if it knew the errors' mean and deviation."""
    rows, radius = scored(calibrator, table).to_pydict(), stretch * stats.norm.isf(0.1)
    middle = np.array(rows["prediction"]) + shift
    added = {"adapt_alpha": 0.2, "adapt_shift": shift, "adapt_stretch": stretch}
    same = {name: [x] * len(table) for name, x in (added | {"guarantee": "adaptive"}).items()}
    return rows | same | {"lower": middle - radius, "upper": middle + radius}


@pytest.mark.parametrize("has_baseline", [False, True])
def test_adaptive_rows_meet_their_own_target_while_bias_shows_the_drift(
    calibrator, rng, has_baseline
):
    healthy = events(*draw(rng, 49_500), hours=np.arange(49_500) % 99)
    options = {"baseline": healthy, "alpha": 0.2} if has_baseline else {}
    predictions, labels = draw(rng, 500)
    table = events(predictions, predictions + 5 + 3 * (labels - predictions))
    report = only_report(calibrator, adapted(calibrator, table, 5.0, 3.0), **options)
    assert report["alerts"] == ["bias"]
    assert (report["target_coverage"], report["expected_coverage"]) == pytest.approx((0.8, 0.8))
    assert report["adaptation"] == pytest.approx({"share": 1, "shift": 5, "width_ratio": 3})
    lagging = only_report(calibrator, adapted(calibrator, table, 5.0, 1.5), **options)
    assert "undercoverage" in lagging["alerts"]


def test_adapting_does_not_make_a_baseline_slower_to_see_bias(rng):
    known, new = moody(rng, 199), changed(moody(rng, 200), label=lambda y: y + 2.2)
    calibrator = Calibrator.fit(known["prediction"], known["label"])
    fixed, adaptive, healthy = (
        np.mean(
            [
                "bias" in r["alerts"]
                for r in monitored(calibrator, rows, baseline=known, alpha=0.2).reports()
            ]
        )
        for rows in (
            new,
            adapted(calibrator, new, 2.2, 1.1),
            adapted(calibrator, moody(rng, 400), 0.0, 1.1),
        )
    )
    assert healthy <= 0.02
    assert 0.3 < fixed <= adaptive + 0.01


def test_an_adaptive_row_without_its_target_is_rejected(calibrator, rng):
    rows = adapted(calibrator, events(*draw(rng, 2)), 0.0, 1.0) | {"adapt_alpha": [None, 1.5]}
    assert [reason for _, reason in monitored(calibrator, rows).rejected] == [
        "its interval is adaptive, but it has no adapt_alpha",
        "adapt_alpha is not between 0 and 1",
    ]


@pytest.mark.parametrize("method", ["sicp", "marginal"])
@pytest.mark.parametrize("hint", ["scale", "band"])
def test_scaled_and_banded_rows_are_judged_in_their_own_units(rng, hint, method):
    def rows(count, noise=1.0, spread=1.0):
        predictions, scale = rng.uniform(0, 10, count), spread * rng.uniform(0.1, 3, count)
        columns = {"s": scale, "a": predictions - 2 * scale, "b": predictions + 2 * scale}
        return events(predictions, predictions + noise * scale * rng.normal(size=count), **columns)

    def hints(table):
        return {"scale": table["s"]} if hint == "scale" else {"band": (table["a"], table["b"])}

    known, names = rows(4000), ["s"] if hint == "scale" else ["a", "b"]
    calibrator = Calibrator.fit(
        known["prediction"], known["label"], hint_columns=names, **hints(known)
    )
    table = rows(2000)
    served = scored(calibrator, table, method=method, **hints(table))
    report = only_report(calibrator, table, method=method)
    assert rounded(only_report(calibrator, served)) == rounded(report)
    assert report["alerts"] == []
    assert report["expected_coverage"] == pytest.approx(0.903, abs=0.006)
    assert "undercoverage" in only_report(calibrator, rows(2000, 1.5), method=method)["alerts"]
    if hint == "scale":
        assert only_report(calibrator, rows(2000, spread=9), method=method)["alerts"] == []
        assert monitored(calibrator, rows(1, spread=0)).rejected[0].reason == "s is not positive"


def test_probabilities_are_measured_as_scikit_learn_does(calibrator, rng):
    metrics = pytest.importorskip("sklearn.metrics")
    scores = rng.random(6000)
    labels = (rng.random(6000) < scores**2).astype(float)
    binary = Calibrator.fit(scores[:4000], labels[:4000], center="smooth")
    served, labels = binary.predict(scores[4000:]).calibrated, labels[4000:]
    found = only_report(binary, events(scores[4000:], labels))["probability"]
    assert [found[name] for name in ("observed", "predicted", "brier")] == pytest.approx(
        [labels.mean(), served.mean(), metrics.brier_score_loss(labels, served)]
    )
    assert only_report(calibrator, events(*draw(rng, 10)))["probability"] is None


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("has_baseline", [False, True])
def test_values_that_overflow_give_strict_json(calibrator, rng, has_baseline):
    healthy = events(*draw(rng, 900), hours=np.arange(900) % 9) if has_baseline else None
    table = events(np.resize([1.7e308, -1.7e308, 5], 30), np.full(30, 1.7e308))
    report = only_report(calibrator, table, baseline=healthy)
    assert "undercoverage" in json.loads(json.dumps(report, allow_nan=False))["alerts"]


def test_a_date_order_is_taken_in_either_case(calibrator):
    report = only_report(
        calibrator, [{"timestamp": "01/02/2024", "prediction": 1}], date_order="DMY"
    )
    assert report["window_start"] == "2024-02-01T00:00:00Z"


def test_rows_scored_twice_with_prefixes_ask_which(calibrator, rng):
    table = events(*draw(rng, 50))
    added = {
        p: calibrator.predict(table["prediction"], alpha=a).to_arrow()
        for p, a in (("a_", 0.1), ("b_", 0.5))
    }
    rows = table.to_pydict() | {
        p + name: x[name] for p, x in added.items() for name in x.column_names
    }
    with pytest.raises(IcpError, match="a_ and as b_: choose with `prefix`"):
        monitored(calibrator, rows)
    assert only_report(calibrator, rows, prefix="b_")["expected_coverage"] < 0.55
