import socket
from pathlib import Path

import pytest

from icp_transforms.cli.main import main
from icp_transforms.jobs.config import load_config

CONFIGS = Path(__file__).parents[2] / "configs"


def test_init_writes_the_sample_files_and_overwrites_none(tmp_path, capsys):
    folder = tmp_path / "new"
    assert main(["init", str(folder)]) == 0
    written = {path.name: path.read_bytes() for path in folder.iterdir()}
    assert len(written) == 4
    assert written == {name: (CONFIGS / name).read_bytes() for name in written}
    assert load_config(str(folder / "streaming.yaml")).stream.kafka == {"group.id": "icp"}

    (folder / "streaming.yaml").unlink()
    assert main(["init", str(folder)]) == 2
    assert "prometheus.yml exists already" in capsys.readouterr().err
    assert not (folder / "streaming.yaml").exists()


@pytest.fixture
def job_server(tmp_path, monkeypatch, capsys):
    """Runs `icp job-server` with shell scripts for its tools, and gives its error."""

    def run(*flags, **tools):
        for name, script in tools.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
            (tmp_path / name).chmod(0o755)
        assert main(["job-server", f"--jars={tmp_path}", f"--folder={tmp_path}/run", *flags]) == 2
        return capsys.readouterr().err

    monkeypatch.setenv("PATH", str(tmp_path))
    return run


def test_the_job_server_names_what_keeps_it_from_starting(job_server):
    fetch = 'for flag; do case $flag in -Doutput*) /bin/mkdir "${flag#*=}";; esac; done'
    assert "needs Maven" in job_server()
    assert "Maven could not fetch" in job_server(mvn="exit 1")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        ports = [f"--{name}={taken.getsockname()[1]}" for name in ("port", "rest-port")]
        assert "is in use" in job_server(*ports, mvn=fetch)
    assert "needs JDK 17" in job_server(*ports, mvn="exit 1")
    assert "needs a JDK" in job_server(*ports, java="echo java.base")
    jdk = 'case "$*" in --list-modules) echo jdk.compiler;; *PatchBeam*) {};; *) exit 1;; esac'
    assert "could not be patched" in job_server(*ports, java=jdk.format("exit 1"))
    assert "has ended: see" in job_server(*ports, java=jdk.format(': > "$4"'))
    assert "has ended: see" in job_server(*ports, java="exit 1")  # A later start needs no compiler.
