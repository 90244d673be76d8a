"""Whole-number labels and rare classes."""

import math
import warnings

import numpy as np
import pytest
from scipy import stats

from icp_transforms import (
    AdaptiveCalibrator,
    Calibrator,
    CoverageMonitor,
    HarmfulFitWarning,
    IcpError,
)
from icp_transforms.core.score.calibrator import scorer_of
from icp_transforms.core.score.row_scoring import RowScorer
from icp_transforms.options.intervals import IntervalOptions

pytestmark = pytest.mark.filterwarnings("ignore::icp_transforms.OutOfRangeWarning")
CENTERS = ["step", "smooth", "model"]


def sales(seed, rows=20_000, log_mean=-2.5):
    rng = np.random.default_rng(seed)
    means = rng.lognormal(log_mean, 1.2, rows)
    return means, rng.poisson(means)


def frauds(seed, rows=40_000):
    rng = np.random.default_rng(seed)
    scores = 1 / (1 + np.exp(-rng.normal(-6, 2, rows)))
    return scores, (rng.random(rows) < scores).astype(int)


def covered(result, labels):
    return (result.lower <= labels) & (labels <= result.upper)


@pytest.mark.parametrize("center", CENTERS)
@pytest.mark.parametrize("log_mean", [-2.5, 1])
def test_exceedance_and_quantiles_are_those_of_the_true_law(center, log_mean):
    calibrator = Calibrator.from_bytes(
        Calibrator.fit(*sales(0, log_mean=log_mean), center=center).to_bytes()
    )
    means, labels = sales(1, log_mean=log_mean)
    for threshold in (0, 0.9, 1, 3):
        found = calibrator.predict(means, threshold=threshold).exceedance
        assert np.abs(found - stats.poisson.sf(threshold, means)).mean() < 0.03
    low, median, high = calibrator.predict(means, quantiles=[0.1, 0.5, 0.9]).quantiles.T
    assert min(np.mean(labels >= low), np.mean(labels <= high)) > 0.89
    assert np.mean(np.floor(median) == stats.poisson.median(means)) > 0.75


@pytest.mark.parametrize("center", CENTERS)
@pytest.mark.parametrize("options", [{}, {"clip": (0, None)}, {"method": "ticp", "alpha": 0.4}])
def test_whole_bounds_cover_the_same_labels_and_none_is_empty(center, options):
    calibrator = Calibrator.fit(*sales(0), center=center)
    means, labels = sales(1)
    plain = calibrator.predict(means, quantiles=[0.2, 0.8], **options)
    whole = calibrator.predict(means, quantiles=[0.2, 0.8], whole=True, **options)
    for values in (whole.lower, whole.upper, whole.quantiles):
        assert (values % 1 == 0).all()
        assert not np.signbit(values[values == 0]).any()
    assert (np.maximum(whole.lower, 0) <= whole.upper).all()
    assert (covered(whole, labels) == covered(plain, labels)).all()
    assert ((labels >= whole.quantiles[:, 0]) == (labels >= plain.quantiles[:, 0])).all()
    assert ((labels <= whole.quantiles[:, 1]) == (labels <= plain.quantiles[:, 1])).all()


@pytest.mark.parametrize("whole", [False, True])
def test_one_row_gets_the_bounds_that_it_gets_among_many(whole):
    scorer = scorer_of(Calibrator.fit(*sales(0), center="smooth"), IntervalOptions(whole=whole))
    means, _ = sales(1, 500)
    one = RowScorer(scorer)
    rows = [one.score(mean, None, None)[0] for mean in means.tolist()]
    assert rows == scorer.score(means).to_arrow().to_pylist()


def test_adaptive_bounds_can_be_whole():
    calibrator = Calibrator.fit(*sales(0, log_mean=1), center="smooth")
    means, labels = sales(1, 500, log_mean=1)
    plain, whole = (AdaptiveCalibrator(calibrator, whole=each) for each in (False, True))
    assert (whole.predict(means).upper % 1 == 0).all()
    assert (covered(whole.predict(means), labels) == covered(plain.predict(means), labels)).all()


def test_whole_is_refused_where_it_would_cost_coverage():
    means, labels = sales(0, 500, log_mean=3)
    with pytest.raises(IcpError, match="labels were all whole numbers"):
        Calibrator.fit(means, np.append(labels[1:], 2.5)).predict([1], whole=True)
    with pytest.raises(IcpError, match="ends of `clip` must be whole"):
        Calibrator.fit(means, labels).predict([1], whole=True, clip=(0.5, None))


