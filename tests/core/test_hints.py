"""Scale and band."""

import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from icp_transforms import Calibrator, IcpError
from icp_transforms.core.monitor.counting.promises import PromiseReader
from icp_transforms.core.score.calibrator import levels_of, score_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SIDES = ["symmetric", "equal_tailed", "lower", "upper"]
small = st.integers(-6, 6)


def one_level(labels, **hints):
    """The level's value is 0. The first entry of each hint belongs to the one D1 row."""
    return Calibrator.fit_split([0], [0], [0] * len(labels), labels, **hints)


def accepted(side, alpha, misses, own):
    """Split conformal prediction, on how far each label is (below, above) its row's ends."""
    scores = {"symmetric": [max], "lower": [lambda m: m[0]], "upper": [lambda m: m[1]]}
    scores["equal_tailed"] = scores["lower"] + scores["upper"]
    rank = math.ceil((1 - Fraction(alpha) / len(scores[side])) * (len(misses) + 1))
    return all(f(own) <= [*sorted(map(f, misses)), math.inf][rank - 1] for f in scores[side])


@pytest.mark.parametrize("side", SIDES)
@given(st.lists(st.tuples(small, st.integers(1, 7)), min_size=1, max_size=25), st.integers(1, 7))
def test_a_scaled_interval_holds_the_labels_that_the_definition_accepts(side, rows, scale):
    labels, scales = zip(*rows, strict=True)
    result = one_level(labels, scale=[1, *scales]).predict([0], scale=[scale], alpha=0.3, side=side)
    misses = [(Fraction(-y, u), Fraction(y, u)) for y, u in rows]
    for y in range(-45, 46):
        own = Fraction(-y, scale), Fraction(y, scale)
        assert (result.lower[0] <= y <= result.upper[0]) == accepted(side, "0.3", misses, own)


@pytest.mark.parametrize("side", SIDES)
@given(st.lists(st.tuples(small, small, small), min_size=1, max_size=25), small, small)
def test_a_band_holds_the_labels_that_the_definition_accepts_though_crossed(side, rows, a, b):
    labels, firsts, seconds = zip(*rows, strict=True)
    calibrator = one_level(labels, band=([0, *firsts], [0, *seconds]))
    result = calibrator.predict([0], band=([a], [b]), alpha=0.3, side=side, method="ticp")
    misses = [(min(ends) - y, y - max(ends)) for y, *ends in rows]
    grid = np.arange(-40, 41) / 2
    expected = [accepted(side, "0.3", misses, (min(a, b) - y, y - max(a, b))) for y in grid]
    if any(expected):
        assert ((result.lower <= grid) & (grid <= result.upper)).tolist() == expected
    else:
        assert result.lower[0] == result.upper[0]


@pytest.mark.parametrize("method", ["sicp", "ticp"])
def test_rounding_never_excludes_the_label_on_a_scaled_bound(method):
    rng = np.random.default_rng(0)
    s, y, u = np.sort(rng.uniform(1, 100, 3_000)), *rng.uniform(0, 1, (2, 3_000))
    d2 = s.repeat(9), y.repeat(9)  # Each level's bound lies on its one label.
    fit = Calibrator.fit_split(s, s, *d2, scale=np.append(u, u.repeat(9)), min_level_size=1)
    result = fit.predict(s, scale=u, method=method, side="lower")
    assert (result.lower <= y).all()
    assert result.lower == pytest.approx(y)


def test_a_band_that_shrinks_past_its_middle_is_the_point_there():
    calibrator = one_level([0] * 9, band=([-5] * 10, [5] * 10))
    result = calibrator.predict([0, 0], band=([10, 10], [12, 30]))
    assert (result.lower, result.upper) == (pytest.approx([11, 15]), pytest.approx([11, 25]))


def draw(rng, rows, hint):
    """Whole numbers, so that many rows differ in their hint alone. The hint is a poor one."""
    s, noise = rng.integers(0, 3, rows), rng.integers(1, 5, rows)
    y = 30 * s + (1 + s) * noise * rng.exponential(size=rows)
    hints = {"scale": noise**2, "band": np.column_stack([30 * s + noise, 30 * s + 3])}
    return s, y, {hint: hints[hint]}


