"""Time `icp score`, `icp fit` and dict scoring, each beside its baseline in the same run.

python benchmarks/pipeline_speed.py [--rows 10000000] [--only score fit dicts memory]

Each pair alternates and keeps its best time. Imports are left out of every time.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import apache_beam as beam
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.isotonic import IsotonicRegression

from icp_transforms import Calibrator, PredictIntervals
from icp_transforms.jobs.fit import run_fit
from icp_transforms.jobs.runner import run_pipeline
from icp_transforms.jobs.score import run_score
from icp_transforms.options.fit import FitJob
from icp_transforms.options.score import ScoreJob

ROW_GROUP = 1_000_000
DICT_ROWS = 1_000_000


def labelled(rows: int, seed: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    predictions = rng.normal(size=rows)
    return {"prediction": predictions, "label": predictions + rng.normal(size=rows)}


def write_rows(path: Path, rows: int) -> None:
    schema = pa.schema({"id": pa.int64(), "prediction": pa.float64(), "label": pa.float64()})
    with pq.ParquetWriter(path, schema) as writer:
        for start in range(0, rows, ROW_GROUP):
            ids = np.arange(start, min(rows, start + ROW_GROUP))
            writer.write_table(pa.table({"id": ids, **labelled(len(ids), seed=start + 1)}))


def compare(
    name: str, ours: Callable[[], object], baseline: Callable[[], object], repeats: int
) -> None:
    times = np.empty((repeats, 2, 2))
    for repeat in range(repeats):
        for side, work in enumerate((ours, baseline)):
            start = np.array([time.perf_counter(), time.process_time()])
            work()
            times[repeat, side] = np.array([time.perf_counter(), time.process_time()]) - start
    for clock, (mine, theirs) in zip(("wall", "CPU"), times.min(axis=0).T, strict=True):
        print(f"{name}, {clock}: {mine:.2f} s beside {theirs:.2f} s, {mine / theirs:.2f}x its time")


def plain_arrow_loop(source: Path, target: Path, calibrator: Calibrator) -> None:
    """The least a user could write: four added columns, no checks, pyarrow's defaults."""
    levels = calibrator.describe()
    edges = levels["to"].to_numpy()[:-1]
    lookups = {"calibrated": "value", "lower": "lower", "upper": "upper"}
    writer = None
    for batch in pq.ParquetFile(source).iter_batches(batch_size=ROW_GROUP):
        level = np.searchsorted(edges, batch["prediction"].to_numpy(), "right")
        for name, column in lookups.items():
            batch = batch.append_column(name, pa.array(levels[column].to_numpy()[level]))
        batch = batch.append_column("level", pa.array(level))
        writer = writer or pq.ParquetWriter(target, batch.schema)
        writer.write_batch(batch)
    if writer:
        writer.close()


def run_on_dicts(transform: beam.PTransform, predictions: list[float]) -> None:
    def events(_: bytes) -> Iterator[dict]:
        return ({"id": i, "prediction": s, "label": s} for i, s in enumerate(predictions))

    run_pipeline(lambda pipeline: pipeline | beam.Impulse() | beam.FlatMap(events) | transform)


def peak_megabytes(*arguments: object) -> float:
    """The highest resident memory of one `icp` process, sampled every 10 ms."""
    command = [sys.executable, "-m", "icp_transforms.cli", *map(str, arguments)]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    peak = 0
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.01)
    if process.returncode:
        raise SystemExit(f"{command} failed")
    return peak / 1e6


def main() -> None:
    parts = ["score", "fit", "dicts", "memory"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows, model, out = folder / "rows.parquet", folder / "model.icp", folder / "out.parquet"
        write_rows(rows, args.rows)
        calibrator = Calibrator.fit(*labelled(1_000_000, seed=0).values())
        calibrator.save(model)
        if "score" in args.only:
            job = ScoreJob(calibrator=str(model), input=[str(rows)], output=str(out))
            compare(
                f"icp score on {args.rows:,} rows beside a pyarrow loop",
                lambda: run_score(job),
                lambda: plain_arrow_loop(rows, folder / "plain.parquet", calibrator),
                args.repeats,
            )
        if "fit" in args.only:
            table = pq.read_table(rows)
            predictions, labels = table["prediction"].to_numpy(), table["label"].to_numpy()
            compare(
                f"icp fit on {args.rows:,} rows beside IsotonicRegression",
                lambda: run_fit(FitJob(input=[str(rows)], output=str(folder / "fitted.icp"))),
                lambda: IsotonicRegression().fit(predictions, labels),
                args.repeats,
            )
        if "dicts" in args.only:
            values = labelled(DICT_ROWS, seed=1)["prediction"].tolist()
            compare(
                f"PredictIntervals on {DICT_ROWS:,} dicts beside a copying Map",
                lambda: run_on_dicts(PredictIntervals(calibrator), values),
                lambda: run_on_dicts(beam.Map(lambda row: dict(row)), values),
                args.repeats,
            )
        if "memory" in args.only:
            for count in (args.rows, 10 * args.rows):
                write_rows(rows, count)
                peak = peak_megabytes(
                    "score", "--calibrator", model, "--input", rows, "--output", out
                )
                print(f"icp score on {count:,} rows: at most {peak:.0f} MB")


if __name__ == "__main__":
    main()