def test_no_label_set_is_empty():
    scores, labels = frauds(0)
    result = Calibrator.fit(scores, labels, center="smooth").predict(scores, label_set=True)
    assert set(result.label_set) <= {"{0}", "{1}", "{0,1}"}


@pytest.mark.parametrize("alpha", [0.05, 0.3])
def test_a_class_is_in_the_set_if_the_score_ranks_low_among_that_class(alpha):
    (d1_scores, d1_labels), (scores, labels) = frauds(0), frauds(1)
    calibrator = Calibrator.fit_split(d1_scores, d1_labels, scores, labels, center="step")
    chances = calibrator.predict(scores).calibrated
    holds = {}
    for label in (0, 1):
        of_class = np.sort(np.abs(label - chances[labels == label]))
        limit = of_class[math.ceil((1 - alpha) * (len(of_class) + 1)) - 1]
        holds[label] = np.abs(label - chances) <= limit
    result = calibrator.predict(scores, alpha=alpha, label_set=True, by_class=True)
    is_empty = ~holds[0] & ~holds[1]
    for label in (0, 1):
        assert (covered(result, label) == holds[label])[~is_empty].all()
        assert covered(result, label).tolist() == [str(label) in each for each in result.label_set]
    assert "{}" not in result.label_set
    assert set(result.guarantee) == {"class"}


@pytest.mark.parametrize("center", ["smooth", "auto"])
def test_sets_by_class_cover_each_class_in_each_group(center):
    shops = np.arange(40_000) % 2
    coverages = []
    for seed in range(8):
        (scores, labels), (new, truth) = frauds(seed), frauds(100 + seed)
        calibrator = Calibrator.fit(scores ** (1 + shops), labels, groups=shops, center=center)
        result = calibrator.predict(new ** (1 + shops), groups=shops, label_set=True, by_class=True)
        cell = 2 * shops + truth
        coverages.append(np.bincount(cell, covered(result, truth)) / np.bincount(cell))
    assert (np.mean(coverages, axis=0) > 0.88).all()
    assert (np.mean(coverages, axis=0) < 0.97).all()


@pytest.mark.parametrize(
    ("draw", "options"),
    [(sales, {"whole": True}), (frauds, {"label_set": True, "by_class": True})],
    ids=["whole", "by_class"],
)
def test_the_monitor_finds_such_intervals_healthy(draw, options):
    calibrator = Calibrator.fit(*draw(0), center="smooth")
    predictions, labels = draw(1)
    rows = calibrator.predict(predictions, **options).to_arrow().to_pydict()
    times = 1_700_000_000 // 86_400 * 86_400 + np.arange(len(labels)) % 5 * 86_400
    monitor = CoverageMonitor(calibrator, window="1d")
    monitor.update(rows | {"prediction": predictions, "label": labels, "timestamp": times})
    for report in monitor.reports():
        assert not [name for name in report["alerts"] if "coverage" in name]
        assert report["warnings"] == []
        assert report["expected_coverage"] > 0.89


@pytest.mark.parametrize(
    ("labels", "note"),
    [
        ([0, 1] * 1000 + [0.5], r"0 and 1 in all rows but a few: 0.5 \(in 1\)"),
        ([0, 1] * 1000 + [2, -999], r"-999 \(in 1\), 2 \(in 1\)"),
        ([0, 1] * 1000 + [2], r"2 \(in 1\)"),
        ([-1, 1] * 1000, "only -1 and 1.*`positive=1`"),
    ],
)
def test_labels_that_are_nearly_two_classes_are_named(labels, note):
    with pytest.warns(HarmfulFitWarning, match=note):
        Calibrator.fit(np.linspace(0, 1, len(labels)), labels)


def test_counts_that_are_seldom_above_one_are_no_mistake():
    means, labels = sales(0, log_mean=-5)
    assert 0 < np.sum(labels > 1) < 20
    with warnings.catch_warnings(action="error"):
        assert not Calibrator.fit(means, labels, center="auto").binary


@pytest.mark.parametrize(
    ("labels", "positive", "cause"),
    [
        (["yes", "no", "no"], 1, r"labels\[0\] is not a number.*name the positive one"),
        ([1, -1, "n/a?"], 1, r"labels\[2\] is not a number"),
        ("yes", "yes", "labels must hold one class for each row"),
        (None, "yes", "labels must hold one class for each row"),
    ],
)
def test_labels_that_do_not_suit_the_positive_class_are_named(labels, positive, cause):
    with pytest.raises(IcpError, match=cause):
        Calibrator.fit([0.1, 0.5, 0.9], labels, positive=positive)
