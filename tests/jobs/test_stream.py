"""The streaming job in this process. tests/engines runs it on Flink, Prism and Kafka."""

import json
import socket
from operator import itemgetter
from pathlib import Path

import apache_beam as beam
import numpy as np
import pytest
import yaml

from icp_transforms import Calibrator, IcpError
from icp_transforms.cli.main import main
from icp_transforms.dashboard.report_source import ReportSource
from icp_transforms.jobs.config import load_config, parse_config
from icp_transforms.jobs.stream.launch import run_stream
from icp_transforms.jobs.stream.settings import StreamJob
from icp_transforms.transforms.connectors.folder.source import FolderFeed
from icp_transforms.values.json_text import to_json
from tests.adaptive.runs import actuals_of, forecasts, live
from tests.monitoring.events import draw, fit
from tests.streaming.fake_kafka import FakeKafka
from tests.streaming.streams import (
    assert_as_in_memory,
    hours_of_events,
    inspecting_each_step_once,
    labels_of,
    lines_in,
    message_of,
    reports_in,
    run_until,
    without_label,
    write_lines,
)

ROOT = Path(__file__).parents[2]
FOLDERS = {"input": "in", "output": "out", "reports": "reports", "dead_letters": "dead"}
SECTION = FOLDERS | {"calibrator": "model.icp", "window": "1h"}


@pytest.fixture(autouse=True)
def a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    fit(np.random.default_rng(0), 500).save("model.icp")


def test_groups_options_and_bad_rows_end_where_they_should():
    stores = ["a/..", "b"] * 1000
    calibrator = Calibrator.fit(
        *draw(np.random.default_rng(0), 2000), groups=stores, group_by="store"
    )
    calibrator.save("model.icp")
    rows = [
        row | {"store": store} for row, store in zip(hours_of_events(range(4)), stores, strict=True)
    ]
    bad = [rows[0] | change for change in ({"store": "c"}, {"prediction": "?"}, {"label": "?"})]
    Path("in/a").write_text("".join(json.dumps(row) + "\n" for row in rows + bad))
    job = StreamJob(**SECTION, method="ticp", alpha=(0.2, 0.05), prefix="icp_")

    summary = run_until(job, lambda: lines_in(Path("reports")))
    assert summary == "Events scored: 2,001. Windows reported: 8. Dead letters: 3."

    predictions = [row["prediction"] for row in rows]
    added = calibrator.predict(predictions, groups=stores, method="ticp", alpha=(0.2, 0.05))
    expected = [
        row | {f"icp_{name}": value for name, value in more.items()}
        for row, more in zip(rows, added.to_arrow().to_pylist(), strict=True)
    ]
    assert [row for row in lines_in(Path("out")) if row["label"] != "?"] == expected
    assert len(lines_in(Path("out/2024-01-01T03-00-00Z"))) == 500
    letters = {each["reason"]: json.loads(message_of(each)) for each in lines_in(Path("dead"))}
    assert letters == {
        "group 'c' was not in the calibration data": bad[0],
        "prediction is not a number": bad[1],
        "label is not a number": bad[2],
    }
    (served := ReportSource(["reports"])).refresh()
    assert served.problems == []
    assert [report["events"] for report in lines_in(Path("reports"))] == [250] * 8


def test_labels_from_their_own_folder_reach_the_reports_or_the_dead_letters():
    (calibrator := fit(np.random.default_rng(0))).save("model.icp")
    rows = hours_of_events(range(2), 6)
    good = labels_of(rows, 60)
    bad = [good[0] | change for change in ({"id": "stray"}, {"id": None}, {"label": "?"})]
    write_lines("in/a", without_label(rows))
    write_lines("labels/a", good + bad)

    run_until(
        StreamJob(**SECTION, labels="labels", horizon="1h"), lambda: reports_in(Path("reports"))
    )
    reports = reports_in(Path("reports"))
    assert [report["labelled"] for report in reports] == [6, 6]
    assert_as_in_memory(reports, calibrator, rows)
    letters = {each["reason"]: json.loads(message_of(each)) for each in lines_in(Path("dead"))}
    assert letters == {
        "no event with its id came within the horizon": bad[0],
        "id is null": bad[1],
        "label is not a number": bad[2],
    }


