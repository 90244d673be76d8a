"""Recalibrate from recent labelled events, and print coverage by month beside a fixed calibrator.

python pipelines/recalibration.py model.icp events.csv --runner FnApiRunner
"""

import argparse
from datetime import timedelta
from typing import Any

import apache_beam as beam
import pyarrow.csv
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue

from icp_transforms import FitCalibrator, PredictIntervals

PERIOD, MEMORY = timedelta(days=7).total_seconds(), timedelta(days=28).total_seconds()
REFRESH = "1s"


def recalibrated(events: beam.PCollection, first_calibrator: str) -> beam.PCollection:
    """Scores each week with the four before it, so that no event's own label is in its fit."""
    calibrators = (
        events
        | "RecentWeeks" >> beam.WindowInto(SlidingWindows(MEMORY, PERIOD))
        | FitCalibrator()
        | "MoveOn" >> beam.Map(lambda fit, w=beam.DoFn.WindowParam: TimestampedValue(fit, w.end))
        | "NextWeek" >> beam.WindowInto(FixedWindows(PERIOD))
    )
    scored = events | beam.WindowInto(FixedWindows(PERIOD)) | PredictIntervals(calibrators)
    # A week with no labels before it has no calibrator of its own.
    rest = scored.rejected | beam.Map(lambda each: each.row)
    rest = rest | "Fallback" >> PredictIntervals(first_calibrator)
    both = (scored, rest) | beam.Flatten()
    both.rejected = rest.rejected
    return both


def recalibrated_through_file(events: beam.PCollection, path: str) -> beam.PCollection:
    """For a stream, where no event should wait for a fit. Only scored events reach the fit."""
    scored = events | PredictIntervals(path, refresh=REFRESH)
    _ = (
        scored
        | "RecentWeeks" >> beam.WindowInto(SlidingWindows(MEMORY, PERIOD))
        | FitCalibrator()
        | "Publish" >> beam.Map(lambda fit: fit.save(path))
    )
    return scored


def covered(row: dict[str, Any], name: str) -> tuple[str, tuple[str, bool]]:
    return f"{row['timestamp']:%Y-%m}", (name, row["lower"] <= row["label"] <= row["upper"])


def table(months: list[tuple[str, list[tuple[str, bool]]]]) -> str:
    lines = ["month    fixed  recalibrated"]
    for month, results in sorted(months):
        hits = [[hit for name, hit in results if name == kind] for kind in ("fixed", "recent")]
        lines.append("  ".join([month, *(f"{sum(each) / len(each):.3f}" for each in hits)]))
    return "\n".join(lines)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calibrator")
    parser.add_argument("events", help="a CSV file with timestamp, prediction and label")
    parser.add_argument("--runner", default="FnApiRunner")
    args, beam_args = parser.parse_known_args(argv)

    with beam.Pipeline(args.runner, PipelineOptions(beam_args)) as pipeline:
        events = (
            pipeline
            | beam.Create(pyarrow.csv.read_csv(args.events).to_pylist())
            | beam.Map(lambda row: TimestampedValue(row, row["timestamp"].timestamp()))
        )
        fixed = events | "Fixed" >> PredictIntervals(args.calibrator)
        recent = recalibrated(events, args.calibrator)
        _ = recent.rejected | "ShowRejected" >> beam.Map(print)
        recent = recent | "Unwindow" >> beam.WindowInto(beam.window.GlobalWindows())
        _ = (
            (fixed | "A" >> beam.Map(covered, "fixed"), recent | "B" >> beam.Map(covered, "recent"))
            | "Both" >> beam.Flatten()
            | beam.GroupByKey()
            | beam.combiners.ToList()
            | "Show" >> beam.Map(lambda months: print(table(months)))
        )


if __name__ == "__main__":
    main()
