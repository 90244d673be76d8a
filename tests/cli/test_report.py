import signal
import subprocess
import sys

import pytest

from icp_transforms.cli.main import main
from tests.dashboard.sample_reports import reports, write_lines
from tests.dashboard.test_server import get


@pytest.fixture(autouse=True)
def report_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_lines(tmp_path / "r.jsonl", reports())


def test_report_writes_the_page_and_sums_it_up(tmp_path, capsys):
    assert main(["report", "--input", "r.jsonl"]) == 0
    assert "Windows: 12. Still in alert at the end: 1 of 3 groups." in capsys.readouterr().out
    assert reports("south")[-1]["window_end"] in (tmp_path / "report.html").read_text("utf-8")


def test_report_takes_a_pipe_and_an_empty_folder(tmp_path, capsys):
    (tmp_path / "empty").mkdir()
    with subprocess.Popen(["cat", "r.jsonl"], stdout=subprocess.PIPE) as cat:
        assert main(["report", "--input", f"/dev/fd/{cat.stdout.fileno()}", "empty"]) == 0
    assert "Windows: 12." in capsys.readouterr().out


def test_report_says_when_groups_are_left_out(tmp_path, capsys):
    assert main(["report", "--input", "r.jsonl", "--max-groups", "2", "--fail-on-incident"]) == 1
    printed = capsys.readouterr().out
    assert "Windows: 12." in printed
    assert "Incidents in 1 of 3 groups.\nThe worst 2 groups have charts." in printed
    assert (tmp_path / "report.html").read_text("utf-8").count('<script class="packed"') == 2


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--input", "missing.jsonl"], "missing.jsonl"),
        (["--input", "r.jsonl", "missing.jsonl"], "missing.jsonl"),
        (["--input", "empty.jsonl"], "no reports in empty.jsonl"),
        (["--input", "scored.jsonl"], "scored.jsonl:1: not a report"),
        (["--input", "r.jsonl", "--output", "r.jsonl"], "must end in .html"),
        (["--input", "r.jsonl", "--max-groups", "0"], "--max-groups"),
        (["--input", "r.jsonl", "--max-windows", "0"], "--max-windows"),
    ],
)
def test_a_failed_report_keeps_the_earlier_page(tmp_path, capsys, flags, cause):
    write_lines(tmp_path / "scored.jsonl", [{"prediction": 1}])
    write_lines(tmp_path / "empty.jsonl", [])
    (tmp_path / "report.html").write_text("earlier")
    assert main(["report", *flags]) == 2
    assert cause in capsys.readouterr().err
    assert (tmp_path / "report.html").read_text() == "earlier"


@pytest.mark.parametrize(
    ("command", "module"), [("report", "plotly.offline"), ("serve", "prometheus_client")]
)
def test_a_missing_extra_is_named(monkeypatch, capsys, command, module):
    monkeypatch.setitem(sys.modules, module, None)
    assert main([command, "--input", "r.jsonl"]) == 2
    assert '".[dashboard]"' in capsys.readouterr().err


def test_serve_answers_at_the_address_it_prints_until_interrupted():
    command = [sys.executable, "-m", "icp_transforms.cli", "serve", "--input", ".", "--port", "0"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        text=True,
        # A test run in the background inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as server:
        try:
            url = server.stdout.readline().split()[-1]
            assert 'icp_window_events{group="north"} 600' in get(url + "metrics")[0]
            server.send_signal(signal.SIGINT)
            assert server.wait(timeout=30) == 0
        finally:
            server.kill()
