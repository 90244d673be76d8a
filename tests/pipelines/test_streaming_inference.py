import json
import pickle

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to
from sklearn.linear_model import LinearRegression

from pipelines.streaming_inference import build, predict
from tests.monitoring.events import HOUR, START, fit


def at(seconds, **fields):
    return beam.window.TimestampedValue(json.dumps(fields).encode(), START + seconds)


def test_events_get_intervals_and_a_late_label_revises_their_report(tmp_path):
    (calibrator := fit(np.random.default_rng(0), 1000)).save(tmp_path / "model.icp")
    (tmp_path / "model.pkl").write_bytes(pickle.dumps(LinearRegression().fit([[0], [1]], [0, 2])))
    stream = (
        Stream()
        .add_elements([at(0, id="a", features=[1]), at(1, id="b", features=[3]), at(2, id="c")])
        .add_elements([at(3, id="d", features=[1, 2]), at(4, id="e", features=[None])])
        .advance_watermark_to(START + 2 * HOUR)
        .add_elements([at(2 * HOUR, id="a", label=2.0)])
        .advance_watermark_to(START + 3 * HOUR)
        .advance_watermark_to_infinity()
    )
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions([], streaming=True)) as pipeline:
        events, labels = pipeline | stream | beam.Partition(lambda m, _: int(b"label" in m), 2)
        paths = str(tmp_path / "model.pkl"), str(tmp_path / "model.icp")
        outputs = build({"events": events, "labels": labels}, *paths)
        uppers = outputs["intervals"] | beam.Map(lambda row: (row["id"], row["upper"]))
        expected = zip("ab", calibrator.predict([2, 6]).upper.tolist(), strict=True)
        assert_that(uppers, equal_to(list(expected)), "Intervals")
        reports = outputs["reports"] | beam.Map(
            lambda r: (r["revision"], r["events"], r["coverage"])
        )
        assert_that(reports, equal_to([(0, 2, None), (1, 2, 1.0)]), "Reports")
        reasons = outputs["rejected"] | beam.Map(lambda each: each["why"][:20])
        causes = ["KeyError('features')", "ValueError('X has 2 ", "ValueError('Input X "]
        assert_that(reasons, equal_to(causes), "Rejected")


def test_a_row_that_the_model_refuses_spares_the_rest_of_its_batch():
    model = LinearRegression().fit([[0], [1]], [0, 2])
    first, refused, last = predict(model, [np.array(row) for row in ([1], [1, 2], [3])])
    assert [first, last] == pytest.approx([2, 6])
    assert "2 features" in str(refused)
