"""The clock, the commits and the replay, on a broker in memory and with a clock that is set."""

import json
import random
from types import SimpleNamespace

import pytest
from confluent_kafka import TopicPartition

from icp_transforms import IcpError
from icp_transforms.transforms.connectors.kafka import clients
from icp_transforms.transforms.connectors.kafka.commits import SETTLE_SECONDS, Settling, commit_note
from icp_transforms.transforms.connectors.kafka.progress import PartitionProgress
from icp_transforms.transforms.state.timers import HELD_BACK_SECONDS
from tests.streaming.fake_kafka import Log
from tests.streaming.polled_job import (
    HORIZON,
    MAX_DELAY,
    NEVER,
    PATIENCE,
    SECOND,
    START,
    WINDOWS,
    Job,
    broker_with_a_set_clock,
    event,
)


@pytest.fixture
def kafka(monkeypatch):
    return broker_with_a_set_clock(monkeypatch)


def test_a_busy_partition_that_runs_behind_holds_the_clock_and_a_quiet_one_does_not(kafka):
    def send():
        kafka.send("events", 0, event(kafka.time))
        kafka.send("events", 1, event(kafka.time - 180))

    (job := Job(kafka)).run(60, send)
    assert (len(job.rows), job.late()) == (120, [])
    assert job.watermark == kafka.time - 180 - MAX_DELAY
    job.run(PATIENCE + 1)
    assert job.watermark == START + 60 - MAX_DELAY


@pytest.mark.parametrize("first_end", ["aborted", "open"])
def test_only_committed_events_move_the_clock(kafka, first_end):
    def send():
        for second in range(180):
            kafka.send("events", second % 2, event(START - 180 + second), state="open")

    kafka.send("events", 0, event(START - 200))
    job = Job(kafka)
    send()
    if first_end == "aborted":
        kafka.end_transaction("events", "aborted")
    job.run(2 * PATIENCE)
    assert job.watermark <= START - 200 - MAX_DELAY
    if first_end == "aborted":
        send()
    kafka.end_transaction("events", "done")
    job.run(2 * PATIENCE)
    assert (len(job.rows), job.late(), job.watermark) == (181, [], START - 1 - MAX_DELAY)


@pytest.mark.parametrize("seed", range(12))
def test_on_any_schedule_no_event_within_the_delay_is_late_and_the_clock_gets_there(kafka, seed):
    """Each partition has its own lag and gaps, and the runner polls whichever it likes."""
    rng = random.Random(seed)
    lags, due, sent = [rng.choice([0, 0, 45, 600]) for _ in range(3)], [0, 0, 0], []
    job, kafka.batch = Job(kafka), rng.choice([2, 50])
    for second in range(150):
        kafka.time += 1
        for number in (n for n in range(3) if due[n] <= second):
            for _ in range(rng.randint(1, 5)):
                sent.append(
                    event(kafka.time - lags[number] - rng.uniform(0, MAX_DELAY - 1), len(sent))
                )
                kafka.send("events", number, sent[-1])
            due[number] = second + rng.choice([1, 1, 3, PATIENCE - 5])
        job.poll(*rng.choices(range(4), k=rng.randint(1, 4)))
    job.run(200)
    assert sorted(row.id for row in job.rows) == list(range(len(sent)))
    assert job.late() == []
    assert job.watermark == pytest.approx(max(e["timestamp"] for e in sent) - MAX_DELAY, abs=9)


@pytest.mark.parametrize("seed", range(8))
def test_on_any_schedule_of_crashes_nothing_is_lost_and_every_open_window_is_whole(kafka, seed):
    """Output counts as written once a checkpoint holds it and the sink's buffer time has passed."""
    rng = random.Random(seed)
    lags, sent, written, closed = [rng.choice([0, 90]) for _ in range(3)], {}, {}, NEVER
    kafka.batch = rng.choice([3, 50])

    def send():
        for number in range(3):
            for _ in range(rng.randint(0, 2)):
                sent[len(sent)] = kafka.time - lags[number] - rng.choice([0, 0, 5, 70])
                kafka.send("events", number, event(sent[len(sent) - 1], len(sent) - 1))
        sent[len(sent)] = kafka.time - rng.choice([0, 30])
        kafka.send("labels", 0, event(sent[len(sent) - 1], len(sent) - 1))

    replays = 0
    for seconds in (*rng.choices([2, 12, 100], k=3), 200, None):
        job, history = Job(kafka, rng.choice("ab")), []
        until = NEVER if job.start.watermark is None else job.start.watermark / SECOND
        assert until <= closed
        for _ in range(seconds or 0):
            kafka.time += 1
            send()
            job.calibrator = rng.choice("ab") if rng.random() < 0.03 else job.calibrator
            job.poll(*rng.choices(range(4), k=rng.randint(2, 8)))
            history.append((kafka.time, job.watermark))
            if rng.random() < 0.2:
                job.checkpoint()
        job.run(0 if seconds else 250)

        for row in job.rows:
            if row.is_replayed:
                assert written[row.id] == row.calibrator
                assert row.watermark <= until - WINDOWS
                replays += 1
            elif not seconds or row.read_at + 4 * HELD_BACK_SECONDS <= kafka.time:
                written[row.id] = row.calibrator
        closed = max(
            [closed, *(w for at, w in history if at + 4 * HELD_BACK_SECONDS <= kafka.time)]
        )
    assert written.keys() == sent.keys()
    read = sorted(row.id for row in job.rows)
    assert len(set(read)) == len(read)
    assert {id for id, time in sent.items() if time >= until - WINDOWS - HORIZON} <= set(read)
    assert replays
    assert len(read) < len(sent)


