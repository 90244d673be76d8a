"""What a real broker and client do, that tests/streaming/fake_kafka.py only imitates."""

import json
import time
import uuid

import pytest
from confluent_kafka import Producer, TopicPartition

from icp_transforms import IcpError
from icp_transforms.jobs.stream_runner import run_stream
from icp_transforms.jobs.stream_settings import StreamJob
from tests.engines.jobs import CALIBRATOR
from tests.engines.servers import PATIENCE, stream_job, wait_for
from tests.engines.topics import Received, send
from tests.streaming.streams import (
    assert_as_in_memory,
    hours_of_events,
    lines_in,
    message_of,
    reports_in,
    run_until,
)

pytestmark = pytest.mark.engines


def test_an_aborted_transaction_moves_no_clock(kafka, stream, tmp_path):
    events, rows = kafka.new_topic(), hours_of_events(range(3), 20)
    producer = Producer({"bootstrap.servers": kafka.servers, "transactional.id": uuid.uuid4().hex})
    producer.init_transactions(PATIENCE)

    def transact(rows, end):
        producer.begin_transaction()
        for number, row in enumerate(rows):
            producer.produce(events, json.dumps(row), partition=number % 4)
        producer.flush()
        end(PATIENCE)

    transact(rows[:4], producer.commit_transaction)
    transact(rows[4:], producer.abort_transaction)
    stream |= {"input": kafka.address(events), "partition_timeout": 0}
    with stream_job(tmp_path, stream, []) as job:
        wait_for(lambda: lines_in(tmp_path / "output"), "the first events", job)
        time.sleep(3)  # By now the topic's ends have been looked at three times.
        transact(rows[4:], producer.commit_transaction)
        wait_for(lambda: len(lines_in(tmp_path / "output")) == len(rows), "the events", job)
        assert job.interrupt() == 0
    assert lines_in(tmp_path / "dead_letters") == []
    assert_as_in_memory(reports_in(tmp_path / "reports"), CALIBRATOR, rows)


def test_tombstones_retention_and_refused_messages_become_dead_letters(kafka, stream, tmp_path):
    events = kafka.new_topic()
    scored, reports = (kafka.new_topic(**{"max.message.bytes": "900"}) for _ in range(2))
    addresses = {"input": events, "output": scored, "reports": reports}
    stream |= {key: kafka.address(topic) for key, topic in addresses.items()}
    settings, rows = {"group.id": uuid.uuid4().hex}, hours_of_events([0], 40)
    send(kafka, events, rows[:1], partitions=[0])
    output = Received(kafka, scored)
    run_until(StreamJob(**stream, kafka=settings), output.rows)

    large = rows[1] | {"id": "large", "text": "x" * 1000}
    send(kafka, events, [*rows[1:20], large, None, *rows[20:]], partitions=[0])
    admin = kafka.admin()
    (deleted,) = admin.delete_records([TopicPartition(events, 0, 5)]).values()
    deleted.result(PATIENCE)
    with pytest.raises(IcpError, match=r"removed offsets 1 to 4 .* auto\.offset\.reset is error"):
        run_stream(StreamJob(**stream, kafka=settings | {"auto.offset.reset": "error"}))
    run_until(StreamJob(**stream, kafka=settings), lambda: len(output.rows()) >= 36)

    assert sorted(row["id"] for row in output.rows()) == sorted(
        r["id"] for r in rows[:1] + rows[5:]
    )
    letters = {
        (each["stage"], each["reason"]): each for each in lines_in(tmp_path / "dead_letters")
    }
    too_large = "the topic '{}' refused it: Broker: Message size too large"
    assert letters.keys() == {
        ("input", f"retention removed offsets 1 to 4 of {events}[0] before they were read"),
        ("input", "the message is a tombstone with no key"),
        ("output", too_large.format(scored)),
        ("reports", too_large.format(reports)),
    }
    assert json.loads(message_of(letters["output", too_large.format(scored)]))["id"] == "large"


def test_the_job_waits_for_a_broker_past_the_clients_timeout(kafka, stream, tmp_path):
    scored, rows = kafka.new_topic(), hours_of_events([0], 10)
    stream |= {"input": str(tmp_path / "input"), "output": kafka.address(scored)}
    with stream_job(tmp_path, stream | {"kafka": {"message.timeout.ms": 500}}, []) as job:
        wait_for(lambda: "Reading" in job.log.read_text(), "the job to start", job)
        kafka.kill()
        try:
            (tmp_path / "input" / "a").write_text("".join(json.dumps(row) + "\n" for row in rows))
            wait_for(lambda: job.log.read_text().count("Kafka is away") > 1, "timeouts", job)
        finally:
            kafka.start()
        output = Received(kafka, scored)
        wait_for(lambda: {r["id"] for r in output.rows()} == {r["id"] for r in rows}, "output", job)
