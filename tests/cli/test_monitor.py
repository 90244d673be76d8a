import json

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import csv

from icp_transforms import Calibrator
from icp_transforms.cli.main import main
from icp_transforms.io.read.reports import read_reports
from icp_transforms.io.scratch import JobScratch
from icp_transforms.jobs.batch import gather
from icp_transforms.jobs.runners.running import run_pipeline
from tests.monitoring.events import (
    changed,
    draw,
    events,
    fit,
    monitored,
    moody,
    rounded,
    scored,
    with_inputs,
)


@pytest.fixture
def calibrator(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calibrator = fit(np.random.default_rng(0), 1000)
    calibrator.save("model.icp")
    return calibrator


@pytest.fixture
def table():
    hours = np.repeat([0, 1], 200)
    predictions, labels = draw(np.random.default_rng(1), 400)
    return events(predictions, labels + 3 * hours, hours, id=np.arange(400))


def monitor(flags):
    return main(f"monitor --calibrator model.icp --window 1h {flags}".split())


def test_csv_gives_the_reports_of_the_in_memory_monitor(calibrator, table, tmp_path, capsys):
    csv.write_csv(table, "events.csv")
    with open("events.csv", "a") as file:
        file.write("2024-01-01T00:00:00Z,oops,1,400\n")
    assert monitor("--input events.csv --output out/reports.jsonl --method ticp") == 0
    expected = monitored(calibrator, table, method="ticp").reports()
    assert rounded(read_reports("out/reports.jsonl")) == rounded(expected)
    printed = capsys.readouterr().out
    assert "Alerts in 1 of them: undercoverage 1" in printed
    assert "prediction is not a number (1)" in printed
    assert not list((tmp_path / "out").glob(".*"))


def test_scored_rows_keep_their_interval_and_an_alert_can_fail_the_run(calibrator, table):
    served = scored(calibrator, table, alpha=0.3, side="upper")
    pq.write_table(served, "scored.parquet")
    assert monitor("--input scored.parquet --output reports.parquet --fail-on-alert") == 1
    assert rounded(read_reports("reports.parquet")) == rounded(
        monitored(calibrator, served).reports()
    )


def test_labels_from_another_file_count_in_their_events_window(calibrator, table, tmp_path):
    csv.write_csv(table.drop_columns("label"), "events.csv")
    labels = [table.select(["id", "label"])[::-1], pa.table({"id": [999], "label": [1.0]})]
    pq.write_table(pa.concat_tables(labels), "labels.parquet")
    assert monitor("--input events.csv --labels labels.parquet --output reports.jsonl") == 0
    assert rounded(read_reports("reports.jsonl")) == rounded(monitored(calibrator, table).reports())
    assert json.loads((tmp_path / "reports.unmatched.jsonl").read_text())["row"]["id"] == 999


def test_ids_that_repeat_each_get_their_own_label(calibrator):
    table = events(
        *draw(np.random.default_rng(1), 300), np.arange(300) // 100 * 24, id=np.arange(300) % 100
    )
    csv.write_csv(table.drop_columns("label"), "events.csv")
    csv.write_csv(table.drop_columns("prediction")[::-1], "labels.csv")
    assert monitor("--input events.csv --labels labels.csv --output reports.jsonl") == 0
    assert rounded(read_reports("reports.jsonl")) == rounded(monitored(calibrator, table).reports())


def test_rows_of_an_unknown_calibrator_fail_the_run_until_it_is_given(calibrator, table, capsys):
    older = Calibrator.fit(table["prediction"], table["label"])
    older.save("older.icp")
    pq.write_table(scored(older, table), "scored.parquet")
    assert monitor("--input scored.parquet --output r.jsonl --earlier-calibrators older.icp") == 0
    assert monitor("--input scored.parquet --output r.jsonl") == 2
    assert f"no calibrator {older.id}" in capsys.readouterr().err
    assert [report["calibrator_id"] for report in read_reports("r.jsonl")] == [older.id] * 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--output r.csv", ".jsonl or .parquet"),
        ("--output r.jsonl --label lable", "lable"),
        ("--output r.jsonl --period soon", "not a duration"),
    ],
)
def test_mistakes_are_named(calibrator, table, capsys, flags, message):
    pq.write_table(table, "events.parquet")
    assert monitor(f"--input events.parquet {flags}") == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("output", ["r.jsonl", "r.parquet"])
