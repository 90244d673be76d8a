"""Put intervals around a scikit-learn model that Beam's RunInference serves.

    python pipelines/run_inference_sklearn.py --output out/run_inference [Beam flags]

On a cluster, --output must be a folder that the workers can read, since it holds the model.
"""

import argparse
import pickle

import apache_beam as beam
import orjson
from apache_beam.io.filesystems import FileSystems
from apache_beam.ml.inference.base import KeyedModelHandler, RunInference
from apache_beam.ml.inference.sklearn_inference import SklearnModelHandlerNumpy
from apache_beam.options.pipeline_options import PipelineOptions
from sklearn.datasets import make_friedman1
from sklearn.ensemble import GradientBoostingRegressor

from icp_transforms import FitCalibrator, PredictIntervals


def to_json(keyed_row):
    key, row = keyed_row
    bounds = {name: row[name] for name in ("prediction", "calibrated", "lower", "upper")}
    return orjson.dumps({**key, **bounds}).decode()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", required=True, help="a folder for the model and the intervals")
    args, beam_args = parser.parse_known_args(argv)

    features, labels = make_friedman1(n_samples=7000, noise=1.0, random_state=0)
    model = GradientBoostingRegressor(random_state=0).fit(features[:1000], labels[:1000])
    model_path = FileSystems.join(args.output, "model.pickle")
    with FileSystems.create(model_path) as file:
        pickle.dump(model, file)
    handler = KeyedModelHandler(SklearnModelHandlerNumpy(model_path))

    # The key carries whatever must travel past the model. Calibration rows are never trained on.
    examples = [({"id": i, "label": float(labels[i])}, features[i]) for i in range(1000, 7000)]
    options = PipelineOptions(["--runner=FnApiRunner", *beam_args])
    with beam.Pipeline(options=options) as pipeline:
        calibrator = (
            pipeline
            | "CalibrationRows" >> beam.Create(examples[:4000])
            | "PredictCalibrationRows" >> RunInference(handler)
            | FitCalibrator(label="label")
        )
        (
            pipeline
            | "Events" >> beam.Create(examples[4000:])
            | "PredictEvents" >> RunInference(handler)
            | PredictIntervals(calibrator)
            | beam.Map(to_json)
            | beam.io.WriteToText(FileSystems.join(args.output, "intervals"), ".jsonl")
        )


if __name__ == "__main__":
    main()
