"""A program that uses only the public interface of the first release.

`store FOLDER` writes data, calibrators, reports and a config. `use FOLDER` prints all that it can
learn from them, as JSON. Two versions that keep the promises print the same.

`night FOLDER NUMBER` needs a release that adapts. It scores one night's events with a state file.
"""

import contextlib
import io
import itertools
import json
import re
import subprocess
import sys
import warnings
from pathlib import Path
from urllib.request import urlopen

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import icp_transforms as icp
from icp_transforms.cli.main import main

FITS = {
    "step": "",
    "smooth": "--center smooth --alpha 0.2 --seed 3 --fit-fraction 0.4",
    "grouped": "--group-by store --min-level-size 20 --max-bytes 20000",
}
WEEK = 7 * 72  # events
CONFIG = """version: 1
fit: {input: FOLDER/calibration.csv, output: run.icp, group_by: store, alpha: 2e-1}
score:
  {calibrator: run.icp, input: [FOLDER/events.csv], output: run.csv, alpha: [0.2, 0.1],
   clip: [0, null], prefix: icp_, read: {delimiter: ","}}
monitor: {calibrator: run.icp, input: run.csv, output: run.jsonl, window: 2d, prefix: icp_}
beam: [--runner, FnApiRunner]
"""


def command(line):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(line.split()) == 0, line
    return printed.getvalue()


def rows(size, seed, drift):
    rng = np.random.default_rng(seed)
    predictions = rng.uniform(0, 10, size).round(3)
    labels = predictions * 1.2 + rng.normal(size=size) + drift * (np.arange(size) > size / 2)
    return pa.table(
        {
            "id": np.arange(size),
            "timestamp": 1_700_000_000 + np.arange(size) * 1200,
            "store": rng.choice(["north", "south", "7"], size),
            "prediction": predictions,
            "label": np.abs(labels).round(3),  # A `clip` at 0 must rule out no label.
        }
    )


def store(folder):
    pyarrow.csv.write_csv(rows(1500, 0, 0), folder / "calibration.csv")
    pyarrow.csv.write_csv(rows(1500, 1, 2), folder / "events.csv")
    pq.write_table(rows(1500, 1, 2), folder / "events.parquet")
    (folder / "config.yaml").write_text(CONFIG.replace("FOLDER", str(folder)))
    for name, flags in FITS.items():
        command(f"fit --input {folder}/calibration.csv --output {folder}/{name}.icp {flags}")
    for name, output in (("step", "reports.jsonl"), ("grouped", "grouped.parquet")):
        files = f"--calibrator {folder}/{name}.icp --input {folder}/events.csv"
        command(f"monitor {files} --window 1d --output {folder}/{output}")


def in_memory(calibrator, events):
    few = events.slice(0, 40)
    groups = {"groups": few["store"]} if calibrator.group_by else {}
    found = {"id": calibrator.id, "levels": calibrator.describe(method="ticp").to_pylist()}
    sides = ("symmetric", "equal_tailed", "lower", "upper")
    for method, side in itertools.product(("sicp", "ticp", "marginal"), sides):
        options = {"method": method, "side": side, "mean_range": method == "ticp"}
        scored = calibrator.predict(few["prediction"], alpha=[0.3, 0.01], **options, **groups)
        p_values = calibrator.p_values(few["prediction"], few["label"], method=method, **groups)
        found[f"{method} {side}"] = {
            "rows": scored.to_arrow().to_pylist(),
            "flags": [scored.infinite.tolist(), scored.fallback.tolist()],
            "p_values": p_values.tolist(),
        }
    return found


def monitored(name, calibrator, events):
    # The first releases expected too little coverage of a smooth fit's clipped intervals.
    clip = None if name == "smooth" else (0, None)
    options = {"false_alarm_rate": 0.05, "method": "ticp", "alpha": 0.2, "clip": clip}
    monitor = icp.CoverageMonitor(calibrator, window="4d", period="2d", **options)
    monitor.update(events)
    monitor.update([{"timestamp": "soon", "prediction": 1.0, "store": "north"}])
    return [monitor.reports(), monitor.change_points(), monitor.rejected]


