"""A Flink cluster of one machine with Beam's job server in front, from jars that Maven fetches."""

import hashlib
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
from icp_transforms.jobs.runners.host import Host
from icp_transforms.jobs.runners.image import IMAGE_BEAM
from icp_transforms.options.stream import LOOPBACK, JobServerOptions

_POM = Path(__file__).parents[1] / "assets" / "flink_pom.xml"
_PATCH_BEAM = _POM.with_name("PatchBeam.java")
# Flink's serializers reach into these packages, which Java 17 closes.
_OPENED = ("lang", "util", "util.concurrent", "util.concurrent.atomic", "nio", "io", "net", "time")
_DATED_LOG = [
    f"-Dorg.slf4j.simpleLogger.{setting}"
    for setting in ("showDateTime=true", "dateTimeFormat=yyyy-MM-dd HH:mm:ss")
]
_STOP_SECONDS = 20
_POLL_SECONDS = 0.2
# Flink's own start script works these out, and the task manager needs every one.
_MEMORY_MEGABYTES = {
    "task.off-heap.size": 0,
    "framework.heap.size": 128,
    "framework.off-heap.size": 128,
    "network.min": 128,
    "network.max": 128,
    "managed.size": 128,
    "jvm-overhead.min": 256,
    "jvm-overhead.max": 256,
    "jvm-metaspace.size": 256,
}


def fetch_flink(cache: Path) -> Path:
    """The folder below `cache` with the jars for the installed Beam. They are fetched once."""
    beam = version("apache-beam")
    jars = cache / f"flink-{beam}"
    if not jars.is_dir():
        print(f"Fetching Flink into {jars}, about 170 MB", file=sys.stderr)
        draft = cache.absolute() / f".{uuid.uuid4().hex}"
        settings = [f"-Dbeam.version={beam}", f"-DoutputDirectory={draft}"]
        maven = [_tool("mvn", "Maven"), "-q", "-B", "-f", str(_POM), *settings]
        if subprocess.run([*maven, "dependency:copy-dependencies"]).returncode:
            shutil.rmtree(draft, ignore_errors=True)
            message = f"Maven could not fetch Flink's jars for Beam {beam}. Its message is above."
            if beam != IMAGE_BEAM:
                message += f" If it finds none for that version, install apache-beam=={IMAGE_BEAM}."
            raise IcpError(message)
        draft.rename(jars)
    return jars


def java_command(jars: Path, flags: Sequence[str]) -> list[str]:
    """All of the command but the class to start. Beam's servers in it listen on loopback."""
    opened = [f"--add-opens=java.base/java.{name}=ALL-UNNAMED" for name in _OPENED]
    java = _tool("java", "JDK 17")
    return [java, *flags, *opened, "-cp", f"{_patched_classes(java, jars)}:{jars}/*"]


def _patched_classes(java: str, jars: Path) -> Path:
    """The jar that `PatchBeam.java` writes. It is made once for each version of that file."""
    name = hashlib.sha256(_PATCH_BEAM.read_bytes()).hexdigest()[:12]
    jar = jars / "patched" / f"{name}.jar"
    if jar.exists():
        return jar
    modules = subprocess.run([java, "--list-modules"], capture_output=True, text=True).stdout
    if "jdk.compiler" not in modules:
        raise IcpError(
            f"The first start needs a JDK, and {java} has no compiler. Install JDK 17, such as "
            "Debian's default-jdk-headless."
        )
    jar.parent.mkdir(exist_ok=True)
    draft = jar.with_name(f".{uuid.uuid4().hex}")
    if subprocess.run([java, "-cp", f"{jars}/*", _PATCH_BEAM, draft]).returncode:
        draft.unlink(missing_ok=True)
        raise IcpError("Beam's classes could not be patched: Java's own message is above")
    return draft.replace(jar)


def _tool(command: str, name: str) -> str:
    found = shutil.which(command)
    if found is None:
        raise IcpError(f"Flink needs {name}, and `{command}` is not on the PATH")
    return found


class FlinkCluster:
    """A job manager, a task manager and a job server, from the jars of `fetch_flink`."""

    def __init__(self, jars: Path, options: JobServerOptions, host: Host) -> None:
        self._jars = jars.absolute()
        self._options = options
        self._host = host
        self.folder = Path(options.folder).absolute()
        self._processes: dict[str, subprocess.Popen[bytes]] = {}

    def beam_flags(self) -> list[str]:
        return [
            "--runner=PortableRunner",
            f"--job_endpoint={self._host.name}:{self._options.port}",
            f"--flink_master={self._host.name}:{self._options.rest_port}",
            "--environment_type=LOOPBACK",
            f"--parallelism={self._options.slots}",
        ]

    @contextmanager
    def running(self) -> Iterator[None]:
        """Enters once jobs are taken, and ends the processes on leaving."""
        ports = self._options.port, self._options.rest_port
        for port in ports:
            if self._is_listening(port):
                raise IcpError(f"port {port} is in use")
        (self.folder / "tmp").mkdir(parents=True, exist_ok=True)
        settings = "".join(f"{key}: {value}\n" for key, value in self._settings().items())
        (self.folder / "flink-conf.yaml").write_text(settings)
        with ExitStack() as stack:
            self._processes = {
                name: stack.enter_context(_started(command, self._log(name)))
                for name, command in self._commands().items()
            }
            while not all(map(self._is_listening, ports)):
                self.check()
                time.sleep(_POLL_SECONDS)
            yield

    def check(self) -> None:
        """Raises IcpError if one of the three processes has ended."""
        for name, process in self._processes.items():
            if process.poll() is not None:
                raise IcpError(f"Flink's {name} has ended: see {self._log(name)}")

    def _is_listening(self, port: int) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((self._host.name, port)) == 0

    def _log(self, name: str) -> Path:
        return self.folder / f"{name}.log"

    def _commands(self) -> dict[str, list[str]]:
        properties = [
            *_DATED_LOG,
            f"-Djava.io.tmpdir={self.folder / 'tmp'}",
            f"-Dicp.host.address={self._host.address}",
            f"-Dicp.host.name={self._host.name}",
        ]

        def java(*flags: str) -> list[str]:
            return java_command(self._jars, [*flags, *properties])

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
                f"--flink-master={self._host.name}:{self._options.rest_port}",
                f"--job-port={self._options.port}",
                "--artifact-port=0",
                "--expansion-port=-1",
            ],
        }

    def _settings(self) -> dict[str, object]:
        # Only the two managers use these, so they stay on loopback whatever the host is.
        hosts = ["jobmanager.rpc.address", "jobmanager.bind-host"]
        hosts += ["taskmanager.host", "taskmanager.bind-host"]
        megabytes = {"task.heap.size": self._options.heap, **_MEMORY_MEGABYTES}
        return {
            **dict.fromkeys(hosts, LOOPBACK),
            **{f"taskmanager.memory.{name}": f"{size}m" for name, size in megabytes.items()},
            "taskmanager.cpu.cores": self._options.slots,
            "taskmanager.numberOfTaskSlots": self._options.slots,
            "jobmanager.rpc.port": _free_port(),
            "classloader.resolve-order": "parent-first",  # so that jobs share the warm classes
            "taskmanager.network.sort-shuffle.min-buffers": 16,  # A batch fit has many shuffles.
            "rest.address": self._host.name,
            "rest.bind-address": self._host.address,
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


def _free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as server:
        return server.getsockname()[1]
