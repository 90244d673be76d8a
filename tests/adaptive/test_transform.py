"""`AdaptIntervals`, against the calibrator in memory."""

import json
import uuid
from pathlib import Path

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import TimestampedValue

from icp_transforms import AdaptIntervals, IcpError, MonitorCoverage
from tests.adaptive.streams import START, day_of, events, fit, served

FIXED, GROUPED, FRAME = fit(), fit(8_000, grouped=True), events(days=8, a_day=40)
DAYS, DAY = day_of(FRAME), 86_400
UNLABELLED = FRAME.drop(columns="label")
OUTPUTS = ("labelled", "rejected", "rejected_labels", "unmatched")


def keep(element, folder):
    rows = element.to_pylist() if isinstance(element, pa.Table) else [element]
    Path(folder).mkdir(parents=True, exist_ok=True)
    Path(folder, uuid.uuid4().hex).write_text(json.dumps(rows, default=str))


def run(tmp_path, inputs, calibrator, streaming=True, **options):
    """Each output's rows. `inputs` takes the pipeline, and gives the events and the labels."""
    runner, folder = (
        "BundleBasedDirectRunner" if streaming else "FnApiRunner",
        tmp_path / uuid.uuid4().hex,
    )
    with beam.Pipeline(runner, PipelineOptions([], streaming=streaming)) as pipeline:
        rows, labels = inputs(pipeline)
        scored = rows | AdaptIntervals(calibrator, labels=labels, **options)
        outputs = {"scored": scored} | {name: getattr(scored, name) for name in OUTPUTS}
        for name, output in outputs.items():
            output | f"Keep {name}" >> beam.Map(keep, str(folder / name))
    return {
        name: [row for path in (folder / name).glob("*") for row in json.loads(path.read_text())]
        for name in outputs
    }


def bounds_of(rows):
    frame = pd.DataFrame(rows).astype({"id": int}).sort_values("id")
    return frame[["lower", "upper"]].to_numpy()


def by_day(frame, labels=None, days=range(8), as_tables=True):
    """A stream whose watermark passes each midnight before the next day's rows come."""
    stream = Stream(output_tags={"events", "labels"})
    for day in days:
        midnight = START.timestamp() + day * DAY
        for tag, rows in {
            "events": frame,
            "labels": frame[:0] if labels is None else labels,
        }.items():
            today = rows[day_of(rows) == day]
            stream.advance_watermark_to(midnight, tag)
            if as_tables:
                elements = [TimestampedValue(pa.table(today.reset_index(drop=True)), midnight)]
            else:
                records = today.to_dict("records")
                elements = [TimestampedValue(r, r.pop("timestamp").timestamp()) for r in records]
            stream.add_elements(elements, tag)
        for tag in ("events", "labels"):
            stream.advance_watermark_to(midnight + DAY - 1, tag)
    for tag in ("events", "labels"):
        stream.advance_watermark_to_infinity(tag)

    def inputs(pipeline):
        both = pipeline | stream
        return both["events"], None if labels is None else both["labels"]

    return inputs


def labels_after(days):
    return FRAME[["id", "label"]].assign(timestamp=FRAME["timestamp"] + pd.to_timedelta(days, "D"))


def test_a_stream_of_labelled_tables_gets_the_intervals_of_memory(tmp_path):
    found = run(tmp_path, by_day(FRAME), GROUPED, label_delay="1d")
    assert (bounds_of(found["scored"]) == served(GROUPED, FRAME, DAYS + 1)).all()
    assert {row["guarantee"] for row in found["scored"]} == {"adaptive"}


@pytest.mark.parametrize("as_tables", [True, False])
def test_labels_may_be_late_repeated_or_missing_and_meet_the_interval_served(tmp_path, as_tables):
    late = pd.Series(np.random.default_rng(0).integers(0, 3, len(FRAME))).where(FRAME["id"] % 5 > 0)
    labels = labels_after(late).dropna()
    repeats = labels[:3].assign(label=99.0, timestamp=labels["timestamp"][:3] + pd.Timedelta("1h"))
    inputs = by_day(UNLABELLED, pd.concat([labels, repeats]), range(10), as_tables)
    found = run(tmp_path, inputs, FIXED, horizon="3d", timestamp="timestamp" if as_tables else None)
    expected = served(FIXED, FRAME, DAYS + late)
    assert np.allclose(bounds_of(found["scored"]), expected)
    assert (bounds_of(found["labelled"]) == bounds_of(found["scored"])[labels.index]).all()
    assert all(row["label_only"] for row in found["labelled"])
    assert [row["label"] for row, _ in found["unmatched"]] == [99] * 3


