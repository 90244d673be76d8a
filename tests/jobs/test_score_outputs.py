"""What `icp score` writes, as pandas, Polars, DuckDB and this package itself read it back."""

import json
from datetime import datetime
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from icp_transforms.cli.main import main
from tests.monitoring.events import START, draw, fit

CALIBRATOR = fit(np.random.default_rng(0))
PREDICTIONS, LABELS = draw(np.random.default_rng(1), 200)
READERS = {
    "out.csv": (pd.read_csv, pl.read_csv, "out.csv"),
    "out.jsonl": (lambda path: pd.read_json(path, lines=True), pl.read_ndjson, "out.jsonl"),
    "out.parquet": (pd.read_parquet, pl.read_parquet, "out.parquet"),
    "out": (pd.read_parquet, lambda path: pl.read_parquet(f"{path}/*.parquet"), "out/*.parquet"),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CALIBRATOR.save("model.icp")


def score(source, target, *flags):
    assert (
        main(["score", "--calibrator=model.icp", "--input", source, "--output", target, *flags])
        == 0
    )


def lines_of(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


@pytest.mark.parametrize("target", READERS)
def test_other_tools_can_compare_a_csvs_label_with_its_bounds(target):
    labels = [None, *LABELS[1:]]
    pl.DataFrame({"prediction": PREDICTIONS, "label": labels}).write_csv("in.csv")
    score("in.csv", target)
    intervals = CALIBRATOR.predict(PREDICTIONS)
    covered = ((intervals.lower <= LABELS) & (intervals.upper >= LABELS))[1:].sum()
    with_pandas, with_polars, pattern = READERS[target]
    frame = with_pandas(target)
    assert frame["label"].between(frame["lower"], frame["upper"]).sum() == covered
    assert len(with_polars(target).filter(pl.col("label").is_between("lower", "upper"))) == covered
    query = f"select count(*) from '{pattern}' where label between lower and upper"
    assert duckdb.sql(query).fetchall() == [(covered,)]


@pytest.mark.parametrize("side", ["upper", "symmetric"])
def test_every_output_gives_the_monitor_the_same_reports(side):
    times = pa.array(START + 60 * np.arange(200), pa.timestamp("s", "UTC"))
    pq.write_table(pa.table({"timestamp": times, "prediction": PREDICTIONS, "label": LABELS}), "in")
    reports = []
    for target in READERS:
        score("in", target, "--side", side)
        flags = ["--input", target, "--window=1h", "--output=r.jsonl", "--side", side]
        assert main(["monitor", "--calibrator=model.icp", *flags]) == 0
        reports.append(lines_of("r.jsonl"))
    assert sum(report["labelled"] for report in reports[0]) == 200
    assert all(each == reports[0] for each in reports)


def test_text_stays_text_unless_types_are_asked_for_and_nothing_is_lost():
    Path("in.csv").write_text("code,units,price,prediction,Label\n007,3,2.5,1,2\n12,,4.25,2,NA\n")
    score("in.csv", "plain.jsonl")
    score("in.csv", "typed.jsonl", "--infer-types")
    plain, typed = (
        [list(row.values())[:5] for row in lines_of(f"{name}.jsonl")] for name in ("plain", "typed")
    )
    assert plain == [["007", "3", "2.5", 1, 2], ["12", "", "4.25", 2, None]]
    assert typed == [["007", 3, 2.5, 1, 2], ["12", None, 4.25, 2, None]]


def test_a_label_that_is_no_number_is_not_lost_and_csv_keeps_its_spelling():
    Path("in.csv").write_text("prediction,outcome\n1,2.50\n2,pending\n")
    score("in.csv", "out.parquet", "--label=outcome")
    assert pq.read_table("out.parquet")["outcome"].to_pylist() == ["2.50", "pending"]
    Path("in.csv").write_text("prediction,outcome\n1,2.50\n")
    score("in.csv", "out.parquet", "--label=outcome")
    assert pq.read_table("out.parquet")["outcome"].to_pylist() == [2.5]
    score("in.csv", "out.csv", "--label=outcome")
    assert "2.50" in Path("out.csv").read_text()


@pytest.mark.parametrize("target", ["out.parquet", "out"])
@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(10, 13, name="row"),
        pd.Index([7, 3, 5]),
        pd.DatetimeIndex(["2024-01-01", "2024-01-02", "2024-07-01"], tz="Europe/Oslo", name="day"),
        pd.MultiIndex.from_arrays([["a", "a", "b"], [1, 2, 1]], names=["store", "till"]),
    ],
    ids=["range", "unnamed", "times", "two"],
)
def test_pandas_gets_its_index_and_types_back(target, index):
    columns = {
        "prediction": pd.array([1, 2, 3], "Int64"),
        "units": pd.array([2**60 + 1, None, 3], "Int64"),
        "sold": pd.array([True, None, False], "boolean"),
        "size": pd.Categorical(["S", "L", "S"], ["S", "L"], ordered=True),
        "note": pd.array(["x", None, "z"], "string"),
        "month": pd.period_range("2024-01", periods=3, freq="M"),
    }
    (frame := pd.DataFrame(columns, index)).to_parquet("in.parquet")
    score("in.parquet", target)
    scored = pd.read_parquet(target)
    pd.testing.assert_frame_equal(scored[frame.columns], frame)
    assert scored["upper"].tolist() == CALIBRATOR.predict([1, 2, 3]).upper.tolist()


