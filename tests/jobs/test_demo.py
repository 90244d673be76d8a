import json

import numpy as np

from icp_transforms.cli.main import main


def test_the_demo_catches_each_planted_fault_on_its_day(tmp_path, monkeypatch, capsys):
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
