import pickle

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to

from icp_transforms import Calibrator, FitCalibrator, HarmfulFitWarning
from icp_transforms.core.fitted.scores import PLAIN
from icp_transforms.options.fit import FitOptions
from icp_transforms.transforms.fit.fit_calibrator import _fit_window

pytestmark = pytest.mark.filterwarnings("ignore::icp_transforms.InfiniteIntervalWarning")


def shards(table, rng, count):
    order = rng.permutation(table.num_rows)
    cuts = np.sort(rng.integers(0, table.num_rows, count))
    return [table.take(part) for part in np.split(order, cuts)]


def assert_fits_as(expected, elements, **options):
    with beam.Pipeline("FnApiRunner") as pipeline:
        fitted = pipeline | beam.Create(elements) | FitCalibrator(**options)
        assert_that(
            fitted | beam.Map(lambda each: each.to_bytes()), equal_to([expected.to_bytes()])
        )


@pytest.mark.parametrize(
    ("rows", "decimals", "options"),
    [
        (3_000, 1, {"min_level_size": 1}),
        (3_000, 9, {"center": "smooth", "seed": 4}),
        (600_000, 3, {"max_bytes": 200_000}),
    ],
)
def test_any_sharding_gives_the_in_memory_fit(rows, decimals, options):
    rng = np.random.default_rng(rows + decimals)
    predictions = np.maximum(rng.normal(size=rows), 0).round(decimals)
    labels = (predictions + rng.normal(size=rows)).round(decimals)
    table = pa.table({"prediction": predictions, "label": labels})
    expected = Calibrator.fit(predictions, labels, **options)
    assert_fits_as(expected, shards(table, rng, 7), **options)


def test_groups_from_tables_and_dicts_give_the_in_memory_fit():
    rng = np.random.default_rng(1)
    stores, predictions = rng.integers(0, 300, 6_000), rng.normal(size=6_000)
    labels = predictions + stores
    table = pa.table({"prediction": predictions, "label": labels, "store": stores})
    expected = Calibrator.fit(predictions, labels, groups=stores, group_by="store")
    assert_fits_as(expected, [table.slice(500), *table.slice(0, 500).to_pylist()], group_by="store")


@pytest.mark.parametrize("hint", ["scale", "band"])
def test_a_scale_or_band_gives_the_in_memory_fit_to_the_last_bit(hint):
    rng = np.random.default_rng(2)
    rows = 270_000  # One group needs two ranges, the others are fitted whole, and all have ties.
    stores = np.where(np.arange(rows) < 260_000, 0, rng.integers(1, 30, rows))
    s, y, a, b = rng.integers(1, [[400], [20], [4], [9]], (4, rows)) / 3
    table = pa.table({"prediction": s, "label": s + y, "a": a, "b": b, "store": stores})
    names, columns = ("a", a) if hint == "scale" else (("a", "b"), (a, b))
    options = {"group_by": "store", "center": "smooth", "max_bytes": 500_000}
    expected = Calibrator.fit(
        s, s + y, groups=stores, hint_columns=names, **{hint: columns}, **options
    )
    elements = [*shards(table.slice(50), rng, 4), *table.slice(0, 50).to_pylist()]
    assert_fits_as(expected, elements, **{hint: names}, **options)


