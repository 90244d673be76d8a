"""A tiny run of each benchmark, to show that it works. Those of streams are in tests/engines."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SCRIPTS = [
    path.stem
    for path in sorted((ROOT / "benchmarks").glob("*.py"))
    if '__name__ == "__main__"' in path.read_text() and not path.name.startswith("stream_")
]
# A script's flags, and then lines that it must print. DATA is the folder of the public data sets,
# # stands for a finite number, and ... for any text.
TINY = {
    "adaptive_coverage": [
        "DATA --cases development --methods adaptive",
        "| tracker | # / # / # |",
        "| adaptive | # / # / # |",
    ],
    "adaptive_files": ["--case 2000 2", "| 2,000 | 2 | # s, # MB | # s, # MB |"],
    "auto_center": [
        "--seeds 1 --rare-rows 5000",
        "rare, calibrated: step #, smooth #, model #, auto #; # times",
        "Warned of harm: # of # healthy fits",
    ],
    "beside_release": [
        "--cases predict_one_row --turns 1",
        "predict_one_row: # µs here, # µs there: #x",
    ],
    "calibrator_speed": [
        "--rows 10000 --skip-sccp",
        "crepes, 20 bins # ns a row 1.0x crepes' speed",
        "smooth, band # ns a row",
    ],
    "concepts_picture": ["--output picture.svg", "Wrote picture.svg"],
    "counts": [
        "--rows 300",
        "| Poisson | auto | # points | # to # |",
        "| auto | by class | # | # |",
    ],
    "dashboard_speed": [
        "--windows 2 --groups 2 --files 4 --repeats 1",
        "icp report, 200 groups of 2 windows (# MB): # MB at most",
        "a new window in every group answered in # s",
    ],
    "grouped_fit": ["--groups 3 --repeats 1", ": # CPU seconds"],
    "incidents": [
        "--data DATA --streams taxi --deals 1 --groups 2 --days 25",
        "incidents with a baseline: of # harmful faults #% in 30 days, #% in 14; days dealt #",
        "14-day rule: of # harmful faults",
        "taxi, true order: # incidents",
        "2 groups without, residuals grown by 20%: rolling coverage #%, red on #% of days",
    ],
    "join_memory": ["--rows 2000", "# rows: # MB, # s of CPU"],
    "join_speed": [
        "--rows 2000 --repeats 1 --formats parquet",
        "parquet, wall: # s inline, # s joined: #",
        "parquet, CPU: # s inline, # s joined: #",
    ],
    "message_speed": ["--messages 20", "plain JSON: # µs a message", "Avro: # µs a message"],
    "monitor_alarms": [
        "--trials 1 --pool 5000",
        "kappa 3, no labels monitor 100.0% KS 100.0%",
        "change points: # in 200 healthy periods",
    ],
    "monitor_baseline": [
        "--data DATA --deals 1",
        "traffic, dealt, labels raised promised #% baseline #%",
        "AR(1) at 0.9 promised #% baseline #%",
        "own baseline of 99 days promised #% baseline #%",
        "bike, 2012 promised #% baseline #%",
        "kappa 1 to 2, no labels, watched promised #% baseline #%",
    ],
    "monitor_groups": [
        "--groups 2 --repeats 1 --only baseline",
        "baseline # CPU s 1.0x # MB",
    ],
    "monitor_speed": ["--rows 2000 --repeats 1", "score # s 1.00x", "monitor, scored rows # s #x"],
    "pipeline_speed": [
        "--rows 2000 --repeats 1",
        "icp score, rows.parquet to shards # s (#x)",
        "icp score, rows.jsonl to out.jsonl # s (#x)",
        "icp fit # s (#x)",
        "PredictIntervals # s (#x)",
        "icp monitor CPU # s",
        "icp score on 20,000 rows: at most # MB",
    ],
    "probabilities": [
        "DATA/raw --sets star --deals 1",
        "star: raw #, scikit-learn #, ...smooth ticp #",
    ],
    "pubsub_bundles": [
        "--events 50 --bundle 1 --rate 100",
        "1 a bundle: # µs an event without batching",
        "at 100 a second: # µs, or # of that",
    ],
    "readme_picture": ["--output picture.svg", "Wrote picture.svg"],
    "scale_and_band": [
        "DATA/raw --sets bike --deals 1",
        "bike smooth crepes interval score #, coverage #",
        "bike step band interval score #, coverage #",
    ],
    "series": [
        "--simulated 10 --scale 0",
        "counts, 2 origins: ...model # / #, auto # / #",
    ],
    "widths": [
        "DATA/scored --sets concrete --seeds 1",
        "concrete: ...our SC-CP #; step # (...smooth # (...coverage #",
    ],
}


def as_pattern(line):
    pattern = re.escape(line).replace(r"\ ", " +").replace(r"\.\.\.", ".*")
    return pattern.replace(r"\#", r"\d[\d,]*(\.\d+)?")


@pytest.mark.parametrize("name", sorted({*SCRIPTS, *TINY}))
def test_a_tiny_run_prints_its_figures(name, request, tmp_path):
    assert name in TINY, "give this benchmark a tiny run"
    flags, *lines = TINY[name]
    arguments = flags.split()
    if "DATA" in flags:
        data = str(request.getfixturevalue("shared_data"))
        arguments = [argument.replace("DATA", data) for argument in arguments]
    run = subprocess.run(
        [sys.executable, ROOT / "benchmarks" / f"{name}.py", *arguments],
        cwd=tmp_path,
        # More threads only wait for each other on so little work.
        env=os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert [line for line in lines if not re.search(as_pattern(line), run.stdout)] == [], run.stdout
    if "picture.svg" in arguments:
        assert "</svg>" in (tmp_path / "picture.svg").read_text()
