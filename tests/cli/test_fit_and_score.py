import io
import json
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from icp_transforms import Calibrator
from icp_transforms.cli.main import main

RNG = np.random.default_rng(0)
PREDICTIONS = RNG.normal(size=1000)
LABELS = PREDICTIONS + RNG.normal(size=1000)
CALIBRATOR = Calibrator.fit(PREDICTIONS, LABELS)
SCORE = "score --calibrator model.icp --input new.csv"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pa.table({"prediction": PREDICTIONS, "label": LABELS, "store": ["a", "b"] * 500})
    pa.csv.write_csv(table, "labelled.csv")
    CALIBRATOR.save("model.icp")
    return tmp_path


def icp(command):
    return main(command.split())


def json_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_fit_gives_the_in_memory_calibrator(capsys):
    assert icp("fit --input labelled.csv --output fitted.icp") == 0
    assert Calibrator.load("fitted.icp") == CALIBRATOR
    assert "1,000 rows" in capsys.readouterr().out


def test_the_calibrator_remembers_its_groups(folder):
    assert icp("fit --input labelled.csv --output model.icp --group-by store --alpha 0.2") == 0
    (folder / "new.csv").write_text("Store,Prediction\na,0\nb,0\nc,0\n")
    assert icp(f"{SCORE} --output out.jsonl --unseen-group pooled") == 0
    rows = json_lines(folder / "out.jsonl")
    assert [row["guarantee"] for row in rows] == ["level", "level", "pooled"]
    assert list(rows[0])[:2] == ["Store", "Prediction"]


def test_score_keeps_order_and_writes_rejected_rows_beside(folder, capsys):
    (folder / "new.csv").write_text("id,prediction\n007,1.5\n008,oops\n009,-1\n")
    assert icp(f"{SCORE} --output out.jsonl") == 0
    rows = json_lines(folder / "out.jsonl")
    assert [row["id"] for row in rows] == ["007", "009"]
    assert [row["upper"] for row in rows] == CALIBRATOR.predict([1.5, -1]).upper.tolist()
    [rejected] = json_lines(folder / "out.rejected.jsonl")
    assert (rejected["row"]["id"], rejected["reason"]) == ("008", "prediction is not a number")
    assert "Rejected 1 " in capsys.readouterr().out


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("prediction\n1\nx\ny\n", "is not a number"),
        ("predicton\n1\n", "predicton"),
        ("prediction,level\n1,gold\n", "--prefix"),
    ],
)
def test_a_failed_score_leaves_the_earlier_output(folder, capsys, content, message):
    (folder / "new.csv").write_text(content)
    (folder / "out.csv").write_text("good")
    before = sorted(folder.iterdir())
    assert icp(f"{SCORE} --output out.csv") == 2
    assert message in capsys.readouterr().err
    assert (folder / "out.csv").read_text() == "good"
    assert sorted(folder.iterdir()) == before


@pytest.mark.parametrize("rows", ["", "1,\n2,\n", "1,1\n2,\n3,\n"])
def test_a_failed_fit_leaves_the_earlier_calibrator(folder, rows):
    (folder / "bad.csv").write_text("prediction,label\n" + rows)
    assert icp("fit --input bad.csv --output model.icp") == 2
    assert Calibrator.load("model.icp") == CALIBRATOR


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--output labelled.csv", "is an input"),
        ("--output x --alpha 2", "alpha must be"),
        ("--output x -- --template_location t", "template cannot wait"),
    ],
)
def test_bad_flags_are_explained(capsys, flags, message):
    assert icp(f"fit --input labelled.csv {flags}") == 2
    assert message in capsys.readouterr().err


def test_empty_input_gives_empty_output(folder):
    (folder / "new.csv").write_text("id,prediction\n")
    assert icp(f"{SCORE} --output out.parquet") == 0
    assert pq.read_table("out.parquet").num_rows == 0


def test_inspect_shows_every_level(capsys):
    levels = CALIBRATOR.describe()
    assert icp("inspect model.icp") == 0
    title, _, *lines = capsys.readouterr().out.splitlines()
    assert CALIBRATOR.id in title
    assert len(lines) == levels.num_rows
    assert icp("inspect --calibrator model.icp --json") == 0
    shown = [json.loads(line)["upper"] for line in capsys.readouterr().out.splitlines()]
    assert shown == levels["upper"].to_pylist()


def test_an_error_in_a_worker_is_one_line(folder):
    (folder / "bad.csv").write_text("prediction,label\n1,\n")
    command = [sys.executable, "-m", "icp_transforms.cli", "fit", "--input=bad.csv", "--output=x"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 2
    [line] = result.stderr.splitlines()
    assert line.startswith("icp fit: error:")
    assert "label is null" in line


@pytest.mark.parametrize("method", ["sicp", "ticp"])
def test_the_protein_data_is_covered(shared_data, method):
    labelled, new = (
        str(shared_data / f"scored/bio_{name}.csv") for name in ("calibration", "test")
    )
    assert main(["fit", "--input", labelled, "--output", "bio.icp"]) == 0
    score = f"score --calibrator bio.icp --output out.parquet --method {method} --input"
    assert main([*score.split(), new]) == 0
    scored = pq.read_table("out.parquet")
    lower, upper, label = (
        scored[c].cast("float64").to_numpy() for c in ("lower", "upper", "label")
    )
    assert np.mean((lower <= label) & (label <= upper)) == pytest.approx(0.9, abs=0.02)
    assert np.mean(upper - lower) == pytest.approx(1.6, abs=0.1)


def test_a_terminal_without_a_groups_letters_gets_escapes(tmp_path, monkeypatch):
    Calibrator.fit(range(99), range(99), groups=["é"] * 99, group_by="city").save(tmp_path / "m")
    monkeypatch.setattr("sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["inspect", str(tmp_path / "m")]) == 0
    terminal.seek(0)
    assert r"\xe9" in terminal.read()


def test_inspect_escapes_a_name_that_could_command_the_terminal(tmp_path, capsys):
    groups = ["a\nb", "\x1b[2Jc"] * 200
    Calibrator.fit(range(400), range(400), groups=groups).save(tmp_path / "m")
    assert main(["inspect", str(tmp_path / "m")]) == 0
    assert main(["inspect", str(tmp_path / "m"), "--group=d"]) == 2
    for printed in capsys.readouterr():
        assert "\x1b" not in printed
        assert "'a\\nb'" in printed
