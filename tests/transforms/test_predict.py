import logging
import math
import pickle
import time
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.ml.inference.base import KeyedModelHandler, PredictionResult, RunInference
from apache_beam.ml.inference.sklearn_inference import SklearnModelHandlerNumpy
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.typehints.schemas import named_fields_from_element_type
from sklearn.linear_model import LinearRegression

from icp_transforms import (
    Calibrator,
    FitCalibrator,
    IcpError,
    InfiniteIntervalWarning,
    PredictIntervals,
)
from icp_transforms.jobs.runners.running import run_pipeline
from icp_transforms.transforms.common.arrow_coder import ArrowTableCoder
from icp_transforms.transforms.common.calibrator_source import SERVED_BY
from icp_transforms.values.columns import overwrite_reason

RNG = np.random.default_rng(0)
PREDICTIONS = RNG.normal(size=2000)
LABELS = PREDICTIONS + RNG.normal(size=2000)
STORES = ["a", "b"] * 1000
CALIBRATOR = Calibrator.fit(PREDICTIONS, LABELS)
BY_STORE = Calibrator.fit(PREDICTIONS, LABELS, groups=STORES, group_by="store")


class Event(NamedTuple):
    id: str
    prediction: float


def added(prediction, calibrator=CALIBRATOR, **options):
    return calibrator.predict([prediction], **options).to_arrow().to_pylist()[0]


def check(elements, transform, scored, rejected=(), view=lambda element: [element]):
    """Run the transform, compare both outputs, and return the counters."""

    def build(pipeline):
        result = pipeline | beam.Create(elements) | transform
        assert_that(result | beam.FlatMap(view), equal_to(scored), label="Scored")
        reasons = result.rejected | beam.Map(lambda bad: bad.reason)
        assert_that(reasons, equal_to(list(rejected)), label="Rejected")

    return run_pipeline(build)


def check_both_paths(rows, transform, *expected, as_table):
    if as_table:
        return check(
            [pa.Table.from_pylist(rows)], transform, *expected, view=lambda t: t.to_pylist()
        )
    return check(rows, transform, *expected)


both_paths = pytest.mark.parametrize("as_table", [False, True], ids=["dicts", "table"])


@both_paths
@pytest.mark.parametrize("options", [{}, {"method": "ticp", "alpha": [0.1, 0.2], "clip": (-2, 2)}])
def test_rows_get_the_in_memory_intervals(options, as_table):
    rows = [{"id": "007", "prediction": s} for s in (-9.0, -0.3, 0.4, 9.0)]
    expected = [row | added(row["prediction"], **options) for row in rows]
    counters = check_both_paths(
        rows, PredictIntervals(CALIBRATOR, **options), expected, as_table=as_table
    )
    assert +counters == {"scored_rows": 4, "out_of_range_rows": 2}


@both_paths
def test_unusable_predictions_are_rejected_with_the_reason(as_table):
    rows = [{"prediction": text} for text in ("0.5", None, "inf", "abc")]
    reasons = ["prediction is null", "prediction is infinite", "prediction is not a number"]
    counters = check_both_paths(
        rows, PredictIntervals(CALIBRATOR), [rows[0] | added(0.5)], reasons, as_table=as_table
    )
    assert +counters == {"scored_rows": 1, "rejected_rows": 3}


@both_paths
def test_unseen_groups_are_rejected_or_pooled(as_table):
    rows = [{"prediction": 0.5, "store": store} for store in ("b", "new", None)]
    known = rows[0] | added(0.5, BY_STORE, groups=["b"])
    reasons = ["store is null", "group 'new' was not in the calibration data"]
    check_both_paths(rows, PredictIntervals(BY_STORE), [known], reasons, as_table=as_table)

    pooled = rows[1] | added(0.5, BY_STORE, groups=["new"], unseen_group="pooled")
    transform = PredictIntervals(BY_STORE, unseen_group="pooled")
    counters = check_both_paths(rows, transform, [known, pooled], reasons[:1], as_table=as_table)
    assert pooled["guarantee"] == "pooled"
    assert counters["fallback_rows"] == 1


@both_paths
def test_infinite_intervals_are_announced_and_counted(as_table):
    with pytest.warns(InfiniteIntervalWarning, match="levels give infinite"):
        transform = PredictIntervals(CALIBRATOR, alpha=1e-6)
    row = {"prediction": 0.0}
    expected = row | added(0.0) | {"lower": -math.inf, "upper": math.inf}
    assert check_both_paths([row], transform, [expected], as_table=as_table)["infinite_rows"] == 1


