import json

import numpy as np
import pytest

from pipelines import river_base_model, run_inference_sklearn


def read_rows(folder):
    lines = [line for path in folder.glob("*.jsonl") for line in path.read_text().splitlines()]
    return [json.loads(line) for line in lines]


def test_run_inference_output_gets_intervals_that_cover(tmp_path):
    run_inference_sklearn.main(["--output", str(tmp_path)])
    rows = read_rows(tmp_path)
    assert sorted(row["id"] for row in rows) == list(range(5000, 7000))
    covered = [row["lower"] <= row["label"] <= row["upper"] for row in rows]
    assert np.mean(covered) == pytest.approx(0.9, abs=0.03)


def test_a_river_model_that_keeps_learning_needs_a_new_calibrator(tmp_path):
    river_base_model.main(["--output", str(tmp_path)])
    coverage = {row["case"]: row["coverage"] for row in read_rows(tmp_path)}
    assert coverage["snapshot"] == pytest.approx(0.9, abs=0.03)
    assert coverage["recalibrated"] == pytest.approx(0.9, abs=0.03)
    assert coverage["kept learning"] < 0.85
