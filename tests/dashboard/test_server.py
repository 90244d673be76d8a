import json
import sqlite3
import threading
import time
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

import pytest
from prometheus_client.parser import text_string_to_metric_families

from icp_transforms.dashboard.server import DashboardServer
from icp_transforms.errors import IcpError
from icp_transforms.io import storage
from icp_transforms.options.dashboard import ServeJob
from tests.dashboard.sample_reports import (
    MARKUP,
    START,
    at_hour,
    reports,
    serving,
    without_labels,
    write_lines,
)


def get(url, **headers):
    with build_opener(ProxyHandler({})).open(Request(url, headers=headers), timeout=30) as response:
        return response.read().decode(), response.headers


def scrape(server):
    families = text_string_to_metric_families(get(server.url + "metrics")[0])
    return {
        (sample.name, *sorted(sample.labels.values())): sample.value
        for family in families
        for sample in family.samples
    }


def test_metrics_follow_a_growing_folder(tmp_path):
    with serving(tmp_path, max_groups=1) as server:
        assert server.server_address[0] == "127.0.0.1"
        assert scrape(server) == {("icp_unreadable_reports",): 0}
        write_lines(tmp_path / "a.jsonl", reports(hours=[0, 1]))
        assert scrape(server)["icp_alert", "bias", "south"] == 0
        write_lines(tmp_path / "b.jsonl", [*reports(hours=[2, 3]), "stray"])
        samples = scrape(server)
    assert samples["icp_alert", "bias", "south"] == 1
    assert samples["icp_alert", "bias", "north"] == 0
    assert samples["icp_coverage_ratio", MARKUP] == reports(MARKUP)[-1]["coverage"]
    assert samples["icp_unreadable_reports",] == 1


def test_one_passing_window_clears_the_alert_but_not_the_incident(tmp_path):
    passing = at_hour(reports("north")[0], 4) | {"group": "south"}
    write_lines(tmp_path / "a.jsonl", [*reports(), passing])
    with serving(tmp_path) as server:
        samples = scrape(server)
    assert (samples["icp_alert", "bias", "south"], samples["icp_incident", "bias", "south"]) == (
        0,
        1,
    )
    assert samples["icp_incident_start_timestamp_seconds", "bias", "south"] == START + 2 * 3600
    assert samples["icp_incident", "bias", "north"] == 0
    assert ("icp_incident_start_timestamp_seconds", "bias", "north") not in samples


def test_adaptation_watched_columns_and_probabilities_have_gauges(tmp_path):
    more = {
        "adaptation": {"share": 1.0, "shift": 2.5, "width_ratio": 1.5},
        "probability": {"observed": 0.3, "predicted": 0.2, "brier": 0.1},
        "features": [{"column": "temp", "direction": "up", "p_value": 0.001, "alert": True}],
    }
    write_lines(tmp_path / "a.jsonl", [reports("north")[0] | more])
    with serving(tmp_path) as server:
        samples = scrape(server)
    gauges = ["icp_adaptive_shift", "icp_adaptive_width_ratio", "icp_brier_score"]
    assert [samples[gauge, "north"] for gauge in gauges] == [2.5, 1.5, 0.1]
    assert samples["icp_feature_alert", "north", "temp"] == 1


def test_a_full_temporary_disk_fails_every_later_scrape(tmp_path, monkeypatch):
    def small(*args, **options):
        database = connect(*args, **options)
        database.execute("PRAGMA max_page_count = 9")
        return database

    connect = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", small)
    with serving(tmp_path) as server:
        write_lines(tmp_path / "a.jsonl", reports())
        for _ in range(2):
            with pytest.raises(HTTPError, match="500") as failure:
                scrape(server)
            assert b"TMPDIR" in failure.value.read()


def test_a_slow_listing_is_not_waited_for(tmp_path, monkeypatch):
    write_lines(tmp_path / "a.jsonl", reports("north"))
    listed, match = threading.Event(), storage.match
    with serving(tmp_path, patience_seconds=0.01) as server:
        monkeypatch.setattr(storage, "match", lambda path: listed.wait(60) and match(path))
        write_lines(tmp_path / "b.jsonl", reports("south"))
        before = scrape(server)
        listed.set()
        get(server.url + "data.json")  # this does wait
        after = scrape(server)
    assert ("icp_window_events", "north") in before
    assert ("icp_window_events", "south") in after.keys() - before.keys()


