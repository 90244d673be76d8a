"""The centres "model" and "auto", and the warnings of a fit that does harm."""

import itertools
import warnings

import numpy as np
import pytest

from icp_transforms import Calibrator, HarmfulFitWarning
from icp_transforms.core.fit import choosing, isotonic
from icp_transforms.core.fit.choosing import JudgedRows
from icp_transforms.core.fitted.ranks import conformal_rank
from icp_transforms.core.score.calibrator import levels_of, scorer_of
from icp_transforms.core.score.intervals import row_of
from icp_transforms.core.score.row_scoring import RowScorer
from icp_transforms.options.intervals import IntervalOptions

pytestmark = [
    pytest.mark.filterwarnings("ignore::icp_transforms.InfiniteIntervalWarning"),
    pytest.mark.filterwarnings("ignore::icp_transforms.OutOfRangeWarning"),
    pytest.mark.filterwarnings("ignore::icp_transforms.HarmfulFitWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
CENTERS = ("step", "smooth", "model", "auto")


def harm_of(*columns, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        Calibrator.fit(*columns, **options)
    return " ".join(str(each.message) for each in caught if each.category is HarmfulFitWarning)


def rare_events(rows, seed=0):
    """Calibrated scores, with about 0.6% positives."""
    rng = np.random.default_rng(seed)
    s = 1 / (1 + np.exp(7 - 2 * rng.normal(size=rows)))
    return s, 1.0 * (rng.random(rows) < s)


@pytest.mark.parametrize("is_scaled", [False, True])
def test_the_model_centre_follows_its_definition(is_scaled):
    rng = np.random.default_rng(0)
    s = rng.uniform(0, 10, 2_000)
    scale = rng.uniform(1, 5, 2_000) if is_scaled else np.ones(2_000)
    y = 1.2 * s + scale * rng.normal(size=2_000)
    hint = {"scale": scale} if is_scaled else {}
    fit = Calibrator.fit_split(s[:900], y[:900], s[900:], y[900:], center="model", **hint)
    result = Calibrator.from_bytes(fit.to_bytes()).predict(s, **hint)
    is_d1 = np.arange(2_000) < 900
    assert result.level.max() > 3
    for level in np.unique(result.level):
        own = result.level == level
        center = s + scale * np.mean(((y - s) / scale)[own & is_d1])
        scores = np.sort((np.abs(y - center) / scale)[own & ~is_d1])
        radius = scores[conformal_rank(0.1, len(scores)) - 1]
        np.testing.assert_allclose(result.calibrated[own], center[own], atol=1e-12)
        np.testing.assert_allclose(result.upper[own], (center + scale * radius)[own])


def test_auto_judges_a_row_as_a_fit_without_it_would():
    rng = np.random.default_rng(0)
    s = np.sort(rng.uniform(size=90))
    y = 9 * s + rng.normal(size=90)
    scales = rng.uniform(1, 2, 90)
    rows = JudgedRows(s, y, scales)
    blocks = isotonic.blocks_of_rows(s, y, np.ones(90, int), (y - s) / scales)
    levels = isotonic.pool_to_size(isotonic.pool_violators(blocks), 25)
    level = np.repeat(np.arange(levels.size), levels.counts)
    others = (level[:, None] == level) & ~np.eye(90, dtype=bool)
    line = choosing._line_through(levels, rows)
    errors = choosing._left_out_errors(levels, levels.counts, line, rows)
    shifts = [np.mean(((y - s) / scales)[own]) for own in others]
    np.testing.assert_allclose(errors[0], y - s - scales * shifts)
    np.testing.assert_allclose(errors[2], y - [y[own].mean() for own in others])

    sizes = np.abs(errors[0])
    ranked = [np.sort((sizes / scales)[own]) for own in others]
    radii = scales * [each[conformal_rank(0.1, len(each)) - 1] for each in ranked]
    expected = np.sum(2 * radii + 2 / 0.1 * np.maximum(sizes - radii, 0))
    assert 2 * choosing._interval_scores(errors, levels.counts, rows, 0.1)[0] == pytest.approx(
        expected
    )


def test_auto_chooses_for_each_group_and_never_looks_at_d2():
    rng = np.random.default_rng(0)
    s = rng.uniform(0, 100, 3_000)
    shapes = {"model": s, "smooth": 3 * s}
    noise = rng.normal(size=3_000)
    for center, mean in shapes.items():
        y = mean + noise
        fits = [
            levels_of(Calibrator.fit_split(s, y, s[:500], d2_labels, center="auto"))[None]
            for d2_labels in (y[:500], -y[:500])
        ]
        assert fits[0].center == fits[1].center == center
        assert fits[0].edges.tolist() == fits[1].edges.tolist()

    groups = np.repeat(list(shapes), 3_000)
    labels = np.concatenate([mean + noise for mean in shapes.values()])
    grouped = Calibrator.fit(np.tile(s, 2), labels, groups=groups, center="auto")
    described = grouped.describe().to_pylist()
    assert all(
        level["center"] == level["group"] for level in described if level["group"] == "model"
    )
    result = grouped.predict([20.0] * 2, groups=list(shapes))
    assert result.calibrated == pytest.approx([20, 60], abs=0.5)
    one_by_one = RowScorer(scorer_of(grouped, IntervalOptions()))
    for position, group in enumerate(shapes):
        assert one_by_one.score(20.0, group, None)[0] == row_of(result, position)


def test_auto_keeps_a_level_size_that_the_user_gave():
    s, noise = np.random.default_rng(0).normal(size=(2, 4_000))
    fit = Calibrator.fit(s, s + noise, center="auto", min_level_size=700)
    assert fit.describe()["fit_rows"].to_numpy().min() >= 700
    assert f"auto chose {fit.center}" in repr(fit)


@pytest.mark.parametrize("rarer", [1, 0])
@pytest.mark.parametrize("in_logits", [False, True])
def test_auto_keeps_the_detail_of_a_rare_class_and_steps_say_that_they_do_not(rarer, in_logits):
    s, y = rare_events(100_000)
    truth = np.array([0.01, 0.05, 0.3, 0.6])
    if rarer == 0:
        s, y, truth = 1 - s, 1 - y, 1 - truth
    asked = truth
    if in_logits:
        s, asked = np.log(s / (1 - s)), np.log(truth / (1 - truth))
    calibrated = Calibrator.fit(s, y, center="auto").predict(asked).calibrated
    # The top level rests on some 30 rows, so it is good to a third of the rarer label's chance.
    assert abs(calibrated - 1 + rarer) == pytest.approx(abs(truth - 1 + rarer), rel=0.4)
    assert "lose their detail" in harm_of(s, y)
    assert harm_of(s, y, center="auto") == ""


@pytest.mark.parametrize(
    "options",
    [{}, {"center": "smooth", "fit_fraction": 0.002}, {"groups": np.arange(3_000) % 5}],
)
def test_a_fit_that_blurs_a_sharp_model_warns_with_its_held_out_error(options):
    rng = np.random.default_rng(0)
    s = rng.uniform(0, 100, 3_000)
    y = s + 0.3 * rng.normal(size=3_000)
    harm = harm_of(s, y, **options)
    assert 'center="auto"' in harm
    raw, calibrated = map(float, harm.split("from ")[1].split(". Use")[0].split(" to "))
    fitted = Calibrator.fit(s, y, **options).predict(s, groups=options.get("groups"))
    assert raw == pytest.approx(0.3 * 0.8, rel=0.06)
    assert calibrated == pytest.approx(np.abs(y - fitted.calibrated).mean(), rel=0.1)


@pytest.mark.parametrize("is_scaled", [False, True])
def test_a_centre_that_harms_only_the_small_rows_warns_and_names_series(is_scaled):
    rng = np.random.default_rng(0)
    is_large = np.arange(6_000) % 2 == 0
    s = np.where(is_large, 10_000, 10) * rng.uniform(1, 2, 6_000)
    noise = np.where(is_large, 6_000, 0.02)
    harm = harm_of(s, s + noise * rng.normal(size=6_000), scale=noise if is_scaled else None)
    assert "harms the small rows" in harm
    assert "`series`" in harm


def test_sharp_rows_are_noticed_among_noisy_ones_of_their_size():
    rng = np.random.default_rng(0)
    s = 10 ** rng.uniform(0, 3, 6_000)
    y = s * np.where(
        np.arange(6_000) % 2, rng.normal(1, 0.003, 6_000), rng.normal(1.04, 0.3, 6_000)
    )
    assert "within 1% of the label" in harm_of(s, y, center="smooth")
    assert harm_of(s, y, center="model", series=np.arange(6_000) % 2, scale=s) == ""


@pytest.mark.parametrize("center", CENTERS)
def test_healthy_fits_do_not_warn(center):
    rng = np.random.default_rng(0)
    s = rng.uniform(size=5_000)
    means = np.exp(rng.normal(-2.5, 1.2, 5_000))
    healthy = [
        (s, s + rng.normal(size=5_000)),
        (s, s + rng.standard_cauchy(5_000).clip(-30, 30)),
        (s, rng.random(5_000) < s),
        (means, rng.poisson(means)),
        (1 + s, (1 + s) * rng.lognormal(0, 1.2, 5_000)),  # The model gives the median.
    ]
    if center != "step":
        healthy.append((s, s))
    assert [harm_of(*rows, center=center) for rows in healthy] == [""] * len(healthy)


@pytest.mark.parametrize("center", CENTERS)
def test_scores_that_all_but_touch_give_finite_bounds(center):
    rng = np.random.default_rng(0)
    tiny = 10.0 ** rng.uniform(-323, -300, 2_000)
    scores = [np.concatenate([np.zeros(300), tiny, np.ones(300)]), tiny, -tiny, tiny * 1e-10]
    for s, size in itertools.product(scores, (1, 1e200)):
        y = size * (rng.random(len(s)) < s.argsort().argsort() / len(s))
        fit = Calibrator.fit(s, y, center=center)
        for method in ("sicp", "ticp"):
            result = fit.predict([*s, -1, 0.5, 2], method=method)
            assert np.isfinite([result.calibrated, result.lower, result.upper]).all()
