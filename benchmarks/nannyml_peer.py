"""NannyML's alarms on MAE and on the prediction's drift, by day and with its default thresholds.

`incidents.py` runs it in NannyML's own environment. A line of input is a reference and the events
to judge. Its answer is a line that says which days alarm.
"""

import json
import os
import sys
import warnings

os.environ["NML_DISABLE_USAGE_LOGGING"] = "1"

import nannyml
import pandas as pd


def frame(times: list[int], predictions: list[float], labels: list[float]) -> pd.DataFrame:
    columns = {"time": pd.to_datetime(times, unit="s"), "prediction": predictions, "label": labels}
    return pd.DataFrame(columns).sort_values("time", ignore_index=True)


def fitted(reference: pd.DataFrame) -> list:
    by_day = {"timestamp_column_name": "time", "chunk_period": "D"}
    error = nannyml.PerformanceCalculator(
        metrics=["mae"], y_true="label", y_pred="prediction", problem_type="regression", **by_day
    )
    drift = nannyml.UnivariateDriftCalculator(column_names=["prediction"], **by_day)
    return [error.fit(reference), drift.fit(reference)]


warnings.simplefilter("ignore")
last_reference = None
for line in sys.stdin:
    reference, events = json.loads(line)
    if reference != last_reference:
        calculators = fitted(frame(*reference))
        last_reference = reference
    judged = frame(*events)
    days = judged["time"].dt.floor("D").nunique()
    # A calculator's result also holds the reference, so only the last days are these.
    results = [calculator.calculate(judged).to_df().tail(days) for calculator in calculators]
    alarms = [result.xs("alert", axis=1, level=-1).any(axis=1).to_numpy() for result in results]
    print(json.dumps((alarms[0] | alarms[1]).tolist()), flush=True)
