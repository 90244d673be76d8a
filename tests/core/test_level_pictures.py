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
    assert f"<td>{calibrator.describe()['upper'][0].as_py():.4g}</td>" in page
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


def test_series_are_drawn_in_their_own_units_and_groups_one_at_a_time():
    store = np.arange(2_000) % 4
    s, y = 1000.0**store * (9 + S), 1000.0**store * (9 + S + NOISE)
    calibrator = Calibrator.fit(s, y, series=store, groups=S > 0, center="model")
    with pytest.raises(IcpError, match="one group at a time"):
        calibrator.plot(s, y, series=store, groups=S > 0)
    ax = calibrator.plot(s, y, series=store, groups=[True] * 2_000, ax=Figure().subplots())
    assert -8 < min(ax.get_ylim()) < max(ax.get_ylim()) < 8
