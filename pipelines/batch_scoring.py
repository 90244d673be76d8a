"""Fit a calibrator on one set of Parquet files and score another, in a single pipeline.

python pipelines/batch_scoring.py 'labelled/*.parquet' 'new/*.parquet' out/scored [Beam flags]
"""

import argparse
from collections.abc import Sequence

import apache_beam as beam
import orjson
from apache_beam.options.pipeline_options import PipelineOptions

from icp_transforms import FitCalibrator, PredictIntervals


def to_json(row: dict) -> bytes:
    return orjson.dumps(row, default=str)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calibration", help="Parquet files with prediction and label columns")
    parser.add_argument("events", help="Parquet files with a prediction column")
    parser.add_argument("output", help="the prefix of the JSON Lines files to write")
    parser.add_argument("--runner", default="FnApiRunner")
    args, beam_args = parser.parse_known_args(argv)

    with beam.Pipeline(args.runner, PipelineOptions(beam_args)) as pipeline:
        # Batched reads give Arrow tables, which both transforms take whole.
        calibrator = (
            pipeline
            | "ReadLabelled" >> beam.io.ReadFromParquetBatched(args.calibration)
            | FitCalibrator(alpha=0.1)
        )
        scored = (
            pipeline
            | "ReadEvents" >> beam.io.ReadFromParquetBatched(args.events)
            | PredictIntervals(calibrator, method="sicp")
        )
        (
            scored
            | beam.FlatMap(lambda table: table.to_pylist())
            | beam.Map(to_json)
            | "WriteScored" >> beam.io.WriteToText(args.output, ".jsonl")
        )
        (
            (calibrator.rejected, scored.rejected)
            | beam.Flatten()
            | beam.Map(lambda rejected: to_json(rejected._asdict()))
            | "WriteRejected" >> beam.io.WriteToText(f"{args.output}.rejected", ".jsonl")
        )


if __name__ == "__main__":
    main()
