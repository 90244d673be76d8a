import io

import numpy as np
import pytest
from matplotlib.figure import Figure

from icp_transforms import Calibrator, IcpError

pytestmark = pytest.mark.filterwarnings("ignore::icp_transforms.InfiniteIntervalWarning")
S, NOISE = np.random.default_rng(0).normal(size=(2, 2_000))


def test_a_notebook_shows_the_levels_and_escapes_their_groups():
    calibrator = Calibrator.fit(S, S + NOISE)
    page = calibrator._repr_html_()
    assert page.count("<tr>") == 1 + len(calibrator.describe())
    assert f"<td>{calibrator.describe()['upper'][0].as_py():#.4g}</td>" in page
    many = Calibrator.fit(S, S + NOISE, groups=[f"<b>{row % 90}" for row in range(2_000)])
    page = many._repr_html_()
    assert f"{len(many.describe()) - 40} more levels" in page
    assert "<b>" not in page


def test_the_plot_draws_the_rows_and_their_calibrated_predictions():
    calibrator = Calibrator.fit(S, 2 * S + NOISE, center="smooth")
    ax = calibrator.plot(S, 2 * S + NOISE, ax=Figure().subplots())
    x, calibrated = ax.lines[0].get_data()
    assert x.tolist() == sorted(S)
    assert calibrated.tolist() == calibrator.predict(x).calibrated.tolist()
    assert len(ax.collections[-1].get_segments()) == len(calibrator.describe()) - 1
    ax.figure.savefig(io.BytesIO(), format="svg")


def test_an_unseen_group_is_drawn_with_the_pooled_levels():
    calibrator = Calibrator.fit(S, S + NOISE + 9 * (NOISE > 0), groups=NOISE > 0)
    unseen = {"groups": ["new"] * len(S), "unseen_group": "pooled"}
    x, calibrated = calibrator.plot(S, S, ax=Figure().subplots(), **unseen).lines[0].get_data()
    assert calibrated.tolist() == calibrator.predict(x, **unseen).calibrated.tolist()


def test_series_are_drawn_in_their_own_units_and_groups_one_at_a_time():
    store = np.arange(2_000) % 4
    s, y = 1000.0**store * (9 + S), 1000.0**store * (9 + S + NOISE)
    calibrator = Calibrator.fit(s, y, series=store, groups=S > 0, center="model")
    with pytest.raises(IcpError, match="one group at a time"):
        calibrator.plot(s, y, series=store, groups=S > 0)
    ax = calibrator.plot(s, y, series=store, groups=[True] * 2_000, ax=Figure().subplots())
    assert -8 < min(ax.get_ylim()) < max(ax.get_ylim()) < 8


def test_the_table_says_what_its_bounds_are_in():
    scaled = Calibrator.fit(S, S + NOISE, scale=1 + S**2, center="model")
    assert "for a scale of 1" in scaled._repr_html_()
    by_series = Calibrator.fit(S, S + NOISE, series=np.arange(2_000) % 4, center="model")
    assert "each series' own units" in by_series._repr_html_()


def test_two_classes_are_drawn_between_0_and_1_with_each_levels_share_of_ones():
    scores = 1 / (1 + np.exp(-S))
    labels = S + NOISE > 0
    calibrator = Calibrator.fit(scores, labels, center="model")
    ax = calibrator.plot(scores, labels, ax=Figure().subplots())
    assert ax.get_ylim() == (-0.05, 1.05)
    levels = calibrator.predict(scores).level
    shares = [labels[levels == level].mean() for level in np.unique(levels)]
    assert ax.lines[1].get_ydata() == pytest.approx(shares)


def test_classes_that_were_fitted_with_positive_are_asked_for_as_0_and_1():
    words = np.where(S + NOISE > 0, "yes", "no")
    calibrator = Calibrator.fit(S, words, positive="yes")
    for method in (calibrator.plot, calibrator.p_values):
        with pytest.raises(IcpError, match="1 for the positive class and 0"):
            method(S, words)
    with pytest.raises(IcpError, match="1 for the positive class and 0"):
        calibrator.plot(S, np.sign(S + NOISE), ax=Figure().subplots())
