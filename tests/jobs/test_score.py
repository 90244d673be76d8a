import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest

from icp_transforms import Calibrator
from icp_transforms.cli.main import main
from tests.monitoring.events import draw

PREDICTIONS, LABELS = draw(np.random.default_rng(0), 2000)
COLUMNS = {"spread": 1 + PREDICTIONS, "low": PREDICTIONS - 1, "high": PREDICTIONS + 2}


@pytest.mark.parametrize("flags", ["--scale spread", "--band low high"])
def test_the_fits_columns_are_found_in_another_spelling(tmp_path, monkeypatch, capsys, flags):
    monkeypatch.chdir(tmp_path)
    pl.DataFrame({"prediction": PREDICTIONS, "label": LABELS, **COLUMNS}).write_csv("fit.csv")
    assert main(f"fit --input fit.csv --output model.icp {flags}".split()) == 0
    rows = {"prediction": [5, 147], "Spread": [2, 3], "LOW": [4, 140], "High": [7, 150]}
    pl.DataFrame(rows).write_csv("in.csv")
    line = "score --calibrator model.icp --input in.csv --output out.parquet --mark-out-of-range"
    assert main(line.split()) == 0
    hints = {"scale": [2, 3]} if "scale" in flags else {"band": ([4, 140], [7, 150])}
    expected = Calibrator.load("model.icp").predict([5, 147], mark_out_of_range=True, **hints)
    scored = pq.read_table("out.parquet")
    assert scored.column_names[:4] == list(rows)
    assert scored.drop_columns(list(rows)).to_pylist() == expected.to_arrow().to_pylist()
    summary = capsys.readouterr().out
    assert "Read 1 file: 2 rows" in summary
    assert "1 of 2 predictions lay outside the calibration range" in summary


@pytest.mark.parametrize("flags", ["", "--adapt 1d"])
def test_marking_is_advised_only_where_it_is_allowed(tmp_path, monkeypatch, capsys, flags):
    monkeypatch.chdir(tmp_path)
    Calibrator.fit(PREDICTIONS, LABELS).save("model.icp")
    rows = {"prediction": [147.0] * 50, "label": 147.0, "timestamp": "2025-01-01"}
    pl.DataFrame(rows).write_csv("in.csv")
    assert main(f"score --calibrator model.icp --input in.csv --output o.csv {flags}".split()) == 0
    summary = capsys.readouterr().out
    assert "Fit again on rows like them" in summary
    assert ("--mark-out-of-range" in summary) == (not flags)


def test_quantiles_and_a_threshold_column_reach_the_output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (calibrator := Calibrator.fit(PREDICTIONS, LABELS)).save("model.icp")
    pl.DataFrame({"prediction": [3, 5], "Stock": [-50, 50]}).write_ndjson("in.jsonl")
    line = "score --calibrator model.icp --input in.jsonl --output out.jsonl --threshold stock"
    assert main([*line.split(), "--quantiles", "0.5"]) == 0
    scored = pl.read_ndjson("out.jsonl")
    medians = calibrator.predict([3, 5], quantiles=[0.5]).to_arrow()["quantile_50"]
    assert scored["quantile_50"].to_list() == medians.to_pylist()
    assert scored["exceedance"].to_list() == pytest.approx([1, 0], abs=0.05)
