import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import csv

from icp_transforms import Calibrator
from icp_transforms.cli.main import main
from icp_transforms.monitoring.report_files import read_reports
from tests.monitoring.events import draw, events, fit, monitored, rounded, scored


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