@pytest.mark.parametrize(
    ("rows", "options"),
    [(260_000, {"center": "auto"}), (3_000, {"center": "model", "group_by": "h", "scale": "a"})],
)
def test_series_give_the_in_memory_fit_to_the_last_bit(rows, options):
    rng = np.random.default_rng(3)
    store, item, h, a = rng.integers(1, [[40], [rows // 200], [4], [3]], (4, rows))
    s, y = rng.poisson(store / 10, (2, rows))  # Many rows are equal, within and across groups.
    table = pa.table({"prediction": s, "label": y, "store": store, "item": item, "h": h, "a": a})
    in_memory = options | {"series": table.select(["store", "item"])}
    if "scale" in options:
        in_memory |= {"groups": h, "scale": a, "hint_columns": "a"}
    expected = Calibrator.fit(s, y, **in_memory)
    elements = [*shards(table.slice(50), rng, 4), *table.slice(0, 50).to_pylist()]
    assert_fits_as(expected, elements, series=["store", "item"], **options)


def test_a_group_whose_rows_are_all_rejected_is_left_out():
    table = pa.table(
        {"prediction": [1, 2, 3], "label": [1, 2, 3], "scale": [1, 0, 2], "g": [*"aba"]}
    )
    expected = Calibrator.fit([1, 3], [1, 3], scale=[1, 2], groups=["a", "a"], group_by="g")
    assert_fits_as(expected, [table], scale="scale", group_by="g")


def test_each_window_gets_its_own_calibrator():
    rows = [{"prediction": i % 50, "label": i, "at": i // 100} for i in range(200)]
    halves = [rows[:100], rows[100:]]
    expected = [
        Calibrator.fit([r["prediction"] for r in half], [r["label"] for r in half])
        for half in halves
    ]
    with beam.Pipeline("FnApiRunner") as pipeline:
        fitted = (
            pipeline
            | beam.Create(rows)
            | beam.Map(lambda row: beam.window.TimestampedValue(row, row["at"]))
            | beam.WindowInto(beam.window.FixedWindows(1))
            | FitCalibrator()
        )
        assert_that(fitted, equal_to(expected))


@pytest.mark.parametrize("series", [None, "prediction"])
def test_a_window_of_a_stream_gets_the_same_grouped_fit(series):
    rows = [{"prediction": i % 50, "label": i, "store": i % 2} for i in range(400)]
    columns = [[row[name] for row in rows] for name in ("prediction", "label", "store")]
    in_series = {"series": columns[0], "series_columns": series} if series else {}
    expected = Calibrator.fit(*columns[:2], groups=columns[2], group_by="store", **in_series)
    stream = Stream().advance_watermark_to(0).add_elements(rows[:150]).add_elements(rows[150:])
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions([], streaming=True)) as pipeline:
        window = pipeline | stream | beam.WindowInto(beam.window.FixedWindows(10))
        assert_that(window | FitCalibrator(group_by="store", series=series), equal_to([expected]))


def test_a_window_saved_by_version_0_1_holds_grouped_rows_twice_and_counts_them_once():
    as_pickled = pickle.loads(b"cicp_transforms.core.rows\nRows\n.")
    rows = as_pickled(np.arange(200.0), np.arange(200.0), None)
    state = [("", rows), ("a", rows)]
    (table,) = _fit_window("", state, FitOptions(), PLAIN)
    assert [sum(counts) for counts in table["cell_counts"].to_pylist()] == [200, 200]


def test_a_harmful_fit_is_logged_in_the_words_of_the_warning(caplog):
    s = np.arange(1_000.0)
    with pytest.warns(HarmfulFitWarning) as caught:
        expected = Calibrator.fit(s, s)
    assert_fits_as(expected, [pa.table({"prediction": s, "label": s})])
    assert str(caught[0].message) in caplog.text


def test_unusable_rows_are_rejected_with_their_reasons():
    bad = [{"prediction": None, "label": 1}, {"prediction": 1, "label": "x"}, {"prediction": 1}]
    reasons = ["prediction is null", "label is not a number", "label is missing"]
    with beam.Pipeline("FnApiRunner") as pipeline:
        fitted = pipeline | beam.Create([{"prediction": 1, "label": 2}, *bad]) | FitCalibrator()
        assert_that(
            fitted.rejected | beam.Map(tuple), equal_to(list(zip(bad, reasons, strict=True)))
        )


@pytest.mark.parametrize(
    ("rows", "cause"), [([], "it is empty"), ([{"prediction": 1}], "label is missing")]
)
def test_no_usable_rows_is_an_error(rows, cause):
    pipeline = beam.Pipeline("FnApiRunner")
    pipeline | beam.Create(rows) | FitCalibrator()
    with pytest.raises(Exception, match=f"no usable calibration rows.*{cause}"):
        pipeline.run()
