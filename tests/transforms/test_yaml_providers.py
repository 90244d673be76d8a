import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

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
