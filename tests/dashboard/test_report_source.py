import json
import uuid

import pytest
from hypothesis import given
from hypothesis import strategies as st

from icp_transforms.dashboard.report_source import ReportSource
from icp_transforms.errors import IcpError
from icp_transforms.io import storage
from icp_transforms.io.read.reports import parse_record
from icp_transforms.io.write.report_files import write_reports
from tests.dashboard.sample_reports import reports, write_lines


def read(*paths, **options):
    source = ReportSource([str(path) for path in paths], **options)
    source.refresh()
    return source


def window_count(source):
    return sum(group.health.totals.windows for group in source.tracker.status().groups)


def test_parquet_and_json_lines_give_the_same_history(tmp_path):
    for name in ("r.jsonl", "r.parquet"):
        write_reports(reports(), str(tmp_path / name))
    from_parquet = read(tmp_path / "*.parquet")
    assert window_count(from_parquet) == 12
    for source in (from_parquet, read(tmp_path / "r.jsonl")):
        assert source.tracker.reports("south", 9) == reports("south")


def test_files_that_come_change_and_go_are_followed(tmp_path):
    source = read(tmp_path / "later")
    write_lines(tmp_path / "later/a.jsonl", reports("north"))
    write_lines(tmp_path / "later/deep/b.jsonl", reports("south"))
    assert (source.refresh(), window_count(source)) == (True, 8)
    assert not source.refresh()
    write_lines(tmp_path / "later/a.jsonl", reports("north", hours=[0]))
    assert (source.refresh(), window_count(source)) == (True, 5)
    (tmp_path / "later/deep/b.jsonl").unlink()
    assert (source.refresh(), window_count(source)) == (True, 1)


def test_only_the_file_that_changed_is_read_again(tmp_path, monkeypatch):
    for hour in range(4):
        write_lines(tmp_path / f"{hour}.jsonl", reports("south", hours=[hour]))
    source, opened = read(tmp_path), []
    monkeypatch.setattr(storage, "open_raw", lambda path: opened.append(path) or open(path, "rb"))  # noqa: SIM115
    assert source.tracker.status().groups[0].health.totals.events == 2400
    revised = write_lines(tmp_path / "1.jsonl", [reports("south")[1] | {"events": 1600}])
    (tmp_path / "0.jsonl").unlink()
    source.refresh()
    assert opened == [revised]
    assert source.tracker.status().groups[0].health.totals.events == 2800


@pytest.mark.parametrize("step", ["match", "open_raw"])
def test_a_failed_listing_or_read_loses_nothing_and_is_tried_again(tmp_path, monkeypatch, step):
    def refuse(path):
        raise OSError("busy")

    source = read(write_lines(tmp_path / "r.jsonl", reports("north")), growing=True)
    write_lines(tmp_path / "r.jsonl", reports())
    with monkeypatch.context() as patch:
        patch.setattr(storage, step, refuse)
        assert (source.refresh(), source.refresh()) == (True, False)
        assert (source.problems, window_count(source)) == ([f"{tmp_path}/r.jsonl: busy"], 4)
    assert (source.refresh(), source.problems, window_count(source)) == (True, [], 12)


def test_an_object_store_is_read_by_the_same_rules():
    import tests.io.test_storage  # noqa: F401  It registers memory://.

    folder = f"memory://{uuid.uuid4().hex}/reports"
    write_reports(reports("north"), f"{folder}/a.jsonl")
    write_reports(reports("south"), f"{folder}/deep/b.parquet")
    storage.write_atomically(f"{folder}/a.rejected.jsonl", b"stray")
    source = read(folder)
    assert (source.problems, window_count(source)) == ([], 8)
    storage.delete(f"{folder}/a.jsonl")
    assert (source.refresh(), window_count(source)) == (True, 4)


def test_every_bad_line_is_counted_until_its_file_is_mended(tmp_path):
    path = write_lines(tmp_path / "r.jsonl", ["stray", *reports("north"), {}])
    source = read(path, growing=True)
    assert (source.problem_count, len(source.problems), window_count(source)) == (2, 1, 4)
    write_lines(tmp_path / "r.jsonl", reports("north"))
    assert (source.refresh(), source.problem_count) == (True, 0)


def test_staged_files_and_set_aside_rows_are_not_reports(tmp_path):
    for name in (
        ".temp/a.jsonl",
        "beam-temp-1/a.jsonl",
        "r.rejected.jsonl",
        "_x.jsonl",
        "notes.txt",
    ):
        write_lines(tmp_path / name, [{"row": 1}])
    write_lines(tmp_path / "r.jsonl", reports("north"))
    source = read(tmp_path)
    assert (source.problems, window_count(source)) == ([], 4)


def test_change_points_beside_a_file_are_read(tmp_path):
    point = {"version": 1, "time": "2025-01-01T02:00:00Z", "group": "south", "signal": "bias"}
    write_lines(
        tmp_path / "r.change_points.jsonl", [point | {"direction": "up", "message": "moved"}]
    )
    tracker = read(write_lines(tmp_path / "r.jsonl", reports())).tracker
    assert [list(group.details.change_times) for group in tracker.status().groups] == [
        ["bias"],
        [],
        [],
    ]
    assert tracker.change_points("south", point["time"])[0]["message"] == "moved"
    assert tracker.change_points("south", "2025-01-01T03:00:00Z") == []


def test_half_a_line_is_a_fault_only_in_a_finished_file(tmp_path):
    path = tmp_path / "r.jsonl"
    path.write_text("\n".join(map(json.dumps, reports("north")))[:-20])
    growing = read(path, growing=True)
    assert (growing.problems, window_count(growing)) == ([], 3)
    assert read(path).problems == [f"{path}:4: not a line of JSON"]


def test_an_editors_byte_order_mark_is_passed_over_and_another_encoding_is_named(tmp_path):
    path = tmp_path / "r.jsonl"
    text = "\n".join(map(json.dumps, reports("north")))
    path.write_text(text, "utf-8-sig")
    assert read(path).tracker.reports("north", 9) == reports("north")
    path.write_text(text, "utf-16")
    assert read(path).problems == [f"{path}:1: not UTF-8 text"]


def test_damaged_parquet_is_named_and_the_rest_is_read(tmp_path):
    (tmp_path / "bad.parquet").write_text("not parquet")
    write_lines(tmp_path / "r.jsonl", reports("north"))
    source = read(tmp_path)
    assert "bad.parquet" in source.problems[0]
    assert window_count(source) == 4


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "newer icp-transforms"),
        ({"window_end": "2025-01-01T00:00:00"}, "window_end"),
        ({"alerts": ["bias"]}, "differ in length"),
        ({"time_zone": "Europe/Atlantis"}, "time_zone: .*Atlantis"),
    ],
)
def test_a_bad_report_names_its_cause(change, cause):
    with pytest.raises(IcpError, match=cause):
        parse_record(reports()[0] | change)


@given(
    st.dictionaries(
        st.sampled_from(["window_start", "signal", "version"]), st.integers() | st.text()
    )
)
def test_stray_records_raise_only_our_error(fields):
    with pytest.raises(IcpError):
        parse_record(fields)