@pytest.mark.parametrize("seed", range(8))
def test_a_position_is_committed_once_a_checkpointed_poll_shows_its_output_written(seed):
    """A slow checkpoint proves nothing of the time between its poll and its end."""
    rng, settling = random.Random(seed), Settling()
    polled_at, now, ends, committed = 0, 0, [], None
    for position in range(200):
        polled_at += rng.uniform(0, SETTLE_SECONDS / 2)
        now = max(now, polled_at + rng.choice([0.1, 0.1, 0.1, 3 * SETTLE_SECONDS]))
        ends.append(now)
        safe = settling.add(position, polled_at, now)
        committed = committed if safe is None else safe
        written = [each for each, end in enumerate(ends) if end + SETTLE_SECONDS <= polled_at]
        assert committed == max(written, default=None)
    assert committed > 100


@pytest.mark.parametrize(
    ("reset", "start", "ids"),
    [
        ("earliest", "at the oldest offset, and reads up to 3 messages as new", [1, 2, 3]),
        ("latest", "at the end, as auto.offset.reset says, and passes over up to 3 messages", []),
    ],
)
def test_a_group_whose_offsets_expired_is_told_where_it_starts(kafka, caplog, reset, start, ids):
    job = Job(kafka)
    kafka.send("events", 0, event(START, 0), event(START, 1))
    kafka.send("events", 2, event(START, 2))
    job.settle()
    Job(kafka)
    assert caplog.messages == []

    kafka.commits.clear()
    kafka.topics["events"][0].first = 1
    kafka.send("events", 2, event(START, 3))
    (job := Job(kafka, auto_offset_reset=reset)).run(2)
    (message,) = caplog.messages
    assert message.startswith("The group 'job' has no offsets for events[0, 2].")
    assert "offsets.retention.minutes" in message
    assert message.endswith(f"the job starts {start}.")
    assert [row.id for row in job.rows] == ids


def test_a_job_that_dies_while_it_replays_leaves_the_watermark_where_it_was(kafka):
    kafka.send("events", 0, event(START - 500))
    kafka.send("events", 1, event(START))
    kafka.send("events", 2, event(START))
    Job(kafka).settle()
    kafka.send("events", 0, event(START))
    job = Job(kafka)
    for _ in range(3):  # Partition 1 is never polled, so this job's own watermark stays unknown.
        kafka.time += PATIENCE
        job.poll(0, 2, 3)
        job.checkpoint()
    assert kafka.commits["events", 0].offset == 2
    assert Job(kafka).start.watermark == (START - 500 - MAX_DELAY) * SECOND


def test_the_note_of_a_long_run_fits_a_commit_and_keeps_a_replay_short():
    progress, step = PartitionProgress.at(0), 997
    for offset in range(step, 3000 * step, step):
        batch = SimpleNamespace(
            newest=None, latest=START * SECOND + offset, calibrator_id=f"{offset:016}"
        )
        progress = progress.after(batch, offset, 0)
    huge = progress._replace(marks=tuple(mark._replace(offset=2**50) for mark in progress.marks))
    assert len(commit_note(huge, START * SECOND)) <= 4096
    for needed in (10**4, 10**5, 10**6, 2 * 10**6):
        replayed = (
            progress.offset - progress.rewound(START * SECOND + progress.offset - needed).offset
        )
        assert needed <= replayed <= 1.35 * needed