@pytest.mark.parametrize("target", ["out.csv", "out.jsonl"])
def test_a_period_is_written_as_text_that_names_its_start(target):
    pd.DataFrame({"prediction": [1], "month": [pd.Period("2024-05")]}).to_parquet("in.parquet")
    score("in.parquet", target)
    assert pd.Timestamp(READERS[target][0](target)["month"][0]) == datetime(2024, 5, 1)


def test_adaptive_intervals_are_spliced_as_they_are_written_in_full():
    rows = {"timestamp": START + 3600 * np.arange(200), "prediction": PREDICTIONS, "label": LABELS}
    pl.DataFrame(rows | {"note": ["x"] * 200}).write_ndjson("in.jsonl")
    for target in ("out.jsonl", "out.parquet"):
        score("in.jsonl", target, "--adapt=1d")
    spliced, parsed = pl.read_ndjson("out.jsonl"), pl.read_parquet("out.parquet")
    assert spliced.columns == parsed.columns
    assert spliced["upper"].to_list() == parsed["upper"].to_list()


def test_pandas_reads_the_added_names_beside_numbered_columns():
    pd.DataFrame([[1.5, 2]]).to_parquet("in.parquet")
    score("in.parquet", "out.parquet", "--prediction=0")
    assert list(pd.read_parquet("out.parquet"))[:3] == ["0", "1", "calibrated"]


def test_pandas_is_not_told_to_undo_a_change_of_type():
    for name, units in (("a", pd.array([1], "Int64")), ("b", [2.5])):
        frame = pd.DataFrame({"prediction": pd.array(["1.5"], "string"), "units": units})
        frame.to_parquet(f"in-{name}.parquet")
    score("in-*.parquet", "out.parquet")
    scored = pd.read_parquet("out.parquet")
    assert scored[["prediction", "units"]].to_numpy().tolist() == [[1.5, 1], [1.5, 2.5]]


@pytest.mark.parametrize("target", READERS)
def test_sparks_times_pass_through(target):
    times = [datetime(9999, 12, 31), datetime(1, 1, 1), datetime(2024, 5, 1, 1, 2, 3, 456789)]
    table = pa.table({"prediction": [1, 2, 3], "until": times})
    pq.write_table(table, "in.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    score("in.parquet", target)
    found = duckdb.sql(f"select until::timestamp from '{READERS[target][2]}'").fetchall()
    assert found == [(time,) for time in times]


def test_json_lines_keep_their_bytes_and_rejected_ones_their_fields():
    kept = [
        '{"id": 12345678901234567890, "prediction": 1.50, "é": {"a": [1e2]}}',
        '{"prediction":2}',
    ]
    Path("in.jsonl").write_text("\r\n".join([kept[0], '{"prediction": null, "id": 3}', kept[1]]))
    score("in.jsonl", "out.jsonl", "--side=upper")
    added = CALIBRATOR.predict([1.5, 2], side="upper").to_arrow().to_pylist()
    for line, own, more in zip(
        Path("out.jsonl").read_text().splitlines(), kept, added, strict=True
    ):
        assert line.startswith(own[:-1])
        assert json.loads(line) == json.loads(own) | more | {"lower": None}
    (rejected,) = lines_of("out.rejected.jsonl")
    assert rejected == {"reason": "prediction is null", "row": {"prediction": None, "id": 3}}


@pytest.mark.parametrize("flags", [[], ["--", "--direct_num_workers=2"]], ids=["one", "two"])
def test_many_files_are_written_in_input_order(flags):
    for number in range(12):
        Path(f"in-{number:02}.csv").write_text(f"prediction\n{number}\n")
    score("in-*.csv", "out.parquet", *flags)
    assert pq.read_table("out.parquet")["prediction"].to_pylist() == list(range(12))
