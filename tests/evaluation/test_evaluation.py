import json
import math

import numpy as np
import pytest
from sklearn.isotonic import IsotonicRegression

from icp_transforms import IcpError, evaluate
from icp_transforms.cli.main import main
from icp_transforms.evaluation.metrics import measure
from icp_transforms.evaluation.sccp import Answers, SelfCalibratingConformal


@pytest.mark.parametrize("prediction", [-9, -0.55, 0.0, 0.33, 9])
def test_sccp_is_a_brute_force_refit(prediction):
    rng = np.random.default_rng(0)
    s = rng.normal(size=80).round(1)
    y = s + rng.normal(size=80)
    candidates = np.linspace(-5, 5, 41)
    fitted, accepted = SelfCalibratingConformal(s, y, 0.25).refit(prediction, candidates)
    for candidate, value, verdict in zip(candidates, fitted, accepted, strict=True):
        labels = np.append(y, candidate)
        refit = IsotonicRegression().fit_transform(np.append(s, prediction), labels)
        scores = np.abs(labels - refit)[np.isclose(refit, refit[-1], rtol=0, atol=1e-12)]
        assert value == pytest.approx(refit[-1])
        assert verdict == (scores[-1] <= np.sort(scores)[math.ceil(0.75 * len(scores)) - 1])


def test_metrics_follow_their_definitions():
    answers = Answers(np.zeros(40), np.repeat([-1, -np.inf], 20), np.repeat([1, np.inf], 20))
    labels = np.repeat([3.0, 0, 0, -1], 10)
    assert measure(answers, labels, np.repeat([0, 1], 20), alpha=0.1) == {
        "coverage": 0.75,
        "mean_width": 2,
        "median_width": 2,
        "infinite_share": 0.5,
        "interval_score": 2 + 20 * 2 / 2,
        "calibration_error": (1.5 + 0.5) / 2,
        "worst_level_coverage": 0.5,
    }


def test_calibration_narrows_a_biased_models_intervals():
    rng = np.random.default_rng(0)
    s = rng.uniform(0, 10, 4_000)
    results = evaluate(s, 2 * s + rng.normal(size=4_000), by=s > 5, repeats=2).to_pylist()
    overall = {row["method"]: row for row in results if row["group"] is None}
    assert len(results) == 12
    for method in ("sicp", "ticp", "sccp"):
        assert overall[method]["coverage"] == pytest.approx(0.9, abs=0.03)
        assert overall[method]["mean_width"] < overall["marginal"]["mean_width"] / 3
    assert overall["ticp"]["in_sample_calibration_error"] < 1e-12
    assert overall["ticp"]["calibration_error"] > 0.01


def test_too_few_rows_are_refused():
    with pytest.raises(IcpError, match="too few"):
        evaluate([1], [1])


def test_the_command_writes_a_table_json_and_a_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = np.random.default_rng(0).normal(size=(300, 2))
    np.savetxt("rows.csv", rows, delimiter=",", header="prediction,label", comments="")
    command = "evaluate --input rows.csv --repeats 2 --output out.json --figure out.png"
    assert main(command.split()) == 0
    assert "zero by construction: 0.0000" in capsys.readouterr().out
    assert len(json.loads((tmp_path / "out.json").read_text())["results"]) == 4
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