def test_the_age_of_the_last_event_grows_while_no_file_changes(tmp_path):
    write_lines(tmp_path / "_stream.json", [{"version": 1, "last_event_at": time.time() - 700}])
    with serving(tmp_path) as server:
        first, second = (scrape(server)["icp_last_event_age_seconds",] for _ in range(2))
        (tmp_path / "_stream.json").write_text("{")
        assert scrape(server) == {("icp_unreadable_reports",): 0}
    assert 700 < first < second < 800


def test_any_group_can_be_asked_for(tmp_path):
    write_lines(tmp_path / "a.jsonl", reports())
    with serving(tmp_path, max_groups=1, max_windows=3) as server:
        data = json.loads(get(f"{server.url}data.json?{urlencode({'group': MARKUP})}")[0])
    assert len(data["overview"]) == 3
    ((name, windows),) = [(group["name"], group["windows"]) for group in data["groups"]]
    assert name == MARKUP
    assert [w["coverage"] for w in windows] == [r["coverage"] for r in reports(MARKUP)[1:]]


def test_unknown_coverage_has_no_sample(tmp_path):
    write_lines(tmp_path / "a.jsonl", map(without_labels, reports("north")))
    with serving(tmp_path) as server:
        samples = scrape(server)
    assert samples["icp_window_events", "north"] == 600
    assert ("icp_coverage_ratio", "north") not in samples
    assert ("icp_alert", "north", "undercoverage") not in samples


def test_data_is_sent_again_only_when_it_has_changed(tmp_path):
    with serving(tmp_path, max_groups=1) as server:
        cached = {"If-None-Match": get(server.url + "data.json")[1]["ETag"]}
        with pytest.raises(HTTPError, match="304"):
            get(server.url + "data.json", **cached)
        write_lines(tmp_path / "a.jsonl", reports())
        data = json.loads(get(server.url + "data.json", **cached)[0])
    assert (data["group_count"], [group["name"] for group in data["groups"]]) == (3, ["south"])


def test_files_and_other_host_names_are_not_served(tmp_path):
    write_lines(tmp_path / "a.jsonl", reports())
    with serving(tmp_path) as server:
        with pytest.raises(HTTPError, match="404"):
            get(server.url + "a.jsonl")
        with pytest.raises(HTTPError, match="403"):
            get(server.url, Host="other.invalid")
        assert "Coverage by level" in get(server.url, Host="localhost:1")[0]


def test_a_taken_port_is_a_clear_error(tmp_path):
    with serving(tmp_path) as server, pytest.raises(IcpError, match="another `port`"):
        DashboardServer(ServeJob(input=str(tmp_path), port=server.server_port))


def test_the_evidence_rolling_coverage_and_errors_have_gauges(tmp_path):
    short = [at_hour(reports("north")[0] | {"coverage": 0.8}, hour) for hour in range(4, 9)]
    write_lines(tmp_path / "a.jsonl", [*reports(), *short])
    with serving(tmp_path) as server:
        samples = scrape(server)
    coverages = [report["coverage"] for report in [*reports("north"), *short]]
    assert samples["icp_rolling_coverage_ratio", "north"] == pytest.approx(sum(coverages) / 9)
    assert samples["icp_rolling_target_ratio", "north"] == pytest.approx(0.9)
    assert samples["icp_rolling_band_coverage_ratio", "3", "south"] < 0.7
    assert 0.1 < samples["icp_evidence_ratio", "north", "undercoverage"] < 0.9
    assert samples["icp_evidence_ratio", "south", "undercoverage"] == 1
    assert samples["icp_incident", "(all)", "undercoverage"] == 0
    assert samples["icp_too_few_labels", "north"] == 0
    for name in ("mae", "rmse", "raw_mae", "expected_mae", "interval_score"):
        assert samples[f"icp_{name}", "south"] == reports("south")[-1][name]
