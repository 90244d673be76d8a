"""Reports from the real monitor: three shops over four hours, one of which goes wrong."""

import json
import threading
from contextlib import contextmanager
from functools import cache

import numpy as np

from icp_transforms import Calibrator, CoverageMonitor
from icp_transforms.dashboard.server import DashboardServer
from icp_transforms.options.dashboard import ServeJob
from icp_transforms.values.times import iso_time

MARKUP = '</script><b id="markup">"R&D"\\ $data</b>'
SHOPS = [MARKUP, "north", "south"]
START = 1_735_689_600  # 2025-01-01T00:00:00Z


@cache
def _reports():
    rng = np.random.default_rng(0)
    s = rng.uniform(size=9000)
    y = s + rng.normal(scale=0.1, size=9000)
    calibrator = Calibrator.fit(s, y, groups=SHOPS * 3000, group_by="shop")
    monitor = CoverageMonitor(calibrator, window="1h", false_alarm_rate=0.001)
    for hour in range(4):
        for shop in SHOPS:
            broken = shop == "south" and hour >= 2
            s = rng.uniform(0.3 if broken else 0, 1, size=600)
            y = s + rng.normal(0.2 if broken else 0, 0.1, size=600)
            times = [START + 3600 * hour] * 600
            monitor.update({"prediction": s, "label": y, "shop": [shop] * 600, "timestamp": times})
    return json.dumps(monitor.reports())


def reports(group=None, hours=range(4)):
    """Fresh copies, oldest first. "south" raises all four alerts in hours 2 and 3."""
    return [
        report
        for report in json.loads(_reports())
        if group in (None, report["group"]) and int(report["window_start"][11:13]) in hours
    ]


def at_hour(report, hour, hours=1):
    start, end = (iso_time((START + 3600 * each) * 10**6) for each in (hour, hour + hours))
    return report | {"window_start": start, "window_end": end}


def without_labels(report):
    p_values = dict.fromkeys(report["p_values"]) | {"prediction_shift": 0.5}
    unknown = dict.fromkeys(["coverage", "expected_low", "expected_high", "bias"]) | {"labelled": 0}
    levels = [level | unknown | {"alert": False} for level in report["levels"]]
    quiet = {"p_values": p_values, "alerts": [], "messages": [], "levels": levels}
    return report | unknown | quiet


def write_lines(path, records):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return str(path)


@contextmanager
def serving(folder, patience_seconds=60, **options):
    job = ServeJob(input=str(folder), port=0, **options)
    with DashboardServer(job, 0.1, patience_seconds) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.02,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