def test_a_new_job_resumes_from_the_state_folder_and_learns_no_replayed_label_twice(tmp_path):
    options = {"state": tmp_path / "state", "horizon": "3d"}
    run(tmp_path, by_day(FRAME, days=range(5)), GROUPED, **options)
    resumed = run(tmp_path, by_day(FRAME, days=range(3, 8)), GROUPED, **options)
    assert (bounds_of(resumed["scored"]) == served(GROUPED, FRAME)[DAYS >= 3]).all()


def test_a_new_calibrator_starts_afresh_while_late_labels_meet_the_old_ones_intervals(tmp_path):
    other = fit(seed=1)

    def pin(table, time=beam.DoFn.TimestampParam):
        is_new = time >= START.timestamp() + 5 * DAY
        return table.replace_schema_metadata({"icp.calibrator": (other if is_new else FIXED).id})

    def inputs(pipeline):
        rows, labels = by_day(UNLABELLED, labels_after(1), range(9))(pipeline)
        return rows | beam.Map(pin), labels

    FIXED.save(tmp_path / f"model.icp.versions/{FIXED.id}.icp")
    other.save(tmp_path / "model.icp")
    found = run(tmp_path, inputs, tmp_path / "model.icp", horizon="2d")
    parts = [(FIXED, DAYS < 5), (other, DAYS >= 5)]
    expected = np.vstack([served(each, FRAME[days], DAYS[days] + 1) for each, days in parts])
    assert np.allclose(bounds_of(found["scored"]), expected)
    assert (bounds_of(found["labelled"]) == bounds_of(found["scored"])).all()


def test_a_bounded_input_is_played_in_order_of_time_and_bad_rows_are_kept(tmp_path):
    def inputs(pipeline):
        rows = (
            UNLABELLED.astype({"timestamp": str}).sample(frac=1, random_state=0).to_dict("records")
        )
        rows += [rows[0] | {"prediction": "x"}, rows[0] | {"lower": 1}, "text"]
        labels = [*FRAME[["id", "label"]].to_dict("records"), {"id": 1, "label": None}]
        return pipeline | "Events" >> beam.Create(rows), pipeline | "Labels" >> beam.Create(labels)

    found = run(tmp_path, inputs, GROUPED, streaming=False, label_delay="2d")
    assert (bounds_of(found["scored"]) == served(GROUPED, FRAME, DAYS + 2)).all()
    assert (bounds_of(found["labelled"]) == bounds_of(found["scored"])).all()
    assert sorted(reason.split()[0] for _, reason in found["rejected"]) == [
        "cannot",
        "prediction",
        "scoring",
    ]
    assert [reason for _, reason in found["rejected_labels"]] == ["label is null"]


def test_the_monitor_sees_coverage_come_back_and_the_model_stay_wrong(tmp_path):
    frame = events(days=14, a_day=500)
    with beam.Pipeline("FnApiRunner") as pipeline:
        scored = pipeline | beam.Create([pa.table(frame)]) | AdaptIntervals(FIXED, alpha=0.2)
        scored | MonitorCoverage(FIXED, window="1d") | beam.Map(keep, str(tmp_path))
    reports = [json.loads(path.read_text())[0] for path in tmp_path.iterdir()]
    reports.sort(key=lambda report: report["window_start"])
    assert "undercoverage" in reports[3]["alerts"]
    assert [report["alerts"] for report in reports[-4:]] == [["bias"]] * 4
    assert reports[-1]["target_coverage"] == pytest.approx(0.8)
    assert reports[-1]["adaptation"]["shift"] == pytest.approx(4, abs=0.3)


def test_what_cannot_work_is_refused_when_the_pipeline_is_built():
    rows = beam.Pipeline("FnApiRunner") | beam.Create([{}])
    with pytest.raises(IcpError, match="`state` is for streams"):
        rows | "WithState" >> AdaptIntervals(FIXED, state="folder")
    with pytest.raises(IcpError, match="global window"):
        rows | beam.WindowInto(beam.window.FixedWindows(60)) | AdaptIntervals(FIXED)