def test_a_scale_quantiles_a_baseline_and_watched_fields_reach_the_job():
    rng = np.random.default_rng(0)

    def events(hours, load):
        rows = hours_of_events(hours, 40)
        return [row | {"spread": rng.uniform(1, 2), "load": rng.normal(load)} for row in rows]

    write_lines("healthy.jsonl", events(range(100), 0))
    assert main(["fit", "--input=healthy.jsonl", "--output=model.icp", "--scale=spread"]) == 0
    write_lines("in/a", rows := events([200], 0) + events([201], 5))
    options = {"baseline": "healthy.jsonl", "watch": ["load"], "false_alarm_rate": 0.1}
    run_until(StreamJob(**SECTION, **options, quantiles=[0.5]), lambda: reports_in(Path("reports")))

    predictions, scale = ([row[name] for row in rows] for name in ("prediction", "spread"))
    added = Calibrator.load("model.icp").predict(predictions, scale=scale, quantiles=[0.5])
    assert lines_in(Path("out")) == list(map(dict.__or__, rows, added.to_arrow().to_pylist()))
    assert ["feature_shift" in each["alerts"] for each in reports_in(Path("reports"))] == [
        False,
        True,
    ]


def test_a_series_reaches_the_intervals_and_the_reports_of_late_labels():
    predictions, labels = draw(np.random.default_rng(0), 400)
    sizes = np.resize([1, 1000], 400)
    calibrator = Calibrator.fit(
        predictions * sizes, labels * sizes, series=sizes, series_columns="shop", center="model"
    )
    calibrator.save("model.icp")
    rows = [
        row | {"shop": size, "prediction": row["prediction"] * size, "label": row["label"] * size}
        for row, size in zip(hours_of_events(range(2), 30), [1, 1000, 30] * 20, strict=True)
    ]
    write_lines("in/a", without_label(rows))
    write_lines("labels/a", labels_of(rows, 1))
    job = StreamJob(**SECTION, labels="labels", horizon="1h")
    run_until(job, lambda: lines_in(Path("out")), patience=60)

    scored = sorted(lines_in(Path("out")), key=itemgetter("timestamp"))
    shops = [row["shop"] for row in rows]
    expected = calibrator.predict([row["prediction"] for row in rows], series=shops)
    assert [row["upper"] for row in scored[:30]] == pytest.approx(expected.upper[:30])
    assert {row["shop"] for row in scored if "pooled" in row["guarantee"]} == {30}
    labels = np.array([row["label"] for row in rows])
    is_covered = (expected.lower <= labels) & (labels <= expected.upper)
    report = reports_in(Path("reports"))[0]
    assert (report["labelled"], report["coverage"]) == (30, is_covered[:30].mean())


def test_adapt_moves_the_intervals_toward_the_labels():
    fit(np.random.default_rng(0)).save("model.icp")
    hours = [
        [row | {"label": row["label"] + 3} for row in hours_of_events([n], 50)] for n in range(3)
    ]
    waiting = list(enumerate(hours))

    def send_the_next_hour_once_the_last_is_read():
        if len(lines_in(Path("out"))) == 50 * (3 - len(waiting)) and waiting:
            number, rows = waiting.pop(0)
            write_lines(f"in/{number}", rows)
        return len(lines_in(Path("out"))) == 150

    run_until(
        StreamJob(**SECTION, adapt="1h", max_delay=0), send_the_next_hour_once_the_last_is_read
    )
    shifts = [row["adapt_shift"] for row in lines_in(Path("out"))]
    assert set(shifts[:50]) == {0}
    assert min(shifts[100:]) > 1
    assert [report["labelled"] for report in reports_in(Path("reports"))] == [50] * 3


