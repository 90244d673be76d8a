import math
import subprocess
import sys
import tracemalloc
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from icp_transforms import Calibrator, IcpError, InfiniteIntervalWarning

pytestmark = pytest.mark.filterwarnings("ignore::icp_transforms.InfiniteIntervalWarning")


def one_level(labels, value=0.0):
    return Calibrator.fit_split([0], [value], [0] * len(labels), labels, min_level_size=1)


def in_the_papers_set(method, labels, value, candidate, alpha):
    """Algorithms 1 and 2, word for word, in rational arithmetic."""
    center = value if method == "sicp" else Fraction(sum(labels) + candidate, len(labels) + 1)
    own = abs(candidate - center)
    scores = sorted([abs(y - center) for y in labels] + [math.inf if method == "sicp" else own])
    return own <= scores[math.ceil((1 - Fraction(alpha)) * len(scores)) - 1]


@pytest.mark.parametrize("method", ["sicp", "ticp"])
@given(
    labels=st.lists(st.integers(-6, 6), min_size=1, max_size=25),
    value=st.integers(-3, 3),
    alpha=st.sampled_from(["0.1", "0.2", "0.5", "0.7"]),
)
def test_intervals_and_p_values_follow_the_papers_algorithms(method, labels, value, alpha):
    calibrator = one_level(labels, value)
    result = calibrator.predict([0], alpha=float(alpha), method=method)
    grid = np.arange(-80, 81) / 4
    expected = [in_the_papers_set(method, labels, value, Fraction(y), alpha) for y in grid]
    assert ((result.lower <= grid) & (grid <= result.upper)).tolist() == expected
    assert (calibrator.p_values(0 * grid, grid, method=method) > float(alpha)).tolist() == expected


@pytest.mark.parametrize("method", ["sicp", "ticp"])
@pytest.mark.parametrize("side", ["symmetric", "equal_tailed", "lower", "upper"])
def test_theorems_1_and_4_coverage_holds_in_every_level(method, side):
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(150):
        s = rng.integers(0, 3, 900)
        y = 10 * s + (1 + s) * rng.exponential(size=900)
        calibrator = Calibrator.fit(s[:300], y[:300], min_level_size=1)
        result = calibrator.predict(s, alpha=0.2, method=method, side=side)
        inside = ((result.lower <= y) & (y <= result.upper))[300:]
        covered.append([inside[s[300:] == level].mean() for level in range(3)])
    assert (np.mean(covered, axis=0) > 0.79).all()
    assert (np.mean(covered, axis=0) < 0.84).all()


def test_theorem_3_the_mean_with_the_label_is_self_calibrated():
    rng = np.random.default_rng(0)
    labels = rng.binomial(1, 0.3, (2_000, 5))
    ybar = np.array([one_level(y[:4]).predict([0], method="ticp").calibrated[0] for y in labels])
    means = (4 * ybar + labels[:, 4]) / 5
    for mean in (0.2, 0.4, 0.6):
        assert labels[np.isclose(means, mean), 4].mean() == pytest.approx(mean, abs=0.07)


def test_the_mean_range_is_the_mean_at_each_bound():
    result = one_level(range(19)).predict([0], method="ticp", mean_range=True)
    assert result.mean_lower == pytest.approx((171 + result.lower) / 20)
    assert result.mean_upper == pytest.approx((171 + result.upper) / 20)


def test_six_rows_at_alpha_a_fifth_cover_six_times_in_seven():
    labels = np.random.default_rng(0).normal(size=7)
    radii = [one_level(np.delete(labels, i)).predict([0], alpha=0.2).upper[0] for i in range(7)]
    assert (np.abs(labels) <= radii).sum() == 6


@pytest.mark.parametrize(("side", "needed"), [("symmetric", 9), ("equal_tailed", 19)])
def test_too_few_rows_give_an_infinite_interval_and_a_warning(side, needed):
    assert np.isfinite(one_level(range(needed)).predict([0], side=side).upper[0])
    calibrator = one_level(range(needed - 1))
    with pytest.warns(InfiniteIntervalWarning, match=f"2 of 2 rows.*needs {needed} "):
        assert calibrator.predict([0, 1], side=side).upper[0] == np.inf


@pytest.mark.parametrize(("rows", "alpha", "radius"), [(19, 0.1, 18), (9, 0.7, 3)])
def test_ranks_are_exact(rows, alpha, radius):
    result = one_level(range(1, rows + 1)).predict([0], alpha=alpha)
    assert (result.lower[0], result.upper[0]) == (-radius, radius)


