"""Made-up calibration rows and events for the monitor's tests."""

import numpy as np
import pyarrow as pa

from icp_transforms import Calibrator, CoverageMonitor

START = 1_704_067_200  # 2024-01-01T00:00:00Z
HOUR = 3600


def draw(rng, rows, low=0.0):
    predictions = rng.uniform(low, 10, rows)
    return predictions, predictions + rng.normal(size=rows)


def fit(rng, rows=4000, **options):
    return Calibrator.fit(*draw(rng, rows), **options)


def events(predictions, labels, hours=0, **columns):
    seconds = np.broadcast_to(START + np.asarray(hours) * HOUR, len(predictions)).astype(np.int64)
    times = pa.array(seconds, pa.timestamp("s", "UTC"))
    return pa.table({"timestamp": times, "prediction": predictions, "label": labels, **columns})


def moody(rng, windows, size=30, mood=0.5, **columns):
    """Healthy hours, each with a mood of its own that moves all its predictions and labels."""
    hours = np.arange(windows).repeat(size)
    predictions = rng.normal(size=len(hours)) + mood * rng.normal(size=windows)[hours]
    errors = rng.normal(size=len(hours)) + mood * rng.normal(size=windows)[hours]
    return events(predictions, predictions + errors, hours, **columns)


def changed(table, **columns):
    for name, change in columns.items():
        values = change(table[name].to_numpy()) if callable(change) else change
        table = table.set_column(table.column_names.index(name), name, pa.array(values))
    return table


def with_inputs(rng, windows):
    rows = 60 * windows
    age = np.where(rng.random(rows) < 0.02, np.nan, rng.lognormal(size=rows))
    town = rng.choice(["oslo", "rome", "bern"], rows).astype(object)
    town[::97] = [f"hamlet {number}" for number in rng.integers(10**9, size=len(town[::97]))]
    return moody(rng, windows, 60, 0.2, age=age, town=town, code=rng.integers(0, 3, rows))


def scored(calibrator, table, **options):
    added = calibrator.predict(table["prediction"], **options).to_arrow()
    return pa.table({name: part[name] for part in (table, added) for name in part.column_names})


def monitored(calibrator, *tables, window="1h", **options):
    monitor = CoverageMonitor(calibrator, window=window, **options)
    for table in tables:
        monitor.update(table)
    return monitor


def only_report(calibrator, *tables, **options):
    (report,) = monitored(calibrator, *tables, **options).reports()
    return report


def rounded(value):
    """Sums differ in their last digits with the order of the rows."""
    if isinstance(value, dict):
        return {key: rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [rounded(item) for item in value]
    return round(value, 7) if isinstance(value, float) else value
