"""The engines as processes, for the tests and the streaming benchmark."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
import urllib.request
import uuid
from contextlib import suppress
from typing import NamedTuple

import psutil
import yaml
from confluent_kafka.admin import AdminClient, NewTopic

from icp_transforms.jobs.runners.flink_cluster import java_command
from tests.engines.isolate import FLINK_JARS, KAFKA_JARS, PRISM_FOLDER, REGISTRY_FOLDER

ICP = [sys.executable, "-m", "icp_transforms.cli"]
PATIENCE = 300  # seconds; a limit for a hung engine, not a claim about speed
# Beam's worker pool starts whichever `python` is on the PATH.
ENVIRONMENT = {**os.environ, "PATH": f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"}
# For a short run, Java's optimising compiler and its parallel collector cost more than they give.
QUICK_START = {"JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"}


def wait_for(condition, what, *processes):
    """The condition's first true value. Fails with the end of the logs if a process ends first."""
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        if time.monotonic() > deadline or not all(each.is_running() for each in processes):
            logs = "\n".join(each.log.read_text()[-4000:] for each in processes)
            raise AssertionError(f"gave up waiting for {what}\n{logs}")
        time.sleep(0.2)
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


class Process:
    def __init__(self, command, log, **variables):
        self._command, self.log, self._environment = command, log, ENVIRONMENT | variables

    def start(self):
        with self.log.open("a") as output:
            self._popen = subprocess.Popen(
                self._command, stdout=output, stderr=subprocess.STDOUT, env=self._environment
            )
        self.process = psutil.Process(self._popen.pid)
        return self

    def is_running(self):
        return self._popen.poll() is None

    def interrupt(self):
        """As Ctrl-C. Gives the exit status."""
        self._popen.send_signal(signal.SIGINT)
        return self.wait()

    def wait(self):
        return self._popen.wait(PATIENCE)

    def kill(self):
        with suppress(psutil.NoSuchProcess):
            for process in [self.process, *self.process.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        self._popen.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *error):
        self.kill()


class Server(Process):
    host = "127.0.0.1"

    def __init__(self, command, log, port, **variables):
        if [name for _, name in socket.if_nameindex() if psutil.net_if_stats()[name].isup] != [
            "lo"
        ]:
            raise RuntimeError("start the engines through tests.engines.isolate: make test-engines")
        super().__init__(command, log, **variables)
        self.port = port

    def start(self):
        super().start()
        wait_for(self._is_listening, f"port {self.port}", self)
        return self

    def _is_listening(self):
        with socket.socket() as probe:
            return probe.connect_ex((self.host, self.port)) == 0


class Cluster(Server):
    """`icp job-server`, as a user starts it."""

    def __init__(self, folder, host=None):
        port, self._rest_port = free_port(), free_port()
        command = [*ICP, "job-server", f"--jars={FLINK_JARS.parent}", f"--folder={folder}"]
        command += [f"--port={port}", f"--rest-port={self._rest_port}", "--heap=1024"]
        if host:
            self.host = host
            command.append(f"--host={host}")
        self.folder = folder
        super().__init__(command, folder / "cluster.log", port, **QUICK_START)

    def start(self):
        super().start()
        ready = wait_for(
            lambda: re.search("Ready .* -- (.*)\n", self.log.read_text()), "Flink", self
        )
        # Without the limit on retries, a fault would only show as a long wait.
        self.flags = [*ready[1].split(), "--number_of_execution_retries=0"]
        self.flags.append(f"--job_server_timeout={PATIENCE}")
        return self

    def ask(self, path, method="GET", body=None):
        request = urllib.request.Request(
            f"http://{self.host}:{self._rest_port}{path}", body, method=method
        )
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
            return json.load(answer)

    def jobs(self):
        return [job["jid"] for job in self.ask("/jobs/overview")["jobs"] if job["end-time"] < 0]

    def checkpoints(self, kind="completed"):
        return sum(self.ask(f"/jobs/{job}/checkpoints")["counts"][kind] for job in self.jobs())

    def stop_with_savepoint(self):
        (job,) = self.jobs()
        asked = self.ask(f"/jobs/{job}/stop", "POST", b"{}")["request-id"]
        path = f"/jobs/{job}/savepoints/{asked}"
        return wait_for(lambda: self.ask(path).get("operation"), "a savepoint", self)["location"]

    def cancel_jobs(self):
        for job in self.jobs():
            with suppress(urllib.error.HTTPError):  # It has just ended by itself.
                self.ask(f"/jobs/{job}", "PATCH")
        wait_for(lambda: not self.jobs(), "the jobs to end", self)


