"""Monitor a JSON Lines log of predictions, and write the reports and the rows set aside.

python pipelines/drift_monitoring.py model.icp 'events-*.jsonl' out --runner FnApiRunner
"""

import argparse
import json

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from icp_transforms import MonitorCoverage, PredictIntervals


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calibrator")
    parser.add_argument("events", help="rows with timestamp, prediction and, if known, label")
    parser.add_argument("output", help="a folder")
    parser.add_argument("--runner", default="FnApiRunner")
    args, beam_args = parser.parse_known_args(argv)

    with beam.Pipeline(args.runner, PipelineOptions(beam_args)) as pipeline:
        events = pipeline | beam.io.ReadFromText(args.events) | beam.Map(json.loads)
        scored = events | PredictIntervals(args.calibrator)
        reports = scored | MonitorCoverage(args.calibrator, window="1h", period="15m")
        outputs = {
            "reports": reports,
            "change_points": reports.change_points,
            "rejected": (scored.rejected, reports.rejected) | beam.Flatten(),
        }
        for name, records in outputs.items():
            _ = (
                records
                | f"Format {name}" >> beam.Map(json.dumps)
                | f"Write {name}" >> beam.io.WriteToText(f"{args.output}/{name}", ".jsonl")
            )


if __name__ == "__main__":
    main()