def counters(path, events):
    pipeline = beam.Pipeline("FnApiRunner")
    elements = [*events.slice(0, 200).to_pylist(), {"prediction": None}]
    scored = pipeline | beam.Create(elements) | icp.PredictIntervals(path)
    scored | icp.MonitorCoverage(path, window="1d")
    scored | icp.FitCalibrator()
    found = pipeline.run().metrics().query()["counters"]
    totals = {}
    for each in found:
        if each.key.metric.namespace == "icp" and each.result:
            totals[each.key.metric.name] = totals.get(each.key.metric.name, 0) + each.result
    return totals


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def from_files(folder):
    found = {}
    for name, flags in FITS.items():
        command(f"fit --input {folder}/calibration.csv --output {name}.icp {flags}")
        found[f"fit {name}"] = icp.Calibrator.load(f"{name}.icp").id
    files = f"--calibrator {folder}/grouped.icp --input {folder}/events.parquet"
    command(f"score {files} --output scored.parquet --method ticp --clip 0 12 --mean-range")
    command(f"run {folder}/config.yaml")
    found["score"] = pq.read_table("scored.parquet").to_pylist()
    found["run"] = pyarrow.csv.read_csv("run.csv").to_pylist()
    found["inspect"] = json_lines(command(f"inspect {folder}/smooth.icp --json --side lower"))
    return found


def served(reports):
    """The metrics that `icp serve` gives for stored reports, once its other routes answer."""
    line = [sys.executable, "-m", "icp_transforms.cli", "serve", "--port", "0", "--input", reports]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = re.search(r"http://127\.0\.0\.1:\d+/", server.stdout.readline())[0]
            assert b"<html" in urlopen(url).read()
            assert json.load(urlopen(f"{url}data.json"))["groups"]
            samples = urlopen(f"{url}metrics").read().decode().splitlines()
        finally:
            server.kill()
    pairs = (sample.rsplit(" ", 1) for sample in samples if sample.startswith("icp_"))
    # The names of an incident's metrics are promised. When one stands is the detector's to judge.
    return {name: None if "_incident" in name else float(value) for name, value in pairs}


def use(folder):
    events = pq.read_table(folder / "events.parquet")
    calibrators = {name: icp.Calibrator.load(folder / f"{name}.icp") for name in FITS}
    exact = {name: in_memory(each, events) for name, each in calibrators.items()}
    sums = {name: monitored(name, each, events) for name, each in calibrators.items()}
    exact["files"] = from_files(folder)
    exact["counters"] = counters(str(folder / "step.icp"), events)
    sums["run"] = json_lines(Path("run.jsonl").read_text())
    sums["evaluate"] = icp.evaluate(events["prediction"], events["label"], repeats=2).to_pylist()
    for name in ("reports.jsonl", "grouped.parquet"):
        command(f"report --input {folder}/{name} --output page.html")
        sums[name] = served(folder / name)
    return {"exact": exact, "sums": sums}


def night(folder, number):
    """The bounds of a week's events, whose labels are 4 too high and come with the next night."""
    week = int(number)
    events = rows(3 * WEEK, 2, 0)
    labels = pa.table({"id": events["id"], "label": np.add(events["label"], 4)})
    pq.write_table(events.drop_columns("label").slice(week * WEEK, WEEK), "tonight.parquet")
    flags = f"--adapt 1d --state {folder}/state.icp"
    if week > 0:
        pq.write_table(labels.slice((week - 1) * WEEK, WEEK), "labels.parquet")
        flags += " --labels labels.parquet"
    files = f"--calibrator {folder}/grouped.icp --input tonight.parquet --output adapted.parquet"
    command(f"score {files} {flags}")
    return pq.read_table("adapted.parquet").drop_columns("timestamp").to_pydict()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    action = {"store": store, "use": use, "night": night}[sys.argv[1]]
    print(json.dumps(action(Path(sys.argv[2]), *sys.argv[3:])))