@pytest.mark.parametrize("hint", ["scale", "band"])
@pytest.mark.parametrize("method", ["sicp", "ticp"])
def test_every_level_covers_at_the_exact_rate(hint, method):
    rng, excess = np.random.default_rng(0), []
    for _ in range(300):
        s, y, hints = draw(rng, 150, hint)
        calibrator = Calibrator.fit(s, y, alpha=0.2, min_level_size=1, **hints)
        s, y, hints = draw(rng, 600, hint)
        result = calibrator.predict(s, method=method, **hints)
        inside, m = (result.lower <= y) & (y <= result.upper), levels_of(calibrator)[None].sizes
        covered = np.bincount(result.level, inside) / np.bincount(result.level)
        excess.append(covered - (m + 1 - (m + 1) // 5) / (m + 1))
    assert np.mean(excess, axis=0) == pytest.approx([0, 0, 0], abs=0.015)


@pytest.mark.parametrize("hint", ["scale", "band"])
@pytest.mark.parametrize("method", ["sicp", "ticp", "marginal"])
def test_p_values_agree_with_the_intervals(hint, method):
    rng = np.random.default_rng(1)
    s, y, hints = draw(rng, 1_000, hint)
    calibrator = Calibrator.fit(s, y, center="smooth", **hints)
    s, y, hints = draw(rng, 1_000, hint)
    result = calibrator.predict(s, method=method, **hints)
    inside = (result.lower <= y) & (y <= result.upper)
    assert ((calibrator.p_values(s, y, method=method, **hints) > 0.1) == inside).all()


@pytest.mark.parametrize("hint", ["scale", "band"])
@pytest.mark.parametrize("side", ["symmetric", "equal_tailed", "upper"])
def test_the_rank_is_read_back_off_the_served_bounds(hint, side):
    y, u = np.random.default_rng(0).uniform(1, 2, (2, 100))
    hints = {"scale": u, "band": (1.5 - u / 9, 1.5 + u / 9)}
    calibrator = one_level(y[1:], **{hint: hints[hint]})
    result = calibrator.predict(0 * u, side=side, **{hint: hints[hint]})
    numbers = {"scale": u, "low": hints["band"][0], "high": hints["band"][1]}
    anchors = score_of(calibrator).anchors(0 * u, numbers)
    sample = levels_of(calibrator)[None].sample_of(0)
    reader = PromiseReader.of([sample], alpha=0.1)
    ranks = reader.read(np.zeros(100, int), anchors, result.lower, result.upper).ranks
    assert set(ranks) == {90}


def test_rows_that_differ_in_their_scale_alone_fall_on_both_sides_of_the_split():
    scale = np.arange(1, 10_001)
    (level,) = Calibrator.fit(0 * scale, 0 * scale, scale=scale).describe().to_pylist()
    assert level["rows"] == pytest.approx(5_000, abs=200)


def test_the_order_of_tied_rows_does_not_change_the_fit():
    s, y, low, high = np.random.default_rng(0).integers(0, 4, (4, 2_000))
    frame = pd.DataFrame({"low": low, "high": high})
    assert Calibrator.fit(s, y, band=(low, high)) == Calibrator.fit(
        s[::-1], y[::-1], band=frame[::-1]
    )


def test_a_band_keeps_to_the_size_limit():
    s, y = np.random.default_rng(0).normal(size=(2, 100_000))
    assert (
        len(Calibrator.fit(s, s + y, band=(s - 1, s + 1), max_bytes=200_000).to_bytes()) < 220_000
    )


def test_an_empty_level_ranks_its_band_among_all_levels():
    calibrator = Calibrator.fit_split(
        [0, 1], [0, 100], [0] * 19, range(1, 20), min_level_size=1, band=([0] * 21, [10] * 21)
    )
    result = calibrator.predict([1], band=([50], [60]))
    assert (result.guarantee[0], result.upper[0]) == ("marginal", pytest.approx(68))


@pytest.mark.parametrize(
    ("hints", "cause"),
    [
        ({"scale": [1, 0]}, r"scale\[1\] is not positive"),
        ({"scale": [1, None]}, r"scale\[1\] is null"),
        ({"scale": [1]}, "2 predictions but 1 values of scale"),
        ({"scale": "sigma"}, "one number for each row"),
        ({"scale": [1e-320, 1e-320]}, "overflows"),
        ({"band": [1, 2, 3]}, "pair of columns"),
        ({"band": ("low", "high")}, "one number for each row"),
        ({"scale": [1, 1], "band": ([0, 0], [1, 1])}, "not both"),
        ({"scale": [1, 1], "hint_columns": ["a", "b"]}, "one column for a scale"),
    ],
)
def test_a_bad_hint_names_its_cause(hints, cause):
    with pytest.raises(IcpError, match=cause):
        Calibrator.fit([1, 2], [5, 9], **hints)


def test_scoring_takes_the_hint_of_the_fit_and_no_other():
    with pytest.raises(IcpError, match="fitted with a scale"):
        Calibrator.fit([1], [1], scale=[1]).predict([1], band=([0], [1]))
    with pytest.raises(IcpError, match="fitted without a scale"):
        Calibrator.fit([1], [1]).predict([1], scale=[1])


def test_levels_are_described_for_a_scale_of_1_and_as_additions_to_a_band():
    labels = range(1, 20)
    (scaled,) = one_level(labels, scale=[2] * 20).describe().to_pylist()
    (banded,) = one_level(labels, band=([-2] * 20, [2] * 20)).describe().to_pylist()
    assert (scaled["lower"], scaled["upper"], banded["lower"], banded["upper"]) == (-9, 9, -16, 16)


def test_a_band_by_name_is_refused_with_the_forms_that_work():
    with pytest.raises(IcpError, match="pair of columns"):
        Calibrator.fit([1, 2], [1, 2], band={"low": [0, 1], "high": [2, 3]})