def test_a_batch_with_no_usable_row_passes_and_a_source_error_is_raised(monkeypatch):
    Path("in/a").write_text('{"timestamp": 1}\n')
    Path("in/b").write_text("?\n")
    poll = FolderFeed.poll

    def poll_once(feed, progress):
        if progress.files:
            raise IcpError("the source broke")
        return poll(feed, progress)

    monkeypatch.setattr(FolderFeed, "poll", poll_once)
    with pytest.raises(IcpError, match="the source broke"):
        run_stream(StreamJob(**SECTION, max_delay=0))
    assert sorted(map(message_of, lines_in(Path("dead")))) == [b"?", b'{"timestamp": 1}']


def test_the_trial_finds_its_planted_faults(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("icp_transforms.jobs.demo.stream._SECONDS_BETWEEN_FILES", 0.2)
    with inspecting_each_step_once():
        assert main(["demo", "--stream", "--output", str(tmp_path)]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert "Events scored: 144,000. Windows reported: 18. Dead letters: 0." in lines
    for day, alert in (("2025-01-02", "prediction_shift"), ("2025-01-03", "undercoverage")):
        assert [alert in line for line in lines if line.startswith(f"{day}T")] == [True] * 6


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"input": "kafka://localhost:9092"}, "stream.input: .* is not a folder, kafka"),
        ({"output": "scored.parquet"}, "stream.output: .* is not a folder"),
        ({"output": "in/scored"}, "output must be apart from input"),
        ({"reports": "pubsub://projects/p/subscriptions/s"}, "must be a topic"),
        ({"labels": "labels"}, "labels and horizon"),
        ({"labels": "kafka://h:1/labels", "horizon": "1h"}, "must both be"),
        ({"labels": "labels", "horizon": "1h", "allowed_lateness": "5m"}, "at least the horizon"),
        ({"max_delay": "soon"}, "stream.max_delay: 'soon' is not a duration"),
        ({"period": "2h"}, "no longer than the window"),
        ({"period": "1ms"}, "the limit is 10,000"),
        ({"alpha": 2}, "alpha must be"),
        ({"windw": "1h"}, "stream.windw"),
    ],
)
def test_a_mistake_is_named_before_anything_starts(change, cause):
    with pytest.raises(IcpError, match=cause):
        parse_config(yaml.safe_dump({"version": 1, "stream": SECTION | change}).encode(), "job")


@pytest.mark.parametrize("runner", ["DirectRunner", "FlinkRunner", "PrismRunner"])
def test_a_savepoint_is_refused_where_it_would_be_ignored(monkeypatch, runner):
    monkeypatch.setattr("icp_transforms.jobs.stream.launch.run_pipeline", pytest.fail)
    with pytest.raises(IcpError, match="Only a Flink cluster restores --savepoint_path"):
        run_stream(StreamJob(**SECTION), [f"--runner={runner}", "--savepoint_path", "saved"])


def test_a_job_server_that_does_not_answer_is_named():
    with socket.create_server(("127.0.0.1", 0)) as mute:
        endpoint = f"127.0.0.1:{mute.getsockname()[1]}"
        flags = ["--runner=PortableRunner", f"--job_endpoint={endpoint}", "--job_server_timeout=1"]
        with pytest.raises(IcpError, match=f"No job server answers at {endpoint}"):
            run_stream(StreamJob(**SECTION), flags)


def test_a_sink_that_cannot_be_written_is_refused_at_launch():
    Path("dead").touch()
    with pytest.raises(IcpError, match=r"Cannot write .*dead"):
        run_stream(StreamJob(**SECTION))


def test_a_steps_saved_timers_are_found_whatever_other_steps_there_are(monkeypatch):
    def ids(build, *_, **__):
        build(pipeline := beam.Pipeline("FnApiRunner"))
        steps = pipeline.to_runner_api().components.transforms
        graphs.append({step.unique_name: id for id, step in steps.items()})

    monkeypatch.setattr("icp_transforms.jobs.stream.launch.run_pipeline", ids)
    Path("in2").mkdir()
    graphs = []
    for more in ({}, {"labels": "in2", "horizon": "1h"}):
        run_stream(StreamJob(**SECTION, **more), ["--runner=FlinkRunner"])
    assert len(graphs[0]) < len(graphs[1])
    assert graphs[0].items() <= graphs[1].items()


