import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml
from apache_beam.yaml import main as beam_yaml

from icp_transforms import Calibrator

PIPELINE = Path(__file__).parents[2] / "configs" / "beam_yaml_pipeline.yaml"


def test_the_example_fits_scores_and_monitors(tmp_path):
    rng = np.random.default_rng(0)
    for name in ("calibration", "events"):
        s = rng.normal(size=1_000)
        missing = np.arange(1_000) < 3 * (name == "events")
        columns = {"prediction": pa.array(s, mask=missing), "label": s + rng.normal(size=1_000)}
        pq.write_table(
            pa.table({**columns, "timestamp": range(1_000)}), tmp_path / f"{name}.parquet"
        )
    command = [sys.executable, "-m", "apache_beam.yaml.main", "--runner", "FnApiRunner"]
    run = subprocess.run(
        [*command, "--yaml_pipeline_file", PIPELINE], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr[-3_000:]

    def written(name):
        return pq.read_table(list((tmp_path / "out").glob(f"{name}*"))).to_pylist()

    scored, (report,) = written("scored"), written("reports")
    covered = np.mean([row["lower"] <= row["label"] <= row["upper"] for row in scored])
    assert len(scored) == report["events"] == 997
    assert report["coverage"] == pytest.approx(covered)
    assert covered == pytest.approx(0.9, abs=0.05)
    assert [row["msg"] for row in written("rejected")] == ["prediction is null"] * 3


def test_intervals_adapt_to_a_second_input_and_are_monitored_with_a_baseline(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, hours = np.random.default_rng(0), np.arange(60 * 24)
    s, noise = rng.normal(size=(2, len(hours)))
    Calibrator.fit(s, s + noise).save("model.icp")
    events = {"id": hours, "timestamp": 1_700_006_400 + hours * 3600, "prediction": s}
    pq.write_table(pa.table(events), "events")
    pq.write_table(pa.table(events | {"label": s + noise}), "healthy")
    pq.write_table(pa.table({"id": [*hours, -1], "label": [*(s + noise + 4), 0]}), "labels")

    def step(kind, name, input=None, **config):
        return {"type": kind, "name": name, "config": config} | ({"input": input} if input else {})

    adapted = {"input": "events", "labels": "labels"}
    watched = {"input": "adapt.good", "labelled": "adapt.labelled", "baseline": "healthy"}
    errors = {"output": "bad"}
    steps = [
        *(step("ReadFromParquet", name, path=name) for name in ("events", "labels", "healthy")),
        step("AdaptIntervals", "adapt", adapted, calibrator="model.icp", error_handling=errors),
        step("MonitorCoverage", "monitor", watched, calibrator="model.icp", window="1d"),
        step("WriteToParquet", "reports", "monitor", path="out/reports"),
        step("WriteToParquet", "bad", "adapt.bad", path="out/events"),
        step("WriteToParquet", "unused", "adapt.bad_labels", path="out/unused"),
    ]
    providers = yaml.safe_load(PIPELINE.with_name("beam_yaml_providers.yaml").read_text())
    text = yaml.safe_dump({"providers": providers, "pipeline": {"transforms": steps}})
    beam_yaml.run(["--yaml_pipeline", text, "--runner", "FnApiRunner"])

    def written(name):
        return pq.read_table(list((tmp_path / "out").glob(f"{name}*"))).to_pylist()

    reports = sorted(written("reports"), key=lambda report: report["window_start"])
    assert reports[0]["coverage"] < 0.3
    assert np.mean([report["coverage"] for report in reports[20:]]) > 0.85
    assert all("bias" in report["alerts"] for report in reports[20:])
    assert json.loads(reports[0]["report"])["baseline_windows"] == 60
    assert [json.loads(row["element"])["id"] for row in written("unused")] == [-1]