def test_every_kind_of_element():
    row = {"id": "x", "prediction": 0.5}
    scored = row | added(0.5)
    check(
        [Event(**row), beam.Row(**row), ("k", row), 0.5, "text", {"id": "x"}],
        PredictIntervals(CALIBRATOR),
        [beam.Row(**scored), beam.Row(**scored), ("k", scored), {"prediction": 0.5} | added(0.5)],
        [
            "prediction is missing",
            "cannot read fields from an element of type str: give dicts, Beam rows, named tuples, "
            "RunInference results, (key, row) pairs or Arrow tables",
        ],
    )


def test_input_columns_are_never_overwritten():
    row = {"prediction": 0.5, "level": "gold"}
    with pytest.raises(IcpError, match=r"overwrite the input's 'level'.*prefix=.icp_.`$"):
        check([pa.Table.from_pylist([row])], PredictIntervals(CALIBRATOR), [])
    check([row], PredictIntervals(CALIBRATOR), [], [overwrite_reason(["level"], ["level"])])
    prefixed = row | {f"icp_{name}": value for name, value in added(0.5).items()}
    for as_table in (False, True):
        transform = PredictIntervals(CALIBRATOR, prefix="icp_")
        check_both_paths([row], transform, [prefixed], as_table=as_table)


def test_a_schema_is_extended_and_survives_a_shuffle():
    def build(pipeline):
        events = pipeline | beam.Create([Event("x", 0.5)]).with_output_types(Event)
        scored = events | PredictIntervals(CALIBRATOR)
        fields = dict(named_fields_from_element_type(scored.element_type))
        assert list(fields) == ["id", "prediction", *added(0.5)]
        assert fields["guarantee"] is str
        shuffled = scored | beam.Reshuffle() | beam.Map(lambda row: row._asdict())
        assert_that(shuffled, equal_to([{"id": "x", "prediction": 0.5} | added(0.5)]))

    run_pipeline(build)


def test_run_inference_feeds_the_fit_and_the_scoring(tmp_path):
    features = np.arange(300.0).reshape(-1, 1)
    labels = 2 * features[:, 0] + np.sin(features[:, 0])
    model = LinearRegression().fit(features, labels)
    (tmp_path / "model.pkl").write_bytes(pickle.dumps(model))
    handler = SklearnModelHandlerNumpy(str(tmp_path / "model.pkl"))
    expected = Calibrator.fit(model.predict(features), labels).predict(model.predict([[7.5]]))

    def build(pipeline):
        calibrator = (
            pipeline
            | "Labelled"
            >> beam.Create([({"label": y}, x) for x, y in zip(features, labels, strict=True)])
            | "InferLabelled" >> RunInference(KeyedModelHandler(handler))
            | FitCalibrator()
        )
        scored = (
            pipeline
            | beam.Create([np.array([7.5])])
            | RunInference(handler)
            | PredictIntervals(calibrator)
            | beam.Map(lambda row: (row["example"].tolist(), row["upper"]))
        )
        assert_that(scored, equal_to([([7.5], float(expected.upper[0]))]))

    run_pipeline(build)


def test_each_window_uses_its_own_calibrator():
    other = Calibrator.fit(PREDICTIONS, LABELS + 5)

    def windowed(pipeline, name, pairs):
        return (
            pipeline
            | name >> beam.Create(pairs)
            | f"Stamp{name}" >> beam.MapTuple(beam.window.TimestampedValue)
            | f"Window{name}" >> beam.WindowInto(beam.window.FixedWindows(10))
        )

    def build(pipeline):
        calibrators = windowed(pipeline, "Calibrators", [(CALIBRATOR, 0), (other, 10)])
        events = windowed(
            pipeline, "Events", [({"prediction": 0.0, "at": t}, t) for t in (1, 11, 21)]
        )
        scored = events | PredictIntervals(calibrators)
        ids = scored | beam.Map(lambda row: (row["at"], row["calibrator_id"]))
        assert_that(ids, equal_to([(1, CALIBRATOR.id), (11, other.id)]))

    assert run_pipeline(build)["rejected_rows"] == 1


def test_without_a_calibrator_each_row_of_any_table_is_rejected():
    rows = [{"prediction": 1.0}, {"prediction": 2.0}]
    table = pa.Table.from_pylist(rows)
    elements = [table, pa.RecordBatch.from_pylist(rows), ("key", table)]
    with beam.Pipeline("FnApiRunner") as pipeline:
        no_calibrator = pipeline | "None" >> beam.Create([])
        scored = pipeline | beam.Create(elements) | PredictIntervals(no_calibrator)
        expected = [*rows, *rows, *(("key", row) for row in rows)]
        assert_that(scored.rejected | beam.Map(lambda each: each.row), equal_to(expected))


def test_a_stream_keeps_its_timestamps_and_windows():
    def placed(row, time=beam.DoFn.TimestampParam, window=beam.DoFn.WindowParam):
        return row["upper"], float(time), float(window.start)

    stream = Stream().add_elements([beam.window.TimestampedValue({"prediction": 0.5}, 13)])
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions([], streaming=True)) as pipeline:
        scored = (
            pipeline
            | stream.advance_watermark_to_infinity()
            | beam.WindowInto(beam.window.FixedWindows(10))
            | PredictIntervals(CALIBRATOR)
        )
        assert_that(scored | beam.Map(placed), equal_to([(added(0.5)["upper"], 13.0, 10.0)]))


