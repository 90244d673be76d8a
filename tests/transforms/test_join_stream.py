import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from icp_transforms.transforms.join.bucket_rows import EventsToBuckets, LabelsToBuckets
from icp_transforms.transforms.join.ticks import Ticks
from icp_transforms.values.schedule import Schedule
from tests.monitoring.events import draw, fit, scored
from tests.transforms.steps import HORIZON, SECOND, Join

SERVED = ["prediction", "lower", "upper", "guarantee", "calibrator_id"]


@pytest.fixture
def join(monkeypatch):
    return Join(monkeypatch)


def test_a_label_that_overtakes_its_event_is_not_given_to_the_ids_earlier_event(join):
    join.events(0, ["a"])
    join.labels(110, ["a"])
    join.reach(50 * SECOND)
    join.events(100, ["a"])
    join.reach(120 * SECOND)
    assert join.copies() == [("a", 100, 1)]


def test_labels_are_matched_when_the_stream_falls_silent(join):
    join.events(0, ["a"])
    join.labels(1, ["a"])
    join.wait(4)
    assert join.copies() == []
    join.wait(1)
    assert join.copies() == [("a", 0, 1)]
    join.reach(2 * HORIZON)
    assert (join.copies(), join.outputs["unmatched"]) == ([], [])


def test_no_wall_clock_timer_holds_the_watermark_once_no_label_waits(join):
    join.events(0, ["a"])
    join.labels(1, ["a"])
    join.labels(20, ["a"])
    for seconds, is_set in ((10, True), (30, False)):
        join.reach(seconds * SECOND)
        assert any("silence" in name for _, name, _ in join.timers) == is_set


def test_a_restored_join_goes_on_from_its_checkpoint_and_not_from_the_workers_memory(join):
    join.events(0, ["a", "b"])
    join.labels(1, ["a"])
    join.reach(10 * SECOND)
    checkpoint = join.checkpoint()
    assert join.copies() == [("a", 0, 1)]
    for _ in range(2):
        join.restore(checkpoint)
        join.labels(20, ["a", "b"], 2.0)
        join.reach(30 * SECOND)
        assert join.copies() == [("b", 0, 2)]
        assert [each.row["id"] for each in join.outputs.pop("unmatched")] == ["a"]


def test_a_label_at_the_horizon_is_decided_before_its_events_window_closes(join):
    join.events(59, ["a"])
    join.labels(659, ["a"])
    join.reach(60 * SECOND + HORIZON)
    assert join.copies() == [("a", 59, 1)]


def test_state_stays_under_a_hundred_bytes_an_id_and_ends_with_the_horizon(join):
    rng = np.random.default_rng(0)
    calibrator, size, sizes = fit(rng, center="smooth"), 1000, []
    for minute in range(25):
        ids = pa.array(np.arange(size) + minute * size + 10**7)
        table = scored(calibrator, pa.table({"id": ids, "prediction": draw(rng, size)[0]}))
        join.take(EventsToBuckets, table, 60 * minute, SERVED)
        labels = pa.table({"id": ids, "label": rng.random(size), "text": ["x" * 60] * size})
        join.take(LabelsToBuckets, labels, 60 * minute + 30)
        join.reach(60 * (minute + 1) * SECOND)
        sizes.append(join.state_bytes() / (10 * size))
    assert len(join.copies()) == 25 * size
    assert max(sizes) < 100 + len("10000000")
    join.reach(10 * HORIZON)
    assert join.state_bytes() < 1000  # the buckets' clocks
    assert join.outputs["unmatched"] == []


def test_a_backlog_sets_a_timer_a_window_and_gives_its_copies_in_one_table(monkeypatch):
    hour, size = 3600, 12_000
    join = Join(monkeypatch, window=hour * SECOND)
    ids, seconds = list(map(str, range(size))), np.arange(size) * 12 * hour // size
    join.events(seconds, ids)
    join.labels(seconds + np.random.default_rng(0).integers(600, size=size), ids)
    assert len(join.timers) <= 2 * (12 + 4)
    join.reach(13 * hour * SECOND)
    assert len(join.outputs[None]) == 1
    assert len(join.copies()) == size


LENGTHS = st.integers(1, 10_000).map(lambda seconds: seconds * SECOND)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(LENGTHS, LENGTHS, LENGTHS, st.lists(st.integers(0, 10**11), min_size=1, max_size=20))
def test_a_label_is_decided_in_time_for_its_window_and_its_period(horizon, window, period, times):
    windows, periods = (length and Schedule.every(length) for length in (window, period))
    ticks = Ticks(horizon, windows, periods).after(times)
    for time in times:
        decided_at = min(tick for tick in ticks if tick > time)
        earliest_event = time - horizon
        assert decided_at <= earliest_event // window * window + window + horizon
        assert decided_at <= time // period * period + period
    assert ticks[-1] <= max(times) + 60 * SECOND


def test_a_label_whose_event_was_forgotten_is_not_said_to_have_had_none(join):
    join.events(0, ["a", "b", "c", "d"])
    join.labels(1, ["stray"])
    join.reach(3 * HORIZON)
    join.labels(1, ["a"])
    join.reach(3 * HORIZON)
    reasons = {each.row["id"]: each.reason for each in join.outputs["unmatched"]}
    assert reasons["stray"] == "no event with its id came within the horizon"
    assert reasons["a"].startswith("it came after the stream's clock had passed its time")
    assert join.outputs["unmatched"][1].row.keys() == {"id", "timestamp", "label"}


def test_a_stream_in_which_nothing_matches_logs_an_id_from_each_side(join, caplog):
    join.events(0, [f"order-{n}" for n in range(50)])
    join.labels(1, list(range(50)))
    join.reach(2 * HORIZON)
    (record,) = caplog.records
    assert record.levelname == "ERROR"
    assert "An event's id is 'order-" in record.message
    assert len(join.outputs["unmatched"]) == 50
