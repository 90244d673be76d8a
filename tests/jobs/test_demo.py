import json

import numpy as np
import pandas as pd

from icp_transforms.cli.main import main


def test_the_demo_catches_each_fault_and_adapts_to_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    folder = tmp_path / "out/demo"
    reports = [json.loads(line) for line in (folder / "reports.jsonl").read_text().splitlines()]
    assert len(reports) == 72

    def windows_a_day(alert):
        return np.reshape([alert in report["alerts"] for report in reports], (3, 24)).sum(axis=1)

    assert np.allclose(windows_a_day("prediction_shift"), [0, 24, 24], atol=2)
    assert np.allclose(windows_a_day("undercoverage"), [0, 0, 24], atol=2)
    last_day = capsys.readouterr().out.partition("Jan 03")[2]
    assert f"{windows_a_day('undercoverage')[2]} of 24 windows" in last_day
    assert reports[-1]["window_end"] in (folder / "report.html").read_text("utf-8")

    adapted = pd.read_json(folder / "adaptive_reports.jsonl", lines=True)["coverage"]
    assert max(report["coverage"] for report in reports[-12:]) < 0.8
    assert adapted[48] < 0.8
    assert np.allclose(adapted[-12:], 0.9, atol=0.025)
    assert "adaptive intervals" in (folder / "coverage.svg").read_text()


def test_the_tutorials_data_drifts_on_the_day_that_it_says(tmp_path, capsys):
    assert main(["demo", "--data-only", "--output", str(tmp_path)]) == 0
    assert "From 2025-06-30 on" in capsys.readouterr().out
    rows = pd.concat(pd.read_csv(tmp_path / f"{name}.csv") for name in ("calibration", "events"))
    errors = (rows["label"] - rows["prediction"]).groupby(rows["timestamp"].str[:10].values)
    healthy, drifted = errors.mean()[:"2025-06-29"], errors.mean()["2025-07-03":]
    assert healthy.max() < drifted.quantile(0.05)
    assert healthy.std() > 2 * errors.sem()[:"2025-06-29"].mean()  # A day's errors go together.
