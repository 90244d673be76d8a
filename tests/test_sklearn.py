import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

from icp_transforms import IcpError
from icp_transforms.sklearn import IsotonicConformalRegressor


def noisy_line(rows, seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(rows, 1))
    return X, 3 * X[:, 0] + rng.normal(scale=0.3, size=rows)


def coverage(bounds, y):
    return np.mean((bounds[:, 0] <= y) & (y <= bounds[:, 1]))


@pytest.mark.filterwarnings("ignore::icp_transforms.errors.InfiniteIntervalWarning")
@parametrize_with_checks([IsotonicConformalRegressor()])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("method", ["sicp", "ticp"])
def test_a_model_that_memorises_its_training_rows_still_covers(method):
    model = IsotonicConformalRegressor(DecisionTreeRegressor(), method=method, random_state=0)
    model.fit(*noisy_line(20_000, seed=0))
    X, y = noisy_line(20_000, seed=1)
    assert coverage(model.predict_interval(X), y) == pytest.approx(0.9, abs=0.02)
    assert coverage(model.predict_interval(X, alpha=0.5), y) == pytest.approx(0.5, abs=0.03)
    assert model.score(X, y) > 0.7


def test_a_frozen_model_is_kept_and_every_row_calibrates():
    trained = LinearRegression().fit(*noisy_line(50, seed=0))
    slope = trained.coef_.copy()
    model = IsotonicConformalRegressor(FrozenEstimator(trained)).fit(*noisy_line(2000, seed=1))
    levels = model.calibrator_.describe().to_pydict()
    assert sum(levels["fit_rows"]) + sum(levels["rows"]) == 2000
    assert model.estimator_.coef_ == slope


def test_a_data_frame_with_text_reaches_the_estimator():
    X, y = noisy_line(2000, seed=0)
    frame = pd.DataFrame({"x": X[:, 0], "shop": ["a", "b"] * 1000})
    encode = make_column_transformer((OneHotEncoder(), ["shop"]), remainder="passthrough")
    model = IsotonicConformalRegressor(make_pipeline(encode, LinearRegression()), random_state=0)
    assert model.fit(frame, y).score(frame, y) > 0.8
    assert list(model.feature_names_in_) == ["x", "shop"]


def test_a_masked_label_is_refused():
    X, y = noisy_line(200, 0)
    with pytest.raises(IcpError, match=r"y\[7\] is null"):
        IsotonicConformalRegressor().fit(X, np.ma.masked_array(y, np.arange(200) == 7))


def test_a_list_of_alphas_adds_an_axis():
    X, y = noisy_line(1_000, 0)
    model = IsotonicConformalRegressor(random_state=0).fit(X, y)
    both = model.predict_interval(X[:3], alpha=[0.1, 0.5])
    assert both.shape == (3, 2, 2)
    assert (both[:, :, 1] == model.predict_interval(X[:3], alpha=0.5)).all()