@pytest.mark.parametrize("method", ["sicp", "ticp", "marginal"])
@given(value=st.floats(-1e9, 1e9), label=st.floats(-1e9, 1e9))
def test_rounding_never_excludes_the_label_on_the_bound(method, value, label):
    calibrator = Calibrator.fit_split([value], [value], [value] * 30, [label] * 30)
    result = calibrator.predict([value], method=method)
    assert result.lower[0] <= label <= result.upper[0]


@pytest.mark.parametrize("method", ["sicp", "ticp"])
def test_an_empty_level_gets_the_marginal_interval_and_a_flag(method):
    calibrator = Calibrator.fit_split([0, 1], [0, 100], [0] * 19, range(1, 20), min_level_size=1)
    result = calibrator.predict([0, 1], method=method)
    assert result.guarantee.tolist() == ["level", "marginal"]
    assert (result.lower[1], result.upper[1]) == pytest.approx((82, 118))


def test_several_alphas_and_clipping():
    result = one_level(range(1, 20)).predict([0], alpha=[0.1, 0.5], clip=(-12, None))
    assert (result.lower.tolist(), result.upper.tolist()) == ([[-12, -10]], [[18, 10]])
    assert result.to_arrow()["upper_50"].to_pylist() == [10]


@pytest.mark.parametrize("center", ["step", "smooth"])
def test_each_group_is_scored_as_if_fitted_alone(center):
    rng = np.random.default_rng(0)
    keys, s = rng.integers(0, 20, 8_000), rng.normal(size=8_000)
    y = s * keys + rng.normal(size=8_000)
    calibrator = Calibrator.fit(s, y, groups=keys, center=center)
    together = calibrator.predict(s, groups=keys.astype(str))
    for key in range(20):
        alone = Calibrator.fit(s[keys == key], y[keys == key], center=center)
        assert (alone.predict(s[keys == key]).upper == together.upper[keys == key]).all()
    with pytest.raises(IcpError, match="'new' was not in the calibration data"):
        calibrator.predict([0], groups=["new"])
    pooled = calibrator.predict([0], groups=["new"], unseen_group="pooled")
    assert pooled.guarantee.tolist() == ["pooled"]
    assert pooled.upper == Calibrator.fit(s, y, center=center).predict([0]).upper


@pytest.mark.parametrize("column", [list, np.array, pa.array, pd.Series, pl.Series])
@pytest.mark.parametrize("label_type", [int, bool, Decimal, str])
def test_other_types_fit_as_their_float64_values(column, label_type):
    s = np.float32(1e6) + np.arange(200, dtype=np.float32) / 16
    y = [int(i % 7 < i / 30) for i in range(200)]
    typed = Calibrator.fit(column(s), column([label_type(label) for label in y]))
    assert typed == Calibrator.fit(s.astype(float), np.array(y, float))


def test_no_rows_score_to_an_empty_table():
    assert one_level(range(20)).predict([]).to_arrow().num_rows == 0


def test_memory_is_linear_in_the_rows():
    s, y = np.random.default_rng(0).normal(size=(2, 100_000))
    Calibrator.fit(s[:99], y[:99])  # so that imports are not counted
    tracemalloc.start()
    Calibrator.fit(s, s + y).predict(s, method="ticp")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000_000


def test_using_a_calibrator_never_imports_beam(tmp_path):
    program = (
        "import sys; from icp_transforms import Calibrator as C;"
        "C.fit(range(99), range(99)).save('c.icp'); C.load('c.icp').predict([1]).to_arrow();"
        "sys.exit('apache_beam' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == 0


@pytest.mark.parametrize("method", ["sicp", "ticp"])
def test_the_smooth_centre_covers_in_every_level(method):
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(150):
        s = rng.uniform(0, 3, 4_000)
        y = s**2 + (0.1 + s) * rng.exponential(size=4_000)
        result = Calibrator.fit(s[:1_000], y[:1_000], center="smooth").predict(s, method=method)
        inside, level = ((result.lower <= y) & (y <= result.upper))[1_000:], result.level[1_000:]
        covered.append([inside[level == each].mean() for each in (0, 1, level.max())])
    assert np.mean(covered, axis=0) == pytest.approx([0.903] * 3, abs=0.01)


@pytest.mark.parametrize(
    ("fitted", "given", "cause"),
    [
        (None, ["a"], "without groups"),
        (["a"], None, "grouped by"),
        (["a"], "a", "one key for each"),
    ],
)
def test_scoring_takes_groups_exactly_if_the_fit_did(fitted, given, cause):
    with pytest.raises(IcpError, match=cause):
        Calibrator.fit([1], [1], groups=fitted).predict([1], groups=given)