def test_refresh_takes_a_new_file_and_outlives_a_damaged_one(tmp_path, caplog):
    path = tmp_path / "model.icp"
    new = Calibrator.fit(PREDICTIONS, LABELS + 5)
    versions = [CALIBRATOR.to_bytes(), new.to_bytes()[:-9], new.to_bytes()]

    def publish_then_emit(_):
        for step, content in enumerate(versions):
            path.write_bytes(content)
            time.sleep(0.005)
            yield {"prediction": 0.0, "step": step}

    def build(pipeline):
        events = pipeline | beam.Impulse() | beam.FlatMap(publish_then_emit)
        scored = events | PredictIntervals(path, refresh=0.001)
        ids = scored | beam.Map(lambda row: (row["step"], row["calibrator_id"]))
        assert_that(ids, equal_to([(0, CALIBRATOR.id), (1, CALIBRATOR.id), (2, new.id)]))

    with caplog.at_level(logging.WARNING):
        counters = run_pipeline(build)
    assert counters["calibrator_refresh_failures"] == counters["calibrator_refreshes"] == 1
    assert f"Keeping calibrator {CALIBRATOR.id}" in caplog.text


@pytest.mark.parametrize(
    ("calibrator", "options", "message"),
    [
        (CALIBRATOR, {"refresh": "30s"}, "given as a path"),
        (CALIBRATOR, {"method": "other"}, "method must be one of"),
        (42, {}, "must be a Calibrator"),
    ],
)
def test_bad_configuration_is_refused_at_construction(calibrator, options, message):
    with pytest.raises(IcpError, match=message):
        PredictIntervals(calibrator, **options)


def test_a_slice_of_a_table_is_encoded_without_its_parent():
    piece = pa.table({"x": np.arange(100_000)}, metadata={"a": "b"}).slice(5, 10)
    coder = beam.coders.registry.get_coder(pa.Table)
    assert isinstance(coder, ArrowTableCoder)
    assert len(coder.encode(piece)) < 1000
    assert coder.decode(coder.encode(piece)).equals(piece, check_metadata=True)


@pytest.mark.parametrize("as_table", [False, True])
def test_a_scale_and_a_threshold_are_read_from_each_row(as_table):
    scale = 1 + np.abs(PREDICTIONS)
    scaled = Calibrator.fit(PREDICTIONS, LABELS, scale=scale, hint_columns="sigma")
    good = [{"prediction": s, "sigma": 2.0, "cap": 1.0} for s in (0.5, 99.0)]
    bad = [good[0] | change for change in ({"sigma": 0.0}, {"sigma": None}, {"cap": None})]
    options = {"quantiles": [0.5], "mark_out_of_range": True}
    expected = [
        row | added(row["prediction"], scaled, scale=[2], threshold=1, **options) for row in good
    ]
    reasons = ["sigma is not positive", "sigma is null", "cap is null"]
    transform = PredictIntervals(scaled, threshold="cap", **options)
    counters = check_both_paths(good + bad, transform, expected, reasons, as_table=as_table)
    assert counters["out_of_range_rows"] == 1


def test_many_rows_out_of_range_are_logged_once(caplog):
    rows = [{"prediction": 99.0}] * 20
    check(rows, PredictIntervals(CALIBRATOR), [rows[0] | added(99.0)] * 20)
    assert caplog.text.count("20 of 20 predictions lay outside") == 1


def test_a_step_typed_as_a_prediction_result_is_scored():
    def infer(value) -> PredictionResult:
        return PredictionResult(example=1, inference=value)

    expected = {"model_id": None, "example": 1, "prediction": 0.5, **added(0.5)}
    with beam.Pipeline("FnApiRunner") as pipeline:
        scored = pipeline | beam.Create([0.5]) | beam.Map(infer) | PredictIntervals(CALIBRATOR)
        assert_that(scored, equal_to([expected]))


def test_a_replayed_table_gets_the_calibrator_that_served_it(tmp_path):
    older = Calibrator.fit(PREDICTIONS, LABELS, seed=1)
    CALIBRATOR.save(tmp_path / "model.icp")
    older.save(tmp_path / "model.icp.versions" / f"{older.id}.icp")
    asked = [older.id, "0123"]
    tables = [pa.table({"prediction": [0.5]}, metadata={SERVED_BY: name}) for name in asked]
    transform = PredictIntervals(tmp_path / "model.icp", refresh="1h")
    check(
        tables, transform, [older.id, CALIBRATOR.id], view=lambda t: t["calibrator_id"].to_pylist()
    )
