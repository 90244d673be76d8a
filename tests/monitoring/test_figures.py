"""What a report says of errors, and of intervals that are not what they should be."""

import numpy as np
import pytest
from sklearn import metrics

from icp_transforms import Calibrator
from tests.monitoring.events import changed, draw, events, fit, only_report, rounded, scored


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.fixture(scope="module")
def calibrator():
    return fit(np.random.default_rng(0))


@pytest.mark.parametrize("method", ["sicp", "ticp", "marginal"])
def test_errors_are_those_of_what_was_served(calibrator, rng, method):
    predictions, labels = draw(rng, 1000)
    table = scored(calibrator, events(predictions, labels), method=method, alpha=0.2)
    served, lower, upper = (table[name].to_numpy() for name in ("calibrated", "lower", "upper"))
    # The interval score is 2 / alpha times the pinball losses of its two bounds.
    losses = metrics.mean_pinball_loss(labels, lower, alpha=0.1)
    losses += metrics.mean_pinball_loss(labels, upper, alpha=0.9)
    expected = {
        "mae": metrics.mean_absolute_error(labels, served),
        "rmse": metrics.root_mean_squared_error(labels, served),
        "raw_mae": metrics.mean_absolute_error(labels, predictions),
        "raw_rmse": metrics.root_mean_squared_error(labels, predictions),
        "interval_score": 10 * losses,
    }
    for rows, told in ((table, "sicp"), (table.drop_columns("calibrated"), method)):
        report = only_report(calibrator, rows, alpha=0.2, method=told)
        assert {name: report[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("has_scale", [False, True])
def test_the_expected_error_follows_the_mix_of_levels_without_labels(rng, has_scale):
    def rows(count, low):
        predictions, scale = rng.uniform(low, 10, count), rng.uniform(1, 1 + 3 * has_scale, count)
        noise = scale * predictions / 10 * rng.normal(size=count)
        return events(predictions, predictions + noise, scale=scale)

    known = rows(20_000, low=0)
    hint = {"scale": known["scale"]} if has_scale else {}
    calibrator = Calibrator.fit(known["prediction"], known["label"], center="smooth", **hint)
    new = rows(5000, low=7)
    came = only_report(calibrator, new)
    foreseen = only_report(calibrator, new.drop_columns("label"))
    assert came["mae"] > 1.5 * only_report(calibrator, known)["mae"]
    assert foreseen["expected_mae"] == pytest.approx(came["mae"], rel=0.04)
    assert foreseen["expected_rmse"] == pytest.approx(came["rmse"], rel=0.04)
    assert foreseen["mae"] is foreseen["interval_score"] is None


@pytest.mark.parametrize("method", ["sicp", "ticp", "marginal"])
def test_labels_of_0_and_1_are_measured_as_served_and_by_class(rng, method):
    scores = rng.random(40_000)
    labels = (rng.random(40_000) < scores**4).astype(float)
    calibrator = Calibrator.fit(scores[:20_000], labels[:20_000])
    labels = labels[20_000:]
    table = scored(calibrator, events(scores[20_000:], labels), method=method)
    served, lower, upper = (table[name].to_numpy() for name in ("calibrated", "lower", "upper"))
    covered = (lower <= labels) & (labels <= upper)
    found = only_report(calibrator, table)["probability"]
    assert found["brier"] == pytest.approx(metrics.brier_score_loss(labels, served))
    assert found["predicted"] == pytest.approx(served.mean())
    assert found["coverage_of_ones"] == pytest.approx(covered[labels == 1].mean())
    assert found["coverage_of_zeros"] == pytest.approx(covered[labels == 0].mean())
    foreseen = only_report(calibrator, table.drop_columns("label"))["probability"]
    assert foreseen["expected_brier"] == pytest.approx(found["brier"], rel=0.06)
    assert foreseen["expected_ones"] == pytest.approx(found["observed"], rel=0.06)


BREAKS = {
    "moved": lambda lower, upper: (lower + 3, upper + 3),
    "one side": lambda lower, upper: (lower + 1.5, upper),
    "zero": lambda lower, upper: (0 * lower, 0 * upper),
    "halved": lambda lower, upper: (0.75 * lower + 0.25 * upper, 0.25 * lower + 0.75 * upper),
    "of other rows": lambda lower, upper: (np.roll(lower, 1), np.roll(upper, 1)),
    "in cents": lambda lower, upper: (100 * lower, 100 * upper),
}


@pytest.mark.parametrize("fault", BREAKS)
@pytest.mark.parametrize("kind", ["step", "smooth", "marginal", "whole labels", "baseline"])
def test_broken_intervals_raise_an_alert(rng, fault, kind):
    def rows(count, hours=0):
        predictions, labels = draw(rng, count)
        return events(predictions, labels.round() if kind == "whole labels" else labels, hours)

    known = rows(3000, np.arange(3000) % 10)
    center = "smooth" if kind == "smooth" else "step"
    calibrator = Calibrator.fit(known["prediction"], known["label"], center=center)
    table = scored(calibrator, rows(300), method="marginal" if kind == "marginal" else "sicp")
    lower, upper = BREAKS[fault](table["lower"].to_numpy(), table["upper"].to_numpy())
    baseline = known if kind == "baseline" else None
    report = only_report(calibrator, changed(table, lower=lower, upper=upper), baseline=baseline)
    assert "undercoverage" in report["alerts"]
    assert report["promised_coverage"] > 0.8
    assert "not the calibrator's own" in report["warnings"][-1]


@pytest.mark.parametrize("center", ["step", "smooth"])
@pytest.mark.parametrize("method", ["sicp", "ticp", "marginal"])
@pytest.mark.parametrize("side", ["symmetric", "equal_tailed", "upper"])
def test_an_alpha_that_the_monitor_was_not_told_is_no_fault(rng, center, method, side):
    calibrator = fit(rng, center=center)
    for alpha in (0.05, 0.3, 0.8):
        options = {"method": method, "side": side, "alpha": alpha}
        report = only_report(calibrator, scored(calibrator, events(*draw(rng, 500)), **options))
        assert report["promised_coverage"] == pytest.approx(1 - alpha, abs=0.02)
        assert "undercoverage" not in report["alerts"]


def test_tied_labels_raise_the_expected_coverage_but_not_the_promise(rng):
    scores = rng.random(4000) / 20
    labels = (rng.random(4000) < scores).astype(float)
    report = only_report(Calibrator.fit(scores, labels), events(scores, labels))
    assert report["expected_coverage"] > 0.96
    assert report["promised_coverage"] == pytest.approx(0.9)


@pytest.mark.parametrize("odd", [{}, {"lower": 0, "upper": 9}, {"icp_calibrator_id": None}])
def test_dicts_with_other_keys_count_the_same_in_any_order_or_batch(calibrator, rng, odd):
    table = events(*draw(rng, 200))
    added = calibrator.predict(table["prediction"], alpha=0.5).to_arrow().to_pylist()
    rows = [
        row | {f"icp_{name}": value for name, value in more.items()}
        for row, more in zip(table.to_pylist(), added, strict=True)
    ]
    other = table.to_pylist()[0] | odd
    apart = rounded(only_report(calibrator, rows, [other]))
    assert apart["coverage"] < 0.6
    assert rounded(only_report(calibrator, [other, *rows])) == apart
    assert rounded(only_report(calibrator, [*rows, other])) == apart


@pytest.mark.filterwarnings("ignore::icp_transforms.errors.InfiniteIntervalWarning")
@pytest.mark.parametrize("side", ["symmetric", "equal_tailed", "lower", "upper"])
@pytest.mark.parametrize("clip", [None, (0, None), (None, 99), (0, 99)])
@pytest.mark.parametrize("predictions", [[0.0], [0.0, 9.0, 9.0], [9.0]])
def test_the_infinite_share_is_that_of_the_intervals(side, clip, predictions):
    calibrator = Calibrator.fit_split(
        [0, 9], [0, 9], [0] * 3 + [9] * 19, [0, 1, 2, *range(10, 29)], min_level_size=1
    )
    options = {"side": side, "clip": clip}
    share = calibrator.predict(predictions, **options).infinite.mean()
    table = events(predictions, predictions)
    assert only_report(calibrator, table, **options)["infinite_share"] == pytest.approx(share)
    if side == "symmetric":
        untold = only_report(calibrator, scored(calibrator, table, **options))
        assert untold["infinite_share"] == pytest.approx(share)


def test_a_clip_that_passes_no_label_leaves_the_promise(rng):
    predictions = rng.lognormal(-1, 1.2, 20_000)
    labels = rng.poisson(predictions) * rng.lognormal(0, 0.1, 20_000)
    calibrator = Calibrator.fit(predictions, labels, center="smooth")
    table = scored(calibrator, events(predictions, labels)[:2000], clip=(0, None))
    assert only_report(calibrator, table)["promised_coverage"] == pytest.approx(0.9, abs=0.01)


def test_sets_by_class_are_not_ranked_among_a_baselines_plain_intervals(rng):
    scores = rng.beta(0.3, 8, 12_000)
    table = events(scores, (rng.random(12_000) < scores) * 1.0, np.arange(12_000) // 1000)
    calibrator = Calibrator.fit(table["prediction"], table["label"], center="smooth")
    by_class = scored(calibrator, table, label_set=True, by_class=True)
    report = only_report(calibrator, by_class[:1000], baseline=table[1000:])
    assert "undercoverage" not in report["alerts"]
    assert "`by_class` too" in report["warnings"][-1]
    assert len(only_report(calibrator, by_class[:1000], baseline=by_class[1000:])["warnings"]) == 1
