"""Give a log of predictions adaptive intervals, with labels from another log, and monitor them.

python pipelines/adaptive_intervals.py model.icp events.jsonl labels.jsonl out --runner FnApiRunner
"""

import argparse
import json

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from icp_transforms import AdaptIntervals, MonitorCoverage


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calibrator")
    parser.add_argument("events", help="JSON Lines with id, timestamp and prediction")
    parser.add_argument("labels", help="JSON Lines with id, label and the time that it was known")
    parser.add_argument("output", help="a folder")
    parser.add_argument("--runner", default="FnApiRunner")
    args, beam_args = parser.parse_known_args(argv)

    with beam.Pipeline(args.runner, PipelineOptions(beam_args)) as pipeline:
        events, labels = (
            pipeline | f"Read {name}" >> beam.io.ReadFromText(path) | name >> beam.Map(json.loads)
            for name, path in (("events", args.events), ("labels", args.labels))
        )
        scored = events | AdaptIntervals(args.calibrator, period="1d", labels=labels, horizon="7d")
        # The monitor counts each event once, and each label against the interval that was served.
        watched = (scored, scored.labelled) | "Watched" >> beam.Flatten()
        reports = watched | MonitorCoverage(args.calibrator, window="1d")
        unused = scored.rejected, scored.rejected_labels, scored.unmatched, reports.rejected
        outputs = {"scored": scored, "reports": reports, "rejected": unused | beam.Flatten()}
        for name, records in outputs.items():
            _ = (
                records
                | f"Format {name}" >> beam.Map(json.dumps, default=str)
                | f"Write {name}" >> beam.io.WriteToText(f"{args.output}/{name}", ".jsonl")
            )


if __name__ == "__main__":
    main()
