"""Peak memory of `icp monitor --labels` on the local runner, with a label for every event.

python -m benchmarks.join_memory [--rows 5000000]
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile

import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tests.monitoring.events import draw, events, fit

ROWS_A_FILE = 1_000_000
HOURS = 720


def write_files(folder: str, rows: int) -> None:
    rng = np.random.default_rng(0)
    fit(rng, 100_000).save(f"{folder}/model.icp")
    os.mkdir(f"{folder}/events")
    os.mkdir(f"{folder}/labels")
    for start in range(0, rows, ROWS_A_FILE):
        numbers = np.arange(start, min(start + ROWS_A_FILE, rows))
        ids = pc.cast(10**15 + numbers * 7919, "string")
        whole = events(*draw(rng, len(numbers)), numbers / rows * HOURS, id=ids)
        labels = whole.select(["id", "timestamp", "label"]).take(rng.permutation(len(numbers)))
        pq.write_table(whole.drop_columns("label"), f"{folder}/events/{start}.parquet")
        pq.write_table(labels, f"{folder}/labels/{start}.parquet")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        # In a process of its own, since a child's peak starts from its parent's.
        writer = multiprocessing.Process(target=write_files, args=(folder, rows))
        writer.start()
        writer.join()
        command = [sys.executable, "-m", "icp_transforms.cli", "monitor", "--window", "1d"]
        command += ["--calibrator", "model.icp", "--input", "events", "--labels", "labels"]
        command += ["--output", "reports.jsonl"]
        process = subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True)
        summary = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    assert "Unmatched labels: 0," in summary
    seconds = usage.ru_utime + usage.ru_stime
    print(f"{rows:,} rows: {usage.ru_maxrss / 1024:.0f} MB, {seconds:.0f} s of CPU")


if __name__ == "__main__":
    main()
