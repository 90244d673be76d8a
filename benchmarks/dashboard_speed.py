"""`icp report`'s memory as the windows grow, and `icp serve`'s scrapes over many files."""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import orjson

from icp_transforms import Calibrator, CoverageMonitor

# The peak that getrusage gives a child starts at its parent's, so Linux is asked directly.
MEASURED = """import time; from icp_transforms.cli.main import main; assert main() == 0
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0], time.process_time())"""
START = datetime(2025, 1, 1, tzinfo=UTC)
GROUPS = 200
KINDS = 251  # real reports, which are dealt out to the groups and hours


def real_reports() -> list[dict]:
    rng = np.random.default_rng(0)
    known, predictions = rng.normal(size=2000), rng.normal(size=200 * KINDS)
    monitor = CoverageMonitor(Calibrator.fit(known, known + rng.normal(size=2000)), window="1h")
    labels = predictions + rng.normal(size=len(predictions))
    times = START.timestamp() + 3600 * (np.arange(len(predictions)) % KINDS)
    monitor.update({"prediction": predictions, "label": labels, "timestamp": times})
    return monitor.reports()


def line(kinds: list[dict], group: int, hour: int, **changes: object) -> bytes:
    start, end = (START + timedelta(hours=hour + step) for step in (0, 1))
    place = {"group": f"store {group}", "window_start": start, "window_end": end}
    return orjson.dumps(kinds[(7 * group + hour) % KINDS] | place | changes) + b"\n"


def report_memory(folder: Path, kinds: list[dict], windows: int) -> None:
    reports, page = folder / "reports.jsonl", folder / "report.html"
    with reports.open("wb") as file:
        file.writelines(line(kinds, g, hour) for hour in range(windows) for g in range(GROUPS))
    command = [sys.executable, "-c", MEASURED, "report", "--input", reports, "--output", page]
    kilobytes, seconds = map(float, subprocess.check_output(command).split()[-2:])
    print(
        f"icp report, {GROUPS} groups of {windows:,} windows "
        f"({reports.stat().st_size / 1e6:,.0f} MB): {kilobytes / 1e3:.0f} MB at most, "
        f"{seconds:.0f} CPU s, a page of {page.stat().st_size / 1e6:.0f} MB"
    )


def scrapes(folder: Path, kinds: list[dict], groups: int, files: int, repeats: int) -> None:
    def write(group: int, hour: int, **changes: object) -> None:
        (folder / f"{hour}-{group}.jsonl").write_bytes(line(kinds, group, hour, **changes))

    def revise(turn: int) -> str:
        write(0, hours - 1, events=turn, revision=turn)
        return f'icp_window_events{{group="store 0"}} {turn}.0'

    def add_windows(turn: int) -> str:
        for group in range(groups):
            write(group, hours + turn, events=turn)
        return f'icp_window_events{{group="store {groups - 1}"}} {turn}.0'

    hours = files // groups
    for number in range(files):
        write(*divmod(number, hours))
    started = time.perf_counter()
    command = [
        sys.executable,
        "-m",
        "icp_transforms.cli",
        "serve",
        "--input",
        folder,
        "--port",
        "0",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = server.stdout.readline().split()[-1] + "metrics"
            seconds = time.perf_counter() - started
            print(f"icp serve, {files:,} files in {groups} groups: ready in {seconds:.0f} s")
            cases = {
                "nothing new": lambda _: "icp_window_events",
                "one file revised": revise,
                "a new window in every group": add_windows,
            }
            for name, change in cases.items():
                answered, shown = zip(*timed_scrapes(url, change, repeats), strict=True)
                print(
                    f"  {name:28} answered in {statistics.median(answered):.2f} s "
                    f"(at most {max(answered):.2f}); "
                    f"up to date after {statistics.median(shown):.2f} s"
                )
        finally:
            server.kill()


def timed_scrapes(
    url: str, change: Callable[[int], str], repeats: int
) -> Iterator[tuple[float, float]]:
    """After each change, the seconds to the first answer, and to the first that shows it."""
    for turn in range(1, repeats + 1):
        expected, text, times = change(turn), "", []
        started = time.perf_counter()
        while expected not in text:
            with build_opener(ProxyHandler({})).open(url) as response:
                text = response.read().decode()
            times.append(time.perf_counter() - started)
        yield times[0], times[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--windows", type=int, nargs="*", default=[100, 1000], help="for report")
    parser.add_argument("--groups", type=int, nargs="*", default=[GROUPS], help="for serve")
    parser.add_argument("--files", type=int, default=50_000)
    parser.add_argument("--repeats", type=int, default=5)
    args, kinds = parser.parse_args(), real_reports()
    for windows in args.windows:
        with tempfile.TemporaryDirectory() as folder:
            report_memory(Path(folder), kinds, windows)
    for groups in args.groups:
        with tempfile.TemporaryDirectory() as folder:
            scrapes(Path(folder), kinds, groups, args.files, args.repeats)


if __name__ == "__main__":
    main()
