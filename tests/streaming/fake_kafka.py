"""As much of a broker and its clients as the job uses, in memory, with a clock to set."""

import json
import time
from collections import defaultdict
from dataclasses import dataclass, field
from types import SimpleNamespace

import confluent_kafka
from confluent_kafka import OFFSET_END, OFFSET_INVALID, KafkaError, TopicPartition


class Record:
    def __init__(self, partition, offset, value=None, key=None, sent=0, error=None, state="done"):
        self.partition, self.offset, self.error = (
            lambda x=x: x for x in (partition, offset, error)
        )
        self.value, self.key, self.timestamp = (lambda x=x: x for x in (value, key, (1, sent)))
        self.state = state  # "open", "aborted", or "marker" for the end of a transaction


@dataclass
class Log:
    records: list = field(default_factory=list)
    first: int = 0

    def end(self, is_committed):
        waiting = (r.offset() for r in self.records if is_committed and r.state == "open")
        return next(waiting, len(self.records))


class FakeKafka:
    def __init__(self, monkeypatch, **partitions):
        self.topics = {name: [Log() for _ in range(count)] for name, count in partitions.items()}
        self.commits = {}
        self.batch = 20_000  # the most that a poll gets
        self.refuse = lambda topic, messages: None  # a KafkaError for a producer's batch
        self.now = time.time
        monkeypatch.setattr(confluent_kafka, "Consumer", lambda conf, **_: _Consumer(self, conf))
        monkeypatch.setattr(confluent_kafka, "Producer", lambda conf, **_: _Producer(self, conf))

    def send(self, topic, partition, *messages, key=None, state="done"):
        records = self.topics[topic][partition].records
        for message in messages:
            value = json.dumps(message).encode() if isinstance(message, dict) else message
            sent = int(self.now() * 1000)
            records.append(Record(partition, len(records), value, key, sent, state=state))

    def deal(self, topic, messages):
        for number, message in enumerate(messages):
            self.send(topic, number % len(self.topics[topic]), message)

    def end_transaction(self, topic, state):
        for number, log in enumerate(self.topics[topic]):
            if waiting := [record for record in log.records if record.state == "open"]:
                for record in waiting:
                    record.state = state
                self.send(topic, number, None, state="marker")

    def rows(self, topic):
        return [json.loads(r.value()) for log in self.topics[topic] for r in list(log.records)]


class _Consumer:
    def __init__(self, broker, settings):
        self._broker, self._settings, self._places, self._at_end = broker, settings, {}, set()
        self._is_committed = settings.get("isolation.level") != "read_uncommitted"

    def _log(self, place):
        return self._broker.topics[place.topic][place.partition]

    def list_topics(self, topic, timeout):
        found = SimpleNamespace(error=None, partitions=range(len(self._broker.topics[topic])))
        return SimpleNamespace(topics={topic: found})

    def get_watermark_offsets(self, place, timeout):
        return self._log(place).first, self._log(place).end(self._is_committed)

    def offsets_for_times(self, places, timeout):
        def offset(log, sent):
            if sent == OFFSET_END:
                return log.end(self._is_committed)
            return next(
                (r.offset() for r in log.records[log.first :] if r.timestamp()[1] >= sent), -1
            )

        return [
            TopicPartition(p.topic, p.partition, offset(self._log(p), p.offset)) for p in places
        ]

    def committed(self, places, timeout):
        names = [(place.topic, place.partition) for place in places]
        return [self._broker.commits.get(n, TopicPartition(*n, OFFSET_INVALID)) for n in names]

    def commit(self, offsets, asynchronous):
        assert all(len(place.metadata) <= 4096 for place in offsets)
        self._broker.commits |= {(place.topic, place.partition): place for place in offsets}

    def assign(self, places):
        self._places, self._at_end = {p.partition: p for p in places}, set()

    def unassign(self):
        self.assign([])

    def close(self):
        pass

    def consume(self, count, timeout):
        found = []
        while len(found) < min(count, self._broker.batch) and (record := self.poll(timeout)):
            found.append(record)
        return found

    def poll(self, timeout):
        for number, place in list(self._places.items()):
            log = self._log(place)
            if not log.first <= place.offset <= len(log.records):
                if self._settings["auto.offset.reset"] == "error":
                    del self._places[number]
                    return Record(number, -1, error=KafkaError(KafkaError._AUTO_OFFSET_RESET))
                place.offset = log.first
            end = log.end(self._is_committed)
            while place.offset < end:
                record = log.records[place.offset]
                place.offset += 1
                if record.state == "done" or (record.state != "marker" and not self._is_committed):
                    return record
            if (number, end) not in self._at_end:
                self._at_end.add((number, end))
                return Record(number, place.offset, error=KafkaError(KafkaError._PARTITION_EOF))
        return None


class _Producer:
    def __init__(self, broker, settings):
        self._broker, self._report, self._waiting = (
            broker,
            settings["on_delivery"],
            defaultdict(list),
        )

    def produce(self, topic, message, key):
        self._waiting[topic].append(Record(0, -1, message, key))

    def flush(self, timeout):
        while self._waiting:
            topic, records = self._waiting.popitem()
            error = self._broker.refuse(topic, [record.value() for record in records])
            for record in records:
                if error:
                    self._report(error, record)
                else:
                    self._broker.send(topic, 0, record.value(), key=record.key())
        return 0
