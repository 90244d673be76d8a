import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from icp_transforms import Calibrator
from pipelines import batch_scoring


def test_every_row_is_used_or_rejected(tmp_path):
    rng = np.random.default_rng(0)
    predictions = rng.normal(size=500)
    labels = predictions + rng.normal(size=500)
    labelled = pa.table({"prediction": [*predictions, 1], "label": [*labels, None]})
    pq.write_table(labelled, tmp_path / "labelled")
    pq.write_table(pa.table({"prediction": [0.5, None]}), tmp_path / "new")

    batch_scoring.main([str(tmp_path / name) for name in ("labelled", "new", "out")])

    def read(pattern):
        files = tmp_path.glob(pattern)
        return [json.loads(line) for file in files for line in file.read_text().splitlines()]

    expected = Calibrator.fit(predictions, labels).predict([0.5]).to_arrow().to_pylist()[0]
    assert read("out-*") == [{"prediction": 0.5} | expected]
    assert sorted(read("out.rejected-*"), key=lambda each: each["reason"]) == [
        {"row": {"prediction": 1, "label": None}, "reason": "label is null"},
        {"row": {"prediction": None}, "reason": "prediction is null"},
    ]
