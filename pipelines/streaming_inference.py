"""Run a model on a Pub/Sub stream, add intervals, and monitor them as late labels come.

python pipelines/streaming_inference.py gs://b/model.pkl gs://b/model.icp projects/PROJECT \
    --runner DataflowRunner ...

Events are {"id": ..., "features": [...]} and labels {"id": ..., "label": ...}. For events that
already hold a prediction, `icp run configs/streaming.yaml` needs no code.
"""

import argparse
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
import orjson
from apache_beam.ml.inference.base import KeyedModelHandler, PredictionResult, RunInference
from apache_beam.ml.inference.sklearn_inference import SklearnModelHandlerNumpy
from apache_beam.options.pipeline_options import PipelineOptions

from icp_transforms import JoinLabels, MonitorCoverage, PredictIntervals


def parse(message: bytes, field: str, time: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
    try:
        row = orjson.loads(message)
        value = np.array(row[field], float).tolist()
        yield {"id": str(row["id"]), "timestamp": float(time), field: value}
    except (ValueError, KeyError, TypeError) as error:
        yield beam.pvalue.TaggedOutput("unreadable", (repr(message), repr(error)))


def predict(model: Any, rows: Sequence[np.ndarray], _arguments: object = None) -> list[Any]:
    """Each row's prediction, or its error. If that were raised, the runner would retry for ever."""
    try:
        return list(model.predict(np.stack(rows)))
    except ValueError as error:
        if len(rows) == 1:
            return [error]
        return [predict(model, [row])[0] for row in rows]


def restamp(row: dict[str, Any], result: PredictionResult) -> Any:
    """RunInference batches rows, which moves their timestamps."""
    if isinstance(result.inference, ValueError):
        return beam.pvalue.TaggedOutput("refused", (row, repr(result.inference)))
    predicted = row | {"prediction": float(result.inference)}
    return beam.window.TimestampedValue(predicted, row["timestamp"])


def build(
    messages: dict[str, beam.PCollection], model: str, calibrator: str
) -> dict[str, beam.PCollection]:
    events, labels = (
        messages[name] | f"Parse {name}" >> beam.FlatMap(parse, field).with_outputs("unreadable")
        for name, field in (("events", "features"), ("labels", "label"))
    )
    predicted = (
        events[None]
        | "KeyByRow" >> beam.Map(lambda row: (row, np.array(row["features"])))
        | RunInference(KeyedModelHandler(SklearnModelHandlerNumpy(model, inference_fn=predict)))
        | "Restamp" >> beam.MapTuple(restamp).with_outputs("refused")
    )
    scored = predicted[None] | PredictIntervals(calibrator, refresh="30s")
    joined = scored | JoinLabels(labels[None], horizon="6h")
    reports = joined | MonitorCoverage(calibrator, window="1h", allowed_lateness="6h")
    set_aside = [
        *(events.unreadable, labels.unreadable, predicted.refused, scored.rejected),
        *(joined.rejected, joined.unmatched, reports.rejected),
        reports.late | "WhyLate" >> beam.Map(lambda row: (row, "its windows had closed")),
    ]
    rejected = set_aside | beam.Flatten() | beam.MapTuple(lambda row, why: {"row": row, "why": why})
    return {"intervals": scored, "reports": reports, "rejected": rejected}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a pickled scikit-learn model")
    parser.add_argument("calibrator")
    parser.add_argument("place", help="with subscriptions events and labels, and the three topics")
    parser.add_argument("--runner", required=True)
    args, beam_args = parser.parse_known_args(argv)

    pipeline = beam.Pipeline(args.runner, PipelineOptions(beam_args, streaming=True))
    messages = {
        name: pipeline
        | f"Read {name}"
        >> beam.io.ReadFromPubSub(subscription=f"{args.place}/subscriptions/{name}")
        for name in ("events", "labels")
    }
    for name, records in build(messages, args.model, args.calibrator).items():
        _ = (
            records
            | f"Format {name}" >> beam.Map(lambda record: orjson.dumps(record))
            | f"Write {name}" >> beam.io.WriteToPubSub(f"{args.place}/topics/{name}")
        )
    pipeline.run()


if __name__ == "__main__":
    main()
