import numpy as np
import pandas as pd
import polars as pl
import pytest

from icp_transforms import AdaptiveCalibrator, Calibrator

PREDICTIONS = np.linspace(0, 10, 500)
CALIBRATOR = Calibrator.fit(PREDICTIONS, PREDICTIONS + np.sin(np.arange(500)), center="smooth")


@pytest.mark.parametrize("scorer", [CALIBRATOR, AdaptiveCalibrator(CALIBRATOR)], ids=type)
def test_intervals_join_the_filtered_frame_that_was_scored(scorer):
    frame = pd.DataFrame({"prediction": PREDICTIONS}).query("prediction > 5")[::-1]
    joined = frame.join(scorer.predict(frame.prediction).to_pandas())
    assert joined.upper.tolist() == scorer.predict(frame.prediction.tolist()).upper.tolist()
    assert joined.calibrated.is_monotonic_decreasing


def test_other_columns_give_frames_in_their_own_order():
    frame = pl.DataFrame({"prediction": [7.0, 2.0]})
    result = CALIBRATOR.predict(frame["prediction"], alpha=[0.1, 0.5], quantiles=[0.5])
    rows = result.to_arrow().to_pylist()
    assert frame.hstack(result.to_polars()).drop("prediction").to_dicts() == rows
    assert result.to_pandas().to_dict("index") == dict(enumerate(rows))
