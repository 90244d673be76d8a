import json
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import pytest
from prometheus_client.parser import text_string_to_metric_families

from icp_transforms.dashboard.server import DashboardServer
from icp_transforms.errors import IcpError
from icp_transforms.options.dashboard import ServeJob
from tests.dashboard.sample_reports import MARKUP, reports, serving, without_labels, write_lines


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
        assert "Rolling coverage" in get(server.url, Host="localhost:1")[0]


def test_a_taken_port_is_a_clear_error(tmp_path):
    with serving(tmp_path) as server, pytest.raises(IcpError, match="another `port`"):
        DashboardServer(ServeJob(input=str(tmp_path), port=server.server_port))
