"""A Flink cluster of one machine with Beam's job server in front, from jars that Maven fetches."""

import shutil
import socket
import subprocess
import sys
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path

from icp_transforms.errors import IcpError
from icp_transforms.options.stream import JobServerOptions

_POM = Path(__file__).with_name("assets") / "flink_pom.xml"
# Flink's serializers reach into these packages, which Java 17 closes.
_OPENED = ("lang", "util", "util.concurrent", "util.concurrent.atomic", "nio", "io", "net", "time")
_DATED_LOG = [
    f"-Dorg.slf4j.simpleLogger.{setting}"
    for setting in ("showDateTime=true", "dateTimeFormat=yyyy-MM-dd HH:mm:ss")
]
_STOP_SECONDS = 20


def fetch_flink(cache: Path) -> Path:
    """The folder below `cache` with the jars for the installed Beam. They are fetched once."""
    jars = cache / f"flink-{version('apache-beam')}"
    if not jars.is_dir():
        print(f"Fetching Flink into {jars}, about 170 MB", file=sys.stderr)
        draft = cache.absolute() / f".{uuid.uuid4().hex}"
        settings = [f"-Dbeam.version={version('apache-beam')}", f"-DoutputDirectory={draft}"]
        maven = [_tool("mvn", "Maven"), "-q", "-B", "-f", str(_POM), *settings]
        if subprocess.run([*maven, "dependency:copy-dependencies"]).returncode:
            shutil.rmtree(draft, ignore_errors=True)
            raise IcpError("Maven could not fetch Flink's jars: its own message is above")
        draft.rename(jars)
    return jars


def java_command(jars: Path, flags: Sequence[str]) -> list[str]:
    """All of the command but the class to start."""
    opened = [f"--add-opens=java.base/java.{name}=ALL-UNNAMED" for name in _OPENED]
    return [_tool("java", "Java 17"), *flags, *opened, "-cp", f"{jars}/*"]


def _tool(command: str, name: str) -> str:
    if found := shutil.which(command):
        return found
    raise IcpError(f"Flink needs {name}, and `{command}` is not on the PATH")


class FlinkCluster:
    """A job manager, a task manager and a job server, from the jars of `fetch_flink`."""

    def __init__(self, jars: Path, options: JobServerOptions) -> None:
        self._jars, self._options = jars.absolute(), options
        self.folder = Path(options.folder).absolute()
        self._processes: dict[str, subprocess.Popen[bytes]] = {}

    def beam_flags(self) -> list[str]:
        return [
            "--runner=PortableRunner",
            f"--job_endpoint=localhost:{self._options.port}",
            f"--flink_master=localhost:{self._options.rest_port}",
            "--environment_type=LOOPBACK",
            f"--parallelism={self._options.slots}",
        ]

    @contextmanager
    def running(self) -> Iterator[None]:
        """Enters once jobs are taken, and ends the processes on leaving."""
        ports = self._options.port, self._options.rest_port
        for port in ports:
            if _is_listening(port):
                raise IcpError(f"port {port} is in use")
        (self.folder / "tmp").mkdir(parents=True, exist_ok=True)
        settings = "".join(f"{key}: {value}\n" for key, value in self._settings().items())
        (self.folder / "flink-conf.yaml").write_text(settings)
        with ExitStack() as stack:
            self._processes = {
                name: stack.enter_context(_started(command, self._log(name)))
                for name, command in self._commands().items()
            }
            while not all(map(_is_listening, ports)):
                self.check()
                time.sleep(0.2)
            yield

    def check(self) -> None:
        for name, process in self._processes.items():
            if process.poll() is not None:
                raise IcpError(f"Flink's {name} has ended: see {self._log(name)}")

    def _log(self, name: str) -> Path:
        return self.folder / f"{name}.log"

    def _commands(self) -> dict[str, list[str]]:
        def java(*flags: str) -> list[str]:
            return java_command(
                self._jars, [*flags, *_DATED_LOG, f"-Djava.io.tmpdir={self.folder / 'tmp'}"]
            )

        settings = ["--configDir", str(self.folder)]
        light = "-Xmx512m", "-XX:TieredStopAtLevel=1"  # No event passes through these two.
        return {
            "job-manager": [
                *java(*light),
                "org.apache.flink.runtime.entrypoint.StandaloneSessionClusterEntrypoint",
                *settings,
            ],
            "task-manager": [
                *java(f"-Xmx{self._options.heap}m"),
                "org.apache.flink.runtime.taskexecutor.TaskManagerRunner",
                *settings,
            ],
            "job-server": [
                *java(*light),
                "org.apache.beam.runners.flink.FlinkJobServerDriver",
                f"--flink-master=localhost:{self._options.rest_port}",
                f"--job-port={self._options.port}",
                "--artifact-port=0",
                "--expansion-port=-1",
            ],
        }

    def _settings(self) -> dict[str, object]:
        hosts = ["jobmanager.rpc.address", "jobmanager.bind-host", "taskmanager.host"]
        hosts += ["taskmanager.bind-host", "rest.address", "rest.bind-address"]
        # Flink's own start script works these out, and the task manager needs every one.
        megabytes = {"task.heap.size": self._options.heap, "task.off-heap.size": 0}
        megabytes |= dict.fromkeys(["framework.heap.size", "framework.off-heap.size"], 128)
        megabytes |= dict.fromkeys(["network.min", "network.max", "managed.size"], 128)
        megabytes |= dict.fromkeys(["jvm-overhead.min", "jvm-overhead.max"], 256)
        megabytes["jvm-metaspace.size"] = 256
        return {
            **dict.fromkeys(hosts, "127.0.0.1"),
            **{f"taskmanager.memory.{name}": f"{size}m" for name, size in megabytes.items()},
            "taskmanager.cpu.cores": self._options.slots,
            "taskmanager.numberOfTaskSlots": self._options.slots,
            "jobmanager.rpc.port": _free_port(),
            "classloader.resolve-order": "parent-first",  # so that jobs share the warm classes
            "taskmanager.network.sort-shuffle.min-buffers": 16,  # A batch fit has many shuffles.
            "rest.port": self._options.rest_port,
            "state.checkpoints.dir": f"file://{self.folder / 'checkpoints'}",
            "state.savepoints.dir": f"file://{self.folder / 'savepoints'}",
        }


@contextmanager
def _started(command: Sequence[str], log: Path) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("ab") as output:
        process = subprocess.Popen(command, stdout=output, stderr=subprocess.STDOUT)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]
