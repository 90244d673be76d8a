"""Joins on several columns, and on the very time that a forecast is for."""

import apache_beam as beam
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to

from icp_transforms import IcpError, JoinLabels
from icp_transforms.io.scratch import Scratch
from icp_transforms.jobs.runners.running import run_pipeline
from icp_transforms.transforms.join import buckets_on_disk
from icp_transforms.transforms.join.tables import JoinLabelTables

FRIDAY, SATURDAY = "2024-05-03", "2024-05-04"
FORECASTS = [
    {"store": "a", "item": 1, "issued": "2024-05-01", "timestamp": FRIDAY},
    {"store": "a", "item": 2, "issued": "2024-05-01", "timestamp": FRIDAY},
    {"store": "a", "item": 2, "issued": "2024-05-02", "timestamp": FRIDAY},
]
ACTUALS = [
    {"store": "a", "item": "1", "timestamp": SATURDAY, "label": 70.0},
    {"store": "a", "item": "2.0", "timestamp": f"{FRIDAY}T02:00+02:00", "label": 50.0},
    {"store": "a", "item": "1", "timestamp": None, "label": 90.0},
]
KEYS = {"id": ["store", "item"], "timestamp": "timestamp"}


def labels_in(element):
    rows = element.to_pylist() if isinstance(element, pa.Table) else [element]
    return [(row["item"], row["issued"], row["label"]) for row in rows if row["label"]]


def check(joined, labelled):
    shared = [(2, "2024-05-01", 50), (2, "2024-05-02", 50)]
    assert_that(labelled | beam.FlatMap(labels_in), equal_to(shared), "Labelled")
    unused = joined.unmatched | beam.Map(lambda each: (each.row["item"], "its time" in each.reason))
    assert_that(unused, equal_to([("1", True)]), "Unmatched")
    reasons = joined.rejected | beam.Map(lambda each: each.reason)
    assert_that(reasons, equal_to(["timestamp is null"]), "Rejected")


@pytest.mark.parametrize("streaming", [False, True])
def test_all_horizons_share_their_actual_and_friday_never_takes_saturdays(streaming):
    tables = [pa.Table.from_pylist(FORECASTS), pa.Table.from_pylist(ACTUALS)]
    if streaming:
        source = Stream().advance_watermark_to(pd.Timestamp("2024-05-01").timestamp())
        source.add_elements(tables).advance_watermark_to_infinity()
    else:
        source = beam.Create(FORECASTS + ACTUALS)
    runner = "BundleBasedDirectRunner" if streaming else "FnApiRunner"
    with beam.Pipeline(runner, PipelineOptions([], streaming=streaming)) as pipeline:
        is_label = beam.Partition(lambda e, _: int("label" in getattr(e, "column_names", e)), 2)
        events, labels = pipeline | source | is_label
        joined = events | JoinLabels(labels, horizon="3d", issued="issued", **KEYS)
        check(joined, joined.labelled)


def test_files_join_in_the_same_way_if_the_time_is_part_of_the_id():
    keys = {"id": ["store", "timestamp", "item"]}
    with beam.Pipeline("FnApiRunner") as pipeline:
        labels = pipeline | "Labels" >> beam.Create([pa.Table.from_pylist(ACTUALS)])
        join = JoinLabelTables(labels, label="label", buckets=1, **KEYS | keys)
        joined = pipeline | beam.Create([pa.Table.from_pylist(FORECASTS)]) | join
        check(joined, joined)


def test_a_join_by_way_of_the_disk_gives_every_event_its_label_a_part_at_a_time(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(buckets_on_disk, "SPILL_BYTES", 5_000)
    monkeypatch.setattr(buckets_on_disk, "BUCKET_BYTES", 2_000)
    events = [pa.table({"id": range(start, start + 250)}) for start in range(0, 1000, 250)]
    labels = pa.table({"id": [str(n) for n in range(0, 1000, 2)], "label": range(0, 1000, 2)})
    with beam.Pipeline("FnApiRunner") as pipeline:
        late = pipeline | "Labels" >> beam.Create([labels])
        spill = Scratch(str(tmp_path))
        join = JoinLabelTables(late, id="id", label="label", buckets=1, spill=spill)
        tables = pipeline | beam.Create(events) | join
        rows = tables | beam.FlatMap(lambda t: [tuple(row.values()) for row in t.to_pylist()])
        assert_that(rows, equal_to([(n, None if n % 2 else n) for n in range(1000)]))
        assert_that(tables | beam.Filter(lambda table: len(table) > 200), equal_to([]), "Large")


def test_dates_that_could_be_read_in_two_ways_are_asked_about_where_they_matter():
    def joining(event_dates, transform, **options):
        def build(pipeline):
            events = pa.table({"id": ["a"] * len(event_dates), "at": event_dates})
            labels = pa.table({"id": ["a"], "at": ["05/09/2024"], "label": [1]})
            late = pipeline | "Labels" >> beam.Create([labels])
            join = transform(late, id="id", label="label", timestamp="at", **options)
            pipeline | beam.Create([events]) | join

        return run_pipeline(build)

    with pytest.raises(IcpError, match="date_order"):
        joining(["01/02/2024"], JoinLabels, horizon="1h")
    with pytest.raises(IcpError, match="date_order"):
        joining(["01/02/2024", "02/02/2024"], JoinLabelTables, buckets=1)
    assert joining(["01/02/2024"], JoinLabelTables, buckets=1)["matched_labels"] == 1


def test_issued_needs_the_time_that_a_forecast_is_for():
    with pytest.raises(IcpError, match="Name another column as `timestamp`"):
        JoinLabels(None, horizon="1d", issued="issued")
