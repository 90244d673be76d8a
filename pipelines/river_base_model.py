"""Put intervals around a river model, and see what goes wrong if it keeps learning.

    python pipelines/river_base_model.py --output out/river [Beam flags]

A calibrator describes one fixed model. Here a snapshot is calibrated while the original learns on.
The same events are then scored three ways, and each way's coverage and mean width are written.
"""

import argparse
import copy

import apache_beam as beam
import orjson
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions
from river import linear_model, optim, preprocessing
from river.datasets.synth import Friedman

from icp_transforms import FitCalibrator, PredictIntervals


def learn(model, examples):
    for features, label in examples:
        model.learn_one(features, label)


def predict(example, model):
    features, label = example
    return {"prediction": model.predict_one(features), "label": label}


def summarise(scored, name):
    means = beam.combiners.TupleCombineFn(*[beam.combiners.MeanCombineFn()] * 2)
    return (
        scored
        | f"Judge {name}"
        >> beam.Map(lambda r: (r["lower"] <= r["label"] <= r["upper"], r["upper"] - r["lower"]))
        | f"Average {name}" >> beam.CombineGlobally(means)
        | f"Name {name}"
        >> beam.MapTuple(lambda cover, width: {"case": name, "coverage": cover, "width": width})
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", required=True, help="a folder for summary.jsonl")
    args, beam_args = parser.parse_known_args(argv)

    stream = list(Friedman(seed=0).take(12_000))
    regression = linear_model.LinearRegression(optim.SGD(0.001), intercept_lr=0.001)
    model = preprocessing.StandardScaler() | regression
    learn(model, stream[:500])
    snapshot = copy.deepcopy(model)
    learn(model, stream[500:5000])

    options = PipelineOptions(["--runner=FnApiRunner", *beam_args])
    with beam.Pipeline(options=options) as pipeline:
        held_out = pipeline | "CalibrationRows" >> beam.Create(stream[5000:9000])
        events = pipeline | "Events" >> beam.Create(stream[9000:])
        old = held_out | "Old model" >> beam.Map(predict, snapshot) | "Fit old" >> FitCalibrator()
        new = held_out | "New model" >> beam.Map(predict, model) | "Fit new" >> FitCalibrator()
        cases = {
            "snapshot": (snapshot, old),
            "kept learning": (model, old),  # no guarantee: the calibrator is another model's
            "recalibrated": (model, new),
        }
        summaries = []
        for name, (served, calibrator) in cases.items():
            predictions = events | f"Predict {name}" >> beam.Map(predict, served)
            scored = predictions | f"Score {name}" >> PredictIntervals(calibrator)
            summaries.append(summarise(scored, name))
        (
            summaries
            | beam.Flatten()
            | "ToJson" >> beam.Map(lambda summary: orjson.dumps(summary).decode())
            | beam.io.WriteToText(
                FileSystems.join(args.output, "summary.jsonl"), shard_name_template=""
            )
        )


if __name__ == "__main__":
    main()
