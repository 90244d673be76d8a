import json

import numpy as np

from pipelines.drift_monitoring import main
from tests.monitoring.events import START, draw, fit


def test_shifted_predictions_are_reported_and_bad_rows_kept(tmp_path):
    rng = np.random.default_rng(0)
    fit(rng, 1000).save(tmp_path / "model.icp")
    rows = [{"timestamp": START, "prediction": s} for s in draw(rng, 200, low=5)[0].tolist()]
    log = tmp_path / "events.jsonl"
    log.write_text("\n".join(map(json.dumps, [*rows, {"prediction": 1.0}])))
    main([str(tmp_path / "model.icp"), str(log), str(tmp_path / "out")])

    def written(name):
        files = (tmp_path / "out").glob(f"{name}-*")
        return [json.loads(line) for file in files for line in file.read_text().splitlines()]

    assert [report["alerts"] for report in written("reports")] == [["prediction_shift"]] * 4
    assert [reason for _, reason in written("rejected")] == ["timestamp is null"]
