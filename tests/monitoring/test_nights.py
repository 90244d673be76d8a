"""`icp monitor --state`: however the rows are split into runs, they add up to one long run."""

import json
import shutil
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import csv

from icp_transforms import Calibrator
from icp_transforms.cli.main import main
from icp_transforms.core.monitor.nightly.ledger import CountedRows, Sightings
from icp_transforms.io import storage
from icp_transforms.io.read.reports import read_reports
from icp_transforms.memory.state_files import claim_state
from tests.monitoring.events import changed, draw, events, fit, monitored, rounded

FIXTURE = Path(__file__).parents[1] / "fixtures" / "monitor_state_v1.icp"
DAY = 24
ROWS = 30  # a day

pytestmark = pytest.mark.filterwarnings("ignore::icp_transforms.HarmfulFitWarning")


@pytest.fixture
def calibrator(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stores = ["a", "b"] * 300
    calibrator = Calibrator.fit(
        *draw(np.random.default_rng(0), 600), groups=stores, group_by="store"
    )
    calibrator.save("model.icp")
    return calibrator


def stream(days, seed=1):
    """Its labels are too high in the second quarter of its days."""
    rng = np.random.default_rng(seed)
    day = np.arange(days).repeat(ROWS)
    predictions, labels = draw(rng, len(day))
    labels += 2.5 * (4 * day // days == 1)
    hours = DAY * day + rng.integers(DAY, size=len(day))
    store = rng.choice(["a", "b"], len(day))
    return events(predictions, labels, hours, id=np.arange(len(day)), store=store), day


def night(rows, labels=None, flags="", output="out/r.jsonl"):
    pq.write_table(rows, "events.parquet")
    if labels is not None:
        csv.write_csv(labels, "labels.csv")
        flags += " --labels labels.csv"
    line = "monitor --calibrator model.icp --input events.parquet --state state.icp"
    return main(f"{line} --output {output} --window 1d {flags}".split())


def results(output="out/r.jsonl"):
    def lines(kind):
        return list(map(json.loads, Path(f"out/r.{kind}.jsonl").read_text().splitlines()))

    reports = [report | {"revision": 0} for report in read_reports(output)]
    return rounded([reports, lines("change_points"), lines("incidents")])


def long_run(calibrator, table, **options):
    monitor = monitored(calibrator, table, **{"window": "1d"} | options)
    points = sorted(monitor.change_points(), key=lambda p: (p["time"], p["group"], p["signal"]))
    return rounded([monitor.reports(), points, monitor.incidents()])


class KilledError(BaseException):
    pass


def killed(monkeypatch, files_first, *night_arguments):
    """Runs a night that dies when it has put so many of its five files in place."""
    move, moved = storage.move, []

    def dying(source, target):
        if len(moved) == files_first:
            raise KilledError
        moved.append(move(source, target))

    with monkeypatch.context() as patch:
        patch.setattr(storage, "move", dying)
        with pytest.raises(KilledError):
            night(*night_arguments)


@pytest.mark.parametrize("seed", [1, 2])
def test_any_splits_repeats_and_kills_give_one_long_run(calibrator, monkeypatch, capsys, seed):
    rng = np.random.default_rng(seed)
    table, day = stream(60, seed)
    has_ids = seed % 3 != 2
    flags, options = [
        ("", {}),
        ("--window 3d --period 1d", {"window": "3d", "period": "1d"}),
        ("--baseline known.parquet", {"baseline": stream(200, 9)[0][ROWS * 100 :]}),
    ][seed % 3]
    if "baseline" in options:
        pq.write_table(options["baseline"], "known.parquet")
    output = "out/r.parquet" if seed % 3 == 1 else "out/r.jsonl"
    # Each event comes in the run of its day, or in the next. Its label may even come before it.
    ends = np.sort(rng.choice(np.arange(1, 60), 5, replace=False))
    event_run = ends.searchsorted(day + rng.integers(2, size=len(day)), "right")
    label_run = ends.searchsorted(day + rng.integers(-1, 4, size=len(day)), "right")
    for run in range(len(ends) + 1):
        is_again = rng.random(len(day)) < 0.2
        rows = table.filter((event_run == run) | ((event_run == run - 1) & is_again))
        labels = table.filter((label_run == run) | ((label_run == run - 1) & is_again))
        if has_ids:
            arguments = rows.drop_columns("label"), labels.select(["id", "timestamp", "label"])
        else:
            arguments = rows.drop_columns("id"), None
        arguments += (f"{flags} --horizon 5d", output)
        if run == 3 + seed % 3:
            killed(monkeypatch, rng.integers(4), *arguments)
        assert night(*arguments) == 0
        if run == 4:
            before = Path("state.icp").read_bytes(), Path(output).read_bytes()
            assert night(*arguments) == 0
            assert (Path("state.icp").read_bytes(), Path(output).read_bytes()) == before

    expected = long_run(calibrator, table, **options)
    assert "closed" in capsys.readouterr().out
    assert all(expected), "there must be change points and incidents to compare"
    assert results(output) == expected


def test_a_label_that_comes_after_a_refit_revises_yesterdays_report(calibrator, capsys):
    table, day = stream(2)
    yesterday, today = table.filter(day == 0), table.filter(day == 1)
    assert night(yesterday.drop_columns("label")) == 0
    assert {(r["revision"], r["labelled"]) for r in read_reports("out/r.jsonl")} == {(0, 0)}
    fit(np.random.default_rng(5)).save("model.icp")
    assert night(today.drop_columns("label"), yesterday.select(["id", "label"])) == 0
    assert "New in this run: 30 events and 30 labels" in capsys.readouterr().out
    *revised, newest = read_reports("out/r.jsonl")
    expected = [
        r | {"revision": 1} for r in monitored(calibrator, yesterday, window="1d").reports()
    ]
    assert rounded(revised) == rounded(expected)
    assert (newest["revision"], newest["events"], newest["labelled"]) == (0, 30, 0)


@pytest.mark.parametrize("with_labels", [False, True])
def test_a_forecast_that_comes_again_changed_is_warned_of(calibrator, capsys, with_labels):
    table, _ = stream(1)
    labels = table[:6].select(["id", "timestamp", "label"]) if with_labels else None
    rows = table.drop_columns("label").append_column("issued", table["timestamp"])
    assert night(rows, flags="--issued issued") == 0
    predictions = rows["prediction"].to_numpy().astype(np.float32)
    predictions[5:12] *= 1.2
    assert night(changed(rows, prediction=predictions), labels, "--issued issued") == 0
    assert "7 events came again with another prediction" in capsys.readouterr().err
    assert night(rows, labels, "--issued issued") == 0
    assert "another prediction" not in capsys.readouterr().err


def test_a_long_stretch_can_come_region_by_region(calibrator):
    table, _ = stream(40)
    for store in "ab":
        assert night(table.filter(pa.compute.field("store") == store), flags="--horizon 2d") == 0
    assert results() == long_run(calibrator, table)


def test_forecasts_of_one_time_are_apart_and_share_their_actual(calibrator):
    table, _ = stream(1)
    made = [table.append_column("issued", [[f"2023-12-{day}"] * ROWS]) for day in (29, 30, 31)]
    flags = "--issued issued"
    assert night(made[0].drop_columns("label"), flags=flags) == 0
    assert night(made[1].drop_columns("label"), table.drop_columns("prediction"), flags) == 0
    assert night(made[2].drop_columns("label"), flags=flags) == 0
    assert results() == long_run(calibrator, pa.concat_tables(made))


def test_the_state_stays_bounded_and_a_misdated_run_closes_nothing(calibrator, capsys):
    table, day = stream(160)
    table, sizes = changed(table, label=lambda _: [None] * len(day)), []
    for first, end in pairwise(range(0, 161, 20)):
        assert night(table.filter((first <= day) & (day < end)), flags="--horizon 5d") == 0
        sizes.append(Path("state.icp").stat().st_size)
        if first == 20:
            misdated = events([1.0], [1.0], hours=DAY * 9000, id=[-1], store=["a"])
            assert night(misdated, flags="--horizon 5d") == 0
    assert sizes[-1] < 1.1 * sizes[-3]
    assert "Rejected" not in capsys.readouterr().out
    before = results()
    assert sum(report["events"] for report in before[0]) == len(table) + 1
    assert night(table[:ROWS], flags="--horizon 5d") == 0
    assert "the state has closed the windows before" in Path("out/r.rejected.jsonl").read_text()
    assert results() == before


def test_rows_without_ids_are_told_apart_by_their_number_and_their_labels():
    ledger = CountedRows()

    def run(*labels):
        nonlocal ledger
        ledger = CountedRows(ledger.events, ledger.labelled, ledger.labels_without_ids)
        alike, no = np.zeros(len(labels), int), np.zeros(len(labels), bool)
        news = ledger.admit(Sightings(alike, alike.astype(np.uint64), no, np.array(labels), no))
        return [int(mask.sum()) for mask in news]

    assert run(np.nan, np.nan) == [2, 0]
    assert run(1.0, 1.0) == [0, 2]
    assert run(2.0) == [1, 1]
    assert run(1.0, 2.0, 1.0) == [0, 0]


def test_a_second_run_other_terms_and_another_file_are_refused(calibrator, capsys):
    rows, _ = stream(1)
    with claim_state("state.icp"):
        assert night(rows) == 2
    assert "Another run is using state.icp" in capsys.readouterr().err
    shutil.copy(FIXTURE, "state.icp")
    assert night(rows, flags="--window 2d") == 2
    assert "was kept with --window as 1 day" in capsys.readouterr().err
    shutil.copy("model.icp", "state.icp")
    assert night(rows) == 2
    assert "is not a state of `icp monitor`" in capsys.readouterr().err
    assert not Path("out/r.jsonl").exists()


def test_a_state_of_version_1_carries_on(calibrator):
    """It has had the first 20 of these days, four at a time and with the labels a day behind."""
    table, day = stream(24)
    shutil.copy(FIXTURE, "state.icp")
    labels = table.filter(day >= 19).select(["id", "label"])
    assert night(table.filter(day >= 20).drop_columns("label"), labels, "--horizon 2d") == 0
    reports, _, incidents = results()
    expected_reports, _, expected_incidents = long_run(calibrator, table)
    assert 10 < len(reports) < 40
    assert reports == expected_reports[-len(reports) :]
    assert incidents == expected_incidents != []


def test_a_column_may_be_watched_once_windows_in_parquet_have_closed(calibrator):
    rows, day = stream(27)
    rows = rows.append_column("age", [np.random.default_rng(0).normal(size=len(day))])
    pq.write_table(rows.filter(day < 20), "known.parquet")
    flags = "--baseline known.parquet --horizon 1d"
    for today, watch in {20: "", 23: "", 24: "", 25: "", 26: " --watch age"}.items():
        assert night(rows.filter(day == today), None, flags + watch, "out/r.parquet") == 0
    reports = read_reports("out/r.parquet")
    assert len(reports) == 10
    assert (reports[0]["watched"], reports[0]["p_values"]["feature_shift"]) == ([], None)
    assert reports[-1]["p_values"]["feature_shift"] > 0
