"""The shipped rules and Grafana queries against a real Prometheus that scrapes the server."""

import json
import shutil
import socket
import subprocess
import time
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from tests.dashboard.sample_reports import MARKUP, SHOPS, at_hour, reports, serving, write_lines
from tests.dashboard.test_server import get

pytestmark = pytest.mark.system
CONFIGS = Path(__file__).parents[2] / "configs"


class Prometheus:
    def __init__(self, folder, target_port):
        program = shutil.which("prometheus")
        assert program, "these tests need Prometheus on the PATH"
        config = yaml.safe_load((CONFIGS / "prometheus.yml").read_text())
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        config["rule_files"] = [str(CONFIGS / name) for name in config["rule_files"]]
        config["scrape_configs"][0]["static_configs"] = [{"targets": [f"127.0.0.1:{target_port}"]}]
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.address = f"127.0.0.1:{free.getsockname()[1]}"
        flags = [f"--web.listen-address={self.address}", "--storage.tsdb.path=data"]
        self.process = subprocess.Popen(
            [program, "--config.file=prometheus.yml", *flags], cwd=folder
        )

    def query(self, expression):
        body, _ = get(f"http://{self.address}/api/v1/query?{urlencode({'query': expression})}")
        return json.loads(body)["data"]["result"]

    def expect_alerts(self, expected):
        deadline, active = time.monotonic() + 90, None
        while active != expected and time.monotonic() < deadline:
            time.sleep(0.3)
            try:
                series = [result["metric"] for result in self.query("ALERTS")]
            except OSError:  # still starting
                continue
            active = {(labels["alertname"], labels.get("group")) for labels in series}
        assert active == expected


def test_every_rule_is_raised_by_its_cause_and_every_panel_has_data(tmp_path):
    folder = tmp_path / "reports"
    stale = {("IcpReportsStale", shop) for shop in SHOPS}  # the sample is from 2025
    drift = ["IcpUndercoverage", "IcpLevelUndercoverage", "IcpBias", "IcpPredictionShift"]
    with serving(folder) as server:
        prometheus = Prometheus(tmp_path, server.server_port)
        try:
            prometheus.expect_alerts({("IcpNoReports", None)})
            write_lines(folder / "a.jsonl", reports(hours=[0, 1]))
            prometheus.expect_alerts(stale)
            write_lines(folder / "b.jsonl", [*reports(hours=[2, 3]), "stray"])
            raised = stale | {(name, "south") for name in drift} | {("IcpReportsUnreadable", None)}
            prometheus.expect_alerts(raised)

            lone = {"alerts": ["bias"], "messages": [""], "p_values": {"bias": 1e-4}}
            passing = at_hour(reports("north")[0], 4)
            moved = {"column": "temp", "direction": "up", "p_value": 1e-9, "alert": True}
            everything = {
                "group": MARKUP,
                "target_coverage": 0.9,
                "alerts": ["feature_shift"],
                "p_values": {"feature_shift": 1e-9},
                "features": [moved],
                "adaptation": {"share": 1.0, "shift": 2.5, "width_ratio": 1.5},
                "probability": {"observed": 0.3, "predicted": 0.2, "brier": 0.1}
                | dict.fromkeys(["expected_ones", "expected_brier", "coverage_of_ones"], 0.9),
            }
            later = [passing | lone, passing | {"group": "south"}, passing | lone | everything]
            write_lines(folder / "c.jsonl", later)
            write_lines(folder / "_stream.json", [{"last_event_at": time.time() - 700}])
            raised |= {
                ("IcpLoneAlert", "north"),
                ("IcpFeatureShift", MARKUP),
                ("IcpStreamSilent", None),
            }
            prometheus.expect_alerts(raised)

            panels = json.loads((CONFIGS / "grafana_dashboard.json").read_text())["panels"]
            for query in [target["expr"] for panel in panels for target in panel["targets"]]:
                assert prometheus.query(query.replace("$group", ".*")), query
            (coverage,) = prometheus.query('icp_coverage_ratio{group="south"}')
            assert float(coverage["value"][1]) == passing["coverage"]

            few = passing | {"group": "new", "labelled": 5}
            write_lines(folder / "f.jsonl", [few])
            raised |= {("IcpTooFewLabels", "new"), ("IcpReportsStale", "new")}

            ranks = {"mean": 0.5, "error": 0.03, "clustering": 3.0}
            alike = passing | {"correlation": {"labels": ranks, "predictions": ranks}}
            write_lines(folder / "e.jsonl", [at_hour(alike, hour) for hour in range(5, 35)])
            raised.add(("IcpCorrelatedEvents", None))

            now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
            fresh = passing | lone | {"window_end": now, "labelled": 0}
            write_lines(folder / "d.jsonl", [fresh])
            prometheus.expect_alerts(
                raised ^ {("IcpReportsStale", "north"), ("IcpLabelsStale", "north")}
            )
            server.shutdown()
            server.server_close()
            prometheus.expect_alerts({("IcpServerDown", None), ("IcpNoReports", None)})
        finally:
            prometheus.process.kill()
            prometheus.process.wait()
