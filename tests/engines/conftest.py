"""Flink and Prism. Each fixture is a function that runs an `icp` command on its engine.

Beam's job server, Prism and the LOOPBACK workers bind every interface, whatever host they are
given. So they run in a network namespace whose only interface is loopback.
"""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import apache_beam as beam
import pytest

POM = Path(__file__).parent / "flink" / "pom.xml"
DOWNLOADS = Path(__file__).parents[2] / ".engines"
ICP = [sys.executable, "-m", "icp_transforms.cli"]
OPENED_PACKAGES = ["lang", "util", "util.concurrent", "util.concurrent.atomic", "nio", "io"]
TIMEOUT = 1200


def isolated(command, *unshare_flags):
    namespace = ["unshare", "--user", "--map-root-user", "--net", *unshare_flags]
    return [*namespace, "sh", "-c", 'ip link set lo up && exec "$@"', "sh", *command]


def run(command, **options):
    subprocess.run(command, check=True, timeout=TIMEOUT, **options)


@pytest.fixture(scope="session")
def namespaces():
    if not shutil.which("unshare") or subprocess.run(isolated(["true"])).returncode:
        pytest.skip("needs Linux user namespaces, unshare and ip, to keep the engines on loopback")


def wait_until_started(server, log):
    deadline = time.monotonic() + TIMEOUT
    while "JobService started" not in log.read_text():
        if server.poll() is not None or time.monotonic() > deadline:
            pytest.fail(f"the job server did not start:\n{log.read_text()}")
        time.sleep(0.2)


@pytest.fixture(scope="session")
def flink(namespaces, tmp_path_factory):
    jars = DOWNLOADS / f"flink-{beam.__version__}"
    settings = [f"-Dbeam.version={beam.__version__}", f"-DoutputDirectory={jars}"]
    run(["mvn", "-q", "-B", "-f", POM, *settings, "dependency:copy-dependencies"])
    folder = tmp_path_factory.mktemp("flink")
    log = folder / "job-server.log"
    java = [
        *["java", "-Xmx2g", "-XX:TieredStopAtLevel=1", f"-Djava.io.tmpdir={folder}"],
        *[f"--add-opens=java.base/java.{name}=ALL-UNNAMED" for name in OPENED_PACKAGES],
        *["-cp", f"{jars}/*", "org.apache.beam.runners.flink.FlinkJobServerDriver"],
        *["--job-port=8099", "--expansion-port=-1"],
    ]
    flags = [
        "--runner=PortableRunner",
        "--job_endpoint=localhost:8099",
        "--environment_type=LOOPBACK",
        "--parallelism=2",
        "--job_server_timeout=300",
    ]
    with log.open("w") as output:
        server = subprocess.Popen(isolated(java), stdout=output, stderr=subprocess.STDOUT)
    beside = ["nsenter", f"--target={server.pid}", "--user", "--net", "--preserve-credentials"]
    try:
        wait_until_started(server, log)
        yield lambda arguments: run([*beside, *ICP, *arguments, "--", *flags])
    finally:
        server.kill()
        server.wait()


@pytest.fixture(scope="session")
def prism(namespaces):
    folder = DOWNLOADS / f"prism-{beam.__version__}"
    package = f"github.com/apache/beam/sdks/v2/go/cmd/prism@v{beam.__version__}"
    if not (folder / "prism").exists():
        run(["go", "install", package], env={**os.environ, "GOBIN": str(folder)})
    flags = [
        "--runner=PrismRunner",
        f"--prism_location={folder / 'prism'}",
        "--environment_type=LOOPBACK",
        "--job_server_timeout=300",
    ]
    # In a process namespace too, so that Prism ends with the command even after a timeout.
    return lambda arguments: run(
        isolated([*ICP, *arguments, "--", *flags], "--pid", "--kill-child")
    )
