"""On the local runner, `icp fit` keeps its rows on disk between its passes."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.runners.portability.fn_api_runner import execution

from icp_transforms import Calibrator
from icp_transforms.cli.main import main

ROWS = 520_000  # three buckets of series, and three ranges
BYTES_A_ROW = 16  # a prediction and a label


@pytest.fixture
def held_by_the_runner(monkeypatch):
    """The sizes of all that the runner shuffles, or keeps for a later stage."""
    sizes = []
    for buffer in (execution.ListBuffer, execution.GroupingBuffer):

        def append(self, data, original=buffer.append):
            sizes.append(len(data))
            original(self, data)

        monkeypatch.setattr(buffer, "append", append)
    return sizes


@pytest.mark.filterwarnings("ignore::icp_transforms.HarmfulFitWarning")
def test_the_runner_holds_no_copy_of_the_rows(tmp_path, monkeypatch, held_by_the_runner):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    items = rng.integers(0, 1000, ROWS)
    predictions, labels = (1 + items) * rng.normal(10, 1, (2, ROWS))
    horizons = rng.choice(3, ROWS, p=[0.5, 0.3, 0.2])  # one large group, and two small ones
    columns = {"prediction": predictions, "label": labels, "item": items, "h": horizons}
    pq.write_table(pa.table(columns), "rows.parquet")

    options = "--series item --group-by h --center model --max-bytes 400000"
    assert main(f"fit --input rows.parquet --output model.icp {options}".split()) == 0

    assert 0 < sum(held_by_the_runner) < ROWS * BYTES_A_ROW
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model.icp", "rows.parquet"]
    in_memory = Calibrator.fit(
        predictions,
        labels,
        series=items,
        series_columns="item",
        groups=horizons,
        group_by="h",
        center="model",
        max_bytes=400_000,
    )
    assert (tmp_path / "model.icp").read_bytes() == in_memory.to_bytes()