class Checkpoint(NamedTuple):
    size: int
    milliseconds: int


class Flink(Server):
    """For the benchmarks: the job server with Flink inside it, so one JVM to watch."""

    def __init__(self, folder, java_flags=("-Xmx2g", "-XX:TieredStopAtLevel=1")):
        port = free_port()
        command = [
            *java_command(FLINK_JARS, [*java_flags, f"-Djava.io.tmpdir={folder}"]),
            "org.apache.beam.runners.flink.FlinkJobServerDriver",
            *[f"--job-port={port}", "--artifact-port=0", "--expansion-port=-1"],
        ]
        super().__init__(command, folder / "flink.log", port)
        self.flags = [
            *portable_flags(port),
            "--parallelism=2",
            "--number_of_execution_retries=0",  # or a fault would only show as a long wait
            f"--job_server_timeout={PATIENCE}",
            "--state_backend=filesystem",
            f"--state_backend_storage_path=file://{folder}/checkpoints",
        ]

    def checkpoints(self):
        """Those that have finished."""
        pattern = r"Completed checkpoint \d+ for job \w+ \((\d+) bytes, checkpointDuration=(\d+)"
        found = re.findall(pattern, self.log.read_text())
        return [Checkpoint(int(size), int(milliseconds)) for size, milliseconds in found]


class Prism(Server):
    def __init__(self, folder):
        port = free_port()
        command = [PRISM_FOLDER / "prism", f"--job_port={port}", "--serve_http=false"]
        super().__init__(command, folder / "prism.log", port)
        self.flags = portable_flags(port)


def portable_flags(port):
    return [
        "--runner=PortableRunner",
        f"--job_endpoint=localhost:{port}",
        "--environment_type=LOOPBACK",
    ]


class WorkerPool(Server):
    """Starts each Python worker as a process of its own, so that one can be killed."""

    def __init__(self, folder):
        port = free_port()
        main = "apache_beam.runners.worker.worker_pool_main"
        command = [sys.executable, "-m", main, f"--service_port={port}"]
        super().__init__(command, folder / "workers.log", port)
        self.flags = [
            "--environment_type=EXTERNAL",
            f"--environment_config=localhost:{port}",
            "--sdk_worker_parallelism=2",
        ]

    def workers(self):
        return [each for each in self.process.children() if each.status() != psutil.STATUS_ZOMBIE]


class Kafka(Server):
    """One broker in KRaft mode."""

    def __init__(self, folder, **variables):
        port, controller = free_port(), free_port()
        self.servers = f"127.0.0.1:{port}"
        settings = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@127.0.0.1:{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"PLAINTEXT://{self.servers},CONTROLLER://127.0.0.1:{controller}",
            "log.dirs": folder / "data",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "log.retention.check.interval.ms": 10_000,
        }
        path = folder / "server.properties"
        path.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
        java = ["java", "-Xms512m", "-Xmx512m", "-cp", f"{KAFKA_JARS}/*"]
        storage = ["kafka.tools.StorageTool", "format", "-t", "icp-transforms-test-A", "-c", path]
        subprocess.run([*java, *storage], check=True, capture_output=True)
        super().__init__([*java, "kafka.Kafka", path], folder / "kafka.log", port, **variables)

    def admin(self):
        return AdminClient({"bootstrap.servers": self.servers, "log_level": 0})

    def new_topic(self, partitions=4, **settings):
        name, admin = uuid.uuid4().hex, self.admin()
        admin.create_topics([NewTopic(name, partitions, config=settings)])[name].result(PATIENCE)
        wait_for(lambda: admin.list_topics(name).topics[name].partitions, "the topic", self)
        return name

    def address(self, topic):
        return f"kafka://{self.servers}/{topic}"


class SchemaRegistry(Server):
    """Apicurio Registry, in memory, at its Confluent-compatible API."""

    def __init__(self, folder):
        port, (jar,) = free_port(), REGISTRY_FOLDER.glob("*-runner.jar")
        self.url = f"http://127.0.0.1:{port}/apis/ccompat/v6"
        java = ["java", "-Xmx256m"]
        address = ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
        super().__init__(
            [*java, *address, "-jar", jar], folder / "registry.log", port, **QUICK_START
        )


def stream_job(folder, stream, flags, **variables):
    """`icp run` on a config with this `stream` section."""
    config = folder / "job.yaml"
    config.write_text(yaml.safe_dump({"version": 1, "stream": stream, "beam": list(flags)}))
    return Process([*ICP, "run", config], folder / "job.log", **variables)
