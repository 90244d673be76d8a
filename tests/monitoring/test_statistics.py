from functools import reduce

import numpy as np
import pytest
from scipy import stats

from icp_transforms.core.fitted.samples import Sample
from icp_transforms.core.fitted.scores import Anchors
from icp_transforms.core.monitor.checks.misses import MissLaw
from icp_transforms.core.monitor.checks.shift import shift_p_values, shift_scores
from icp_transforms.core.monitor.counting.promises import PromiseReader
from icp_transforms.core.monitor.counting.ranking import SortedArrays

A, B = np.array([3.0, 10.0, 25.0]), np.array([27.0, 91.0, 226.0])


def judge_sum(law, misses, tail):
    return np.ravel(law.judge(np.array([0]), np.array([misses]), np.array([tail])))


def shift_p_value(window, calibration):
    return shift_p_values(window[None], calibration[None])[0]


def test_each_level_has_scipys_beta_binomial_tail_and_range():
    trials, misses = np.array([1.0, 80.0, 400.0]), np.array([0.0, 20.0, 70.0])
    p_values, fewest, most = MissLaw(trials, A, B).judge(np.arange(3), misses, np.full(3, 0.01))
    law = stats.betabinom(trials, A, B)
    assert p_values == pytest.approx(law.sf(misses - 1), rel=1e-6)
    assert most.tolist() == law.isf(0.01).tolist()
    assert fewest.tolist() == law.ppf(0.01).tolist()


@pytest.mark.parametrize(("scale", "error"), [(1, 1e-6), (30, 0.15)])
def test_the_sum_follows_the_convolution(scale, error):
    trials = np.array([20, 80, 200]) * scale
    masses = [
        stats.betabinom.pmf(np.arange(n + 1), n, *ab) for n, *ab in zip(trials, A, B, strict=True)
    ]
    tails = reduce(np.convolve, masses)[::-1].cumsum()[::-1]
    misses = int(np.argmax(tails <= 0.002))
    p_value, _, most = judge_sum(MissLaw(trials.astype(float), A, B), misses, 0.002)
    assert p_value == pytest.approx(tails[misses], rel=error)
    assert most == pytest.approx(misses - 1, rel=error / 10)


def test_a_huge_level_errs_to_quiet():
    law = stats.betabinom(100_000, 3, 27)
    misses = law.isf(1e-4) + 1
    p_value, _, _ = judge_sum(MissLaw(np.array([1e5]), A[:1], B[:1]), misses, 0.01)
    assert law.sf(misses - 1) <= p_value < 1e-3


@pytest.mark.parametrize(
    ("lower", "upper", "rank"),
    [(-2.5, 5, 8), (-3, 5, 8), (-np.inf, 5, 9), (-3, np.inf, 10), (-np.inf, np.inf, 11)],
)
def test_ranks_are_read_off_the_bounds(lower, upper, rank):
    ranks, center = PromiseReader.of([Sample(np.arange(-3.0, 7))], alpha=0.9), np.array([0.1])
    anchors, sample = Anchors(center, center, center), np.array([0])
    assert ranks.read(sample, anchors, center - 1.5, center + 1.5).ranks == 3
    for _ in ("new", "remembered"):
        assert ranks.read(sample, anchors, center + lower, center + upper).ranks == rank


@pytest.mark.parametrize("outlier", [9, 1e9, 1e308])
def test_mid_ranks_are_scipys_percentiles(outlier):
    rng, rows = np.random.default_rng(0), 3000
    arrays = [np.sort(rng.integers(0, 9, size)).astype(float) for size in (7, 0, 40)]
    which, values = rng.integers(0, 3, rows), rng.integers(-2, 20, rows) / 2
    arrays[2][[0, -1]] = values[:2] = -outlier, outlier
    arrays[0][:] = 4
    found = SortedArrays(arrays, np.array([7, 0, 40])).mid_ranks(which, values)
    assert not found[which == 1].any()
    for index in (0, 2):
        expected = stats.percentileofscore(arrays[index], values[which == index], "mean")
        assert found[which == index] == pytest.approx(expected / 100 - 0.5)


def test_two_cells_give_the_chi_square_test():
    window, calibration = np.array([70, 30]), np.array([560, 440])
    expected = stats.chi2_contingency([window, calibration], correction=False).pvalue
    # The saddlepoint approximation is at its worst for a single term, and errs to quiet.
    assert expected <= shift_p_value(window, calibration) <= 1.1 * expected


@pytest.mark.parametrize("shares", [np.full(64, 1 / 64), [0.9, 0.07, 0.029, 0.001]])
def test_shift_p_values_are_uniform_without_a_shift(shares):
    rng = np.random.default_rng(0)
    p = shift_p_values(rng.multinomial(500, shares, 1500), rng.multinomial(2000, shares, 1500))
    assert np.mean(p <= 0.05) == pytest.approx(0.05, abs=0.017)
    assert np.mean(p <= 0.5) == pytest.approx(0.5, abs=0.05)


def test_too_few_events_get_no_shift_verdict():
    assert np.isnan(shift_p_value(np.array([9, 0]), np.array([500, 500])))


def test_the_shift_score_is_the_rank_sum_test():
    window, calibration = np.array([5, 20, 40]), np.array([30, 50, 45])
    samples = [np.repeat(np.arange(3), counts) for counts in (window, calibration)]
    expected = stats.mannwhitneyu(*samples, use_continuity=False, alternative="greater").pvalue
    assert stats.norm.sf(shift_scores(window[None], calibration[None])[0]) == pytest.approx(
        expected
    )
