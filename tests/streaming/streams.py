"""Made-up streams, and the outputs of a job that ran on them."""

import base64
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import patch

import numpy as np
from apache_beam.transforms import userstate

from icp_transforms.jobs.stream.launch import run_stream
from tests.monitoring.events import HOUR, START, draw, monitored, rounded


def hours_of_events(hours, per_hour=500, low=0.0):
    rng, rows = np.random.default_rng(list(hours)), []
    for hour in hours:
        for number, (prediction, label) in enumerate(zip(*draw(rng, per_hour, low), strict=True)):
            stamp = START + hour * HOUR + number * HOUR // per_hour
            row = {"id": f"{hour:03}-{number}", "timestamp": stamp}
            rows.append(row | {"prediction": float(prediction), "label": float(label)})
    return rows


def without_label(rows):
    return [{name: value for name, value in row.items() if name != "label"} for row in rows]


def labels_of(rows, delay):
    return [{"id": r["id"], "timestamp": r["timestamp"] + delay, "label": r["label"]} for r in rows]


def write_lines(path, rows):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text("".join(json.dumps(row) + "\n" for row in rows))


def inspecting_each_step_once():
    """The in-process runner searches each step for state in every bundle, for most of its time.

    Beam's own stateful steps are still searched, since their classes are made anew with each copy.
    """
    find_specs, specs_of = userstate.get_dofn_specs, {}

    def remembering(dofn):
        kind = type(dofn)
        specs = specs_of.get(kind) or find_specs(dofn)
        if not any(specs) or kind.__module__.startswith("icp_transforms."):
            specs_of[kind] = specs
        return specs

    return patch.object(userstate, "get_dofn_specs", remembering)


def run_until(job, is_done, patience=300):
    """Runs the job in this process, stops it as Ctrl-C does, and gives its summary."""
    stop, deadline = threading.Event(), time.monotonic() + patience
    with inspecting_each_step_once(), ThreadPoolExecutor() as pool:
        running = pool.submit(run_stream, job, [], stop)
        try:
            while not running.done() and not is_done():
                assert time.monotonic() < deadline, "the job did not get there"
                time.sleep(0.1)
        finally:
            stop.set()
    return running.result()


def lines_in(folder, pattern="**/*.jsonl"):
    files = sorted(folder.glob(pattern))
    return [json.loads(line) for path in files for line in path.read_bytes().splitlines()]


def reports_in(folder):
    return lines_in(folder, "*Z.jsonl")


def message_of(dead_letter):
    return base64.b64decode(dead_letter["base64"])


def assert_as_in_memory(reports, calibrators, rows):
    expected = monitored(calibrators, rows).reports()[: len(reports)]
    assert rounded([report | {"revision": 0} for report in reports]) == rounded(expected)