@pytest.mark.parametrize("is_from_savepoint", [False, True])
def test_offsets_of_the_first_release_are_replayed_from_far_enough_back(kafka, is_from_savepoint):
    for second in range(1000):
        kafka.time += 1
        kafka.deal("events", [event(kafka.time, second)] * 3)
    offsets = {("events", 0): 900, ("events", 1): 800, ("events", 2): 1000, ("labels", 0): 0}
    if not is_from_savepoint:
        kafka.commits = {name: TopicPartition(*name, offset) for name, offset in offsets.items()}
    (job := Job(kafka, saved=offsets if is_from_savepoint else {})).run(5)

    until = job.start.watermark / SECOND - START
    assert 600 < until <= 800 - MAX_DELAY
    ids = [row.id for row in job.rows]
    assert all(ids.count(id) == 3 for id in range(int(until) - WINDOWS - HORIZON - 1, 1000))
    assert min(ids) > 100
    fresh = [row for row in job.rows if not row.is_replayed]
    assert len(fresh) == 300 + (3 * 61 if is_from_savepoint else 0)  # with the last minute


def test_a_job_that_began_at_the_end_never_replays_what_came_before_it(kafka):
    kafka.deal("events", [event(START, "before")] * 3)
    job = Job(kafka, auto_offset_reset="latest")
    kafka.deal("events", [event(START, "after")] * 3)
    job.settle()
    (job := Job(kafka, auto_offset_reset="latest")).run(2)
    assert [(row.id, row.is_replayed) for row in job.rows] == [("after", True)] * 3


def test_a_partition_that_was_added_is_read_from_its_start(kafka):
    (job := Job(kafka)).settle()
    kafka.topics["events"] += [Log(), Log()]
    kafka.send("events", 4, event(START, "new"))
    job.settle()
    assert [row.id for row in job.rows] == ["new"]
    assert kafka.commits["events", 4].offset == 1


@pytest.mark.parametrize("when", ["running", "stopped"])
def test_what_retention_removed_unread_is_reported_or_is_an_error_if_so_set(kafka, when):
    job, strict = Job(kafka), Job(kafka, auto_offset_reset="error")
    kafka.send("events", 1, *(event(START, id) for id in range(10)))
    kafka.topics["events"][1].first = 7
    gone = r"retention removed offsets 0 to 6 of events\[1\] before they were read"
    with pytest.raises(IcpError, match=f"{gone}, and auto.offset.reset is error"):
        strict.poll() if when == "running" else Job(kafka, auto_offset_reset="error")
    (job := job if when == "running" else Job(kafka)).run(2)
    assert [row.id for row in job.rows] == [7, 8, 9]
    assert [reason for _, reason in job.rejected] == [gone.replace("\\", "")]


def test_a_replay_that_retention_cut_short_is_warned_of(kafka):
    kafka.send("events", 0, *(event(START + id, id) for id in range(10)))
    Job(kafka).settle()
    kafka.topics["events"][0].first = 4
    with pytest.warns(UserWarning, match=r"removed messages of events\[0\] that open windows"):
        (job := Job(kafka)).run(2)
    assert ([row.id for row in job.rows], job.rejected) == (list(range(4, 10)), [])


@pytest.mark.parametrize("is_stopped", [False, True])
def test_a_topic_that_was_made_anew_is_read_from_its_start(kafka, is_stopped):
    kafka.send("events", 0, *[event(START)] * 5)
    (job := Job(kafka)).settle()
    kafka.topics["events"][0].records.clear()
    kafka.send("events", 0, event(START, "new"))
    (job := Job(kafka) if is_stopped else job).run(2)
    assert (job.rows[-1].id, job.rows[-1].is_replayed) == ("new", False)
    assert "events[0] ends before the saved offset 5" in job.rejected[0].reason


def test_a_tombstone_is_named_with_its_key(kafka):
    kafka.send("events", 0, None, key=b"order-7")
    kafka.send("events", 1, None, event(START))
    (job := Job(kafka)).poll()
    assert len(job.rows) == 1
    assert [reason for _, reason in job.rejected] == [
        "the message is a tombstone with the key 'order-7'",
        "the message is a tombstone with no key",
    ]


def test_a_label_without_a_time_has_that_of_its_record_whenever_it_is_read(kafka):
    kafka.send("labels", 0, {"id": 1})
    (job := Job(kafka)).run(5)
    assert [row.time for row in job.rows] == [START]


def test_a_note_of_a_later_release_is_refused_and_another_tools_is_passed_over(kafka):
    kafka.commits["events", 0] = TopicPartition("events", 0, 0, "mirror-maker")
    assert Job(kafka).start.watermark is None
    kafka.commits["events", 0] = TopicPartition("events", 0, 0, json.dumps(["icp", 2]))
    with pytest.raises(IcpError, match="upgrade icp-transforms"):
        Job(kafka)


def test_a_variable_that_is_not_set_is_an_error(kafka, monkeypatch):
    settings = {"sasl.password": "${ICP_SECRET}$1"}
    with pytest.raises(IcpError, match=r"sasl.password names \$\{ICP_SECRET\}, which is not set"):
        clients.consumer("broker", settings)
    monkeypatch.setenv("ICP_SECRET", "sesame")
    assert clients.consumer("broker", settings)._settings["sasl.password"] == "sesame$1"