def test_the_steps_keep_the_labels_by_which_a_savepoint_knows_them(monkeypatch):
    def note_labels(build, *_, **__):
        build(pipeline := beam.Pipeline("FnApiRunner"))
        steps = pipeline.to_runner_api().components.transforms.values()
        labels.update(step.unique_name for step in steps)

    monkeypatch.setattr("icp_transforms.jobs.stream.launch.run_pipeline", note_labels)
    FakeKafka(monkeypatch, input=1, labels=1, output=1)
    joined = {key: f"kafka://broker/{key}" for key in ("input", "labels", "output")}
    joined["horizon"] = "1h"
    labels = set()
    for changes in ({}, joined, joined | {"adapt": "1h"}):
        run_stream(StreamJob(**SECTION | changes), ["--runner=FlinkRunner"])
    released = (ROOT / "tests" / "fixtures" / "step_labels_0.2.0.txt").read_text().splitlines()
    assert set(released) - labels == set()


def test_a_stream_config_of_version_1_opens_whole():
    path = ROOT / "tests" / "fixtures" / "stream_config_v1.yaml"
    stored = yaml.safe_load(path.read_text())["stream"]
    loaded = load_config(str(path)).stream.as_dict()
    assert json.loads(to_json({key: loaded[key] for key in stored})) == stored


def test_a_stream_reports_and_adapts_by_local_months():
    days = np.arange("2024-02-01", "2024-05-01", dtype="datetime64[D]")
    rows = [{"id": n, "timestamp": str(day), "prediction": 5.0} for n, day in enumerate(days)]
    write_lines("in/a", rows)
    write_lines("labels/a", [row | {"label": 9.0} for row in rows])
    calendar = {"window": "1mo", "adapt": "1mo", "time_zone": "Europe/London"}
    job = StreamJob(**SECTION | calendar, labels="labels", horizon="1d")

    run_until(job, lambda: reports_in(Path("reports")))
    starts = ["2024-02-01T00:00:00Z", "2024-03-01T00:00:00Z", "2024-03-31T23:00:00Z"]
    found = [(each["window_start"], each["labelled"]) for each in reports_in(Path("reports"))]
    assert found == list(zip(starts, [29, 31, 30], strict=True))
    uppers = [
        {row["upper"] for row in lines_in(folder)} for folder in sorted(Path("out").iterdir())
    ]
    assert [len(of_month) for of_month in uppers] == [1, 1, 1]
    assert len(set.union(*uppers)) == 3


def test_forecasts_are_served_when_issued_and_reported_by_the_time_that_they_are_for():
    frame = forecasts(days=3, horizons=(1, 2))
    actuals = actuals_of(frame)
    as_text = {"orient": "records", "lines": True, "date_format": "iso"}
    for day, issued in frame.drop(columns="label").groupby("day"):
        issued.to_json(f"in/{day}", **as_text)
    write_lines("labels/untimed", [{"store": "s0", "item": 0, "label": 1}])
    actuals.to_json("labels/actuals", **as_text)
    keys = {"id": ["store", "item"], "issued": "issued", "labels": "labels", "horizon": "1d"}
    job = StreamJob(**SECTION | {"window": "1d"}, **keys, adapt="1d", buckets=1)

    run_until(job, lambda: len(lines_in(Path("out"))) == len(frame))
    fullest = {each["window_start"]: each for each in reports_in(Path("reports"))}
    by_target = frame.groupby("timestamp").size().tolist()
    assert [(each["events"], each["labelled"]) for each in fullest.values()] == [
        (size, size) for size in by_target
    ]
    assert [each["reason"] for each in lines_in(Path("dead"))] == ["timestamp is null"]
    scored = sorted(lines_in(Path("out")), key=itemgetter("day", "store", "item", "h"))
    expected = live(frame, Calibrator.load("model.icp"))
    assert [[row["lower"], row["upper"]] for row in scored] == expected.tolist()
