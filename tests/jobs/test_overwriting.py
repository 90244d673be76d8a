"""An output that is named like an input, or like the state, must not destroy it."""

from pathlib import Path

import numpy as np
import pytest

from icp_transforms.cli.main import main
from tests.monitoring.events import fit
from tests.streaming.streams import hours_of_events, write_lines

MONITOR = "monitor --calibrator model.icp --input events.jsonl --window 1h"
SCORE = "score --calibrator model.icp --input events.jsonl --adapt 1h"


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"{MONITOR} --output ./events.jsonl", "is an input"),
        (f"{MONITOR} --labels other.jsonl --output other.jsonl", "is an input"),
        (f"{MONITOR} --baseline other.jsonl --output other.jsonl", "is an input"),
        (f"{MONITOR} --state out/reports.jsonl --output out", "is also the --state"),
        (f"{SCORE} --labels other.jsonl --output other.jsonl", "is an input"),
        (f"{SCORE} --state out.jsonl --output out.jsonl", "is also the --state"),
        ("evaluate --input events.jsonl --output events.jsonl", "is an input"),
        ("evaluate --input events.jsonl --adapt 1h --output events.jsonl", "is an input"),
    ],
)
def test_it_is_refused_and_the_files_stay(tmp_path, monkeypatch, capsys, command, cause):
    monkeypatch.chdir(tmp_path)
    fit(np.random.default_rng(0)).save("model.icp")
    for name in ("events.jsonl", "other.jsonl"):
        write_lines(name, hours_of_events(range(6), 40))
    before = {path: path.read_bytes() for path in Path().rglob("*.jsonl")}
    assert main(command.split()) == 2
    assert cause in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().rglob("*.jsonl")} == before
