import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from icp_transforms import IcpError
from icp_transforms.cli.main import main
from icp_transforms.jobs.config import load_config, parse_config

ROOT = Path(__file__).parents[2]
VERSION_1 = ROOT / "tests" / "fixtures" / "config_v1.yaml"


def test_the_example_fits_scores_and_monitors_and_can_draw_the_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["calibration.csv", "events.csv"]):
        rows = np.random.default_rng(seed).uniform(0, 100, (2_000, 3))
        np.savetxt(name, rows, delimiter=",", header="timestamp,prediction,label", comments="")
    example = (ROOT / "configs" / "batch.yaml").read_text()
    Path("job.yaml").write_text(example + "report: {input: out/reports.jsonl, title: Tonight}")
    assert main(["run", "job.yaml"]) == 0
    assert "Tonight" in Path("report.html").read_text()
    report = json.loads(Path("out/reports.jsonl").read_text())
    assert report["events"] == 2_000
    assert report["coverage"] == pytest.approx(0.9, abs=0.04)


def test_the_nightly_page_shows_the_config_that_it_runs():
    shown = (ROOT / "docs" / "nightly.md").read_text().split("<<'EOF'\n")[1].split("EOF")[0]
    assert parse_config(shown.encode(), "page") == load_config(f"{ROOT}/configs/nightly.yaml")


def test_one_path_needs_no_list():
    config = parse_config(b"version: 1\nfit: {input: a.csv, output: a.icp, group_by: store}", "job")
    assert (list(config.fit.input), list(config.fit.group_by)) == (["a.csv"], ["store"])


def test_format_version_1_opens_whole():
    config = load_config(str(VERSION_1))
    assert (config.fit.alpha, config.score.method, config.monitor.window) == (0.1, "sicp", "30d")


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        (b"alpha: 0.1", b"alpha: 10", "alpha must be"),
        (b"method:", b"methd:", "score.methd"),
        (b"30d", b"a month", "not a duration"),
        (b"alpha: 0.1", b"alpha: 0.1\n  alpha: 0.2", "repeats the key 'alpha'"),
        (b"  alpha", b"\talpha", r"YAML: line \d+: found character"),
        (b"0.1", b"0.1 # caf\xe9 au lait", "Save the file as UTF-8"),
        (b"version: 1", b"version: 2", "version"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(right, wrong, cause):
    with pytest.raises(IcpError, match=cause):
        parse_config(VERSION_1.read_bytes().replace(right, wrong), "job.yaml")


@given(st.binary(max_size=30) | st.text("fit:[]{}-&*\n 1", max_size=30).map(str.encode))
def test_anything_else_gives_our_own_error(content):
    with pytest.raises(IcpError):
        parse_config(content, "job.yaml")