def test_a_baseline_file_gives_the_reports_of_the_in_memory_monitor(calibrator, output, capsys):
    rng = np.random.default_rng(2)
    known, new = with_inputs(rng, 70), changed(with_inputs(rng, 40), age=lambda x: x + 9)
    csv.write_csv(changed(known, prediction=lambda s: [None, *s[1:]]), "healthy.csv")
    pq.write_table(new, "events.parquet")
    flags = "--baseline healthy.csv --watch age town --period 30m"
    assert monitor(f"--input events.parquet --output {output} {flags}") == 0
    expected = monitored(calibrator, new, baseline=known[1:], watch=["age", "town"], period="30m")
    assert rounded(read_reports(output)) == rounded(expected.reports())
    printed = capsys.readouterr().out
    assert "feature_shift 80" in printed
    assert "Watched: age as numbers, town as categories" in printed
    assert "99 windows would do" in printed
    assert "in the baseline, prediction is null (1)" in printed
    assert "Monitored 2,400 rows" in printed


def test_a_watched_number_may_have_a_decimal_comma(calibrator):
    rng = np.random.default_rng(2)
    known, new = with_inputs(rng, 30), changed(with_inputs(rng, 1), age=lambda x: x + 9)
    for name, rows in ("healthy", known), ("events", new):
        rows.to_pandas().to_csv(f"{name}.csv", sep=";", decimal=",", index=False)
    assert monitor("--input events.csv --output r.jsonl --baseline healthy.csv --watch age") == 0
    assert read_reports("r.jsonl")[0]["messages"] == ["Inputs moved from the baseline: age (up)."]


def test_the_summary_warns_of_correlated_events_and_gives_the_remedy(calibrator, capsys):
    pq.write_table(moody(np.random.default_rng(2), 40, mood=1), "events.parquet")
    assert monitor("--input events.parquet --output r.jsonl") == 0
    printed = capsys.readouterr().out
    assert "correlated" in printed
    assert "as --baseline" in printed
    assert "2024-01-01" in printed


def test_our_own_csv_with_open_bounds_and_a_prefix_is_judged_by_them(calibrator, table, capsys):
    csv.write_csv(
        table.append_column("lower", [[0] * 400]).append_column("upper", [[1] * 400]), "events.csv"
    )
    score = "score --calibrator model.icp --input events.csv --output scored.csv"
    assert main(f"{score} --side upper --prefix icp_".split()) == 0
    assert monitor("--input scored.csv --output r.jsonl") == 0
    expected = monitored(calibrator, table, side="upper").reports()
    assert rounded(read_reports("r.jsonl")) == rounded(expected)
    assert "Judged icp_lower and icp_upper" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("columns", "flags", "note"),
    [
        ({"lower": 0, "upper": 1}, "", "Judged the input's own lower and upper"),
        ({}, "--prefix icp_", "no icp_lower and icp_upper, so its rows were scored here"),
    ],
)
def test_the_summary_says_what_was_judged(calibrator, capsys, columns, flags, note):
    row = {"timestamp": "2024-01-01T00:00:00Z", "prediction": 1} | columns
    csv.write_csv(pa.Table.from_pylist([row]), "events.csv")
    assert monitor(f"--input events.csv --output out {flags}") == 0
    printed = capsys.readouterr().out
    assert note in printed
    assert "only prediction_shift was tested" in printed
    assert read_reports("out/reports.jsonl")[0]["events"] == 1


def test_no_events_are_not_taken_for_no_alerts(calibrator, tmp_path, capsys):
    (tmp_path / "events.csv").write_text("timestamp,prediction,label\n")
    assert monitor("--input events.csv --output r.parquet --fail-on-alert") == 2
    assert "Nothing was monitored" in capsys.readouterr().err
    assert read_reports("r.parquet") == []


def test_reports_come_in_order_and_once_from_many_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(gather, "_SORTED_FILE_BYTES", 20)
    monkeypatch.setattr(gather, "_OPEN_AT_ONCE", 3)
    lines = [b"%02d\tline\n" % (number * 7 % 30) for number in range(45)]
    with JobScratch(tmp_path / "out") as scratch:
        gathered = gather.GatherSortedLines(scratch.shared, "lines")
        run_pipeline(lambda p: p | beam.Create(lines) | gathered)
        assert list(gathered.read()) == sorted(set(lines))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("rows", "status"), [(200, 0), (400, 1)])
def test_incidents_go_beside_the_reports_and_can_fail_the_run(calibrator, table, rows, status):
    pq.write_table(table[:rows], "events.parquet")
    assert monitor("--input events.parquet --output out/r.jsonl --fail-on-incident") == status
    with open("out/r.incidents.jsonl") as file:
        written = [json.loads(line) for line in file]
    assert written == monitored(calibrator, table[:rows]).incidents()
    assert len(written) == status
    assert main(["report", "--input", "out", "out/r.incidents.jsonl"]) == 0
