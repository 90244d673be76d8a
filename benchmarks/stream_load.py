"""Made-up events and labels for Kafka, cheap enough to send beside the job that is measured."""

import time
from collections import deque
from functools import partial
from itertools import cycle

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from confluent_kafka import Producer

from tests.engines.servers import Kafka
from tests.monitoring.events import draw

PARTITIONS = 8
LABEL_DELAY = 10 * 10**6  # microseconds
ID_BYTES = 16
_POOL, _CHUNK = 10**6, 1000
_BRIEF = {"retention.ms": "300000", "segment.bytes": str(32 << 20), "file.delete.delay.ms": "0"}


def new_topic(kafka: Kafka) -> str:
    return kafka.new_topic(PARTITIONS, **_BRIEF, **{"message.timestamp.type": "LogAppendTime"})


def _joined(*parts: object) -> pa.Array:
    texts = (p if isinstance(p, str) else pa.array(p).cast(pa.string()) for p in parts)
    return pc.binary_join_element_wise(*texts, "")


class Load:
    """Events of about 110 bytes with random ids. Arrow spells them, and no loop is in Python."""

    def __init__(self, kafka: Kafka, groups: int, has_label_topic: bool) -> None:
        self._rng, self._partitions = np.random.default_rng(0), cycle(range(PARTITIONS))
        predictions, labels = draw(self._rng, _POOL)
        store = ['"store":"s', self._rng.integers(groups, size=_POOL), '",'] if groups else []
        inline = [] if has_label_topic else [',"label":', labels]
        self.topic, self.sent = new_topic(kafka), 0
        self.label_topic = new_topic(kafka) if has_label_topic else None
        self._bodies = {self.topic: _joined(*store, '"prediction":', predictions, *inline, "}")}
        if self.label_topic:
            self._bodies[self.label_topic] = _joined('"label":', labels, "}")
        settings = {"log_level": 0, "delivery.report.only.error": True, "acks": 1}
        self._producer = Producer({"bootstrap.servers": kafka.servers, **settings})

    def send(self, times: np.ndarray, label_delay: int = LABEL_DELAY) -> None:
        """An event at each of these microseconds, all to the next partition, and its label."""
        ids = self._rng.integers(10 ** (ID_BYTES - 1), 10**ID_BYTES, len(times))
        drawn = self._rng.integers(_POOL, size=len(times))
        partition = next(self._partitions)
        for (topic, bodies), delay in zip(self._bodies.items(), (0, label_delay), strict=False):
            messages = _joined(
                '{"id":"', ids, '","timestamp":', times + delay, ",", bodies.take(drawn)
            )
            produce = partial(self._producer.produce, topic, partition=partition)
            deque(map(produce, messages.cast(pa.binary()).to_numpy(zero_copy_only=False)), 0)
        self.sent += len(times)
        if len(self._producer) > 50_000:
            self._producer.flush()

    def send_backlog(self, count: int, rate: float) -> None:
        """Yesterday's events, `rate` a second. A later one in each partition ends their windows."""
        times = (time.time() // 60 * 60 - 86_400 + np.arange(count) / rate) * 1e6
        for chunk in np.array_split(times.astype(np.int64), count // _CHUNK):
            self.send(chunk)
        for _ in range(PARTITIONS):
            self.send(chunk[-1:] + 120 * 10**6)
        self._producer.flush()

    def send_steadily(self, rate: float, seconds: float) -> None:
        """Each event has the time at which it was due, so a stall here would count as delay."""
        start, first = time.time(), self.sent
        while (elapsed := time.time() - start) < seconds:
            numbers = np.arange(self.sent - first, int(rate * elapsed))
            for chunk in np.array_split(numbers, len(numbers) // 10_000 + 1):
                self.send(((start + chunk / rate) * 1e6).astype(np.int64), label_delay=0)
            time.sleep(0.02)
        self._producer.flush()
