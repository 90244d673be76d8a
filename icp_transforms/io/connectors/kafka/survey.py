"""Looks at the ends of the topics, so that a quiet partition does not hold the windows open."""

import logging
import threading
import time
from collections.abc import Mapping
from typing import NamedTuple

from icp_transforms.errors import IcpError
from icp_transforms.io.connectors.decoding import Decoder
from icp_transforms.io.connectors.feed import newest_of
from icp_transforms.io.connectors.kafka import clients
from icp_transforms.io.connectors.kafka.clients import Topic

_LOG = logging.getLogger(__name__)
_EVERY_SECONDS = 2
_TAIL_MESSAGES = 8  # The very last may be malformed, or a transaction's marker.


class Survey(NamedTuple):
    """A partition that has been read up to its end here has nothing older than `reached` to come.

    `reached` is the newest event of the survey before, which gives a producer time to fill the
    other partitions.
    """

    ends: Mapping[Topic, Mapping[int, int]]
    reached: int | None


class Surveyor:
    """Works on a thread of its own, so that a broker that is away delays no poll."""

    def __init__(self, decoders: Mapping[Topic, Decoder], settings: clients.Settings) -> None:
        self._kafka = clients.library()
        self._decoders = decoders
        # A partition that waits behind an open transaction must not look as if it had ended.
        settings = {**settings, "isolation.level": "read_uncommitted"}
        self._clients = {each: clients.consumer(each.servers, settings) for each in decoders}
        self._survey = Survey({}, None)
        self._newest: int | None = None
        self._thread: threading.Thread | None = None
        self._due = 0.0
        self._lock = threading.Lock()

    def latest(self) -> Survey:
        with self._lock:
            if time.monotonic() >= self._due:
                self._due = float("inf")
                self._thread = threading.Thread(target=self._update, daemon=True)
                self._thread.start()
        return self._survey

    def close(self) -> None:
        if self._thread:
            self._thread.join()
        for client in self._clients.values():
            client.close()

    def _update(self) -> None:
        try:
            survey = Survey({each: self._ends(each) for each in self._decoders}, self._newest)
            for address, decode in self._decoders.items():
                tails = [] if decode.is_labels else self._tails(address, survey.ends[address])
                self._newest = newest_of(self._newest, *(decode(tail).newest for tail in tails))
            self._survey = survey
        except (IcpError, self._kafka.KafkaException) as error:
            _LOG.warning("Kafka is not answering: %s", error)
        finally:
            self._due = time.monotonic() + _EVERY_SECONDS

    def _ends(self, address: Topic) -> dict[int, int]:
        client = self._clients[address]
        places = [
            self._kafka.TopicPartition(address.topic, number, self._kafka.OFFSET_END)
            for number in clients.partitions_of(client, address)
        ]
        found = client.offsets_for_times(places, clients.REQUEST_SECONDS)
        return {place.partition: place.offset for place in found if place.offset >= 0}

    def _tails(self, address: Topic, ends: Mapping[int, int]) -> list[list[bytes]]:
        """The last few messages of each partition that has grown since the survey before."""
        client, before = self._clients[address], self._survey.ends.get(address, {})
        waiting = {number for number, end in ends.items() if end > before.get(number, 0)}
        client.assign(
            [
                self._kafka.TopicPartition(address.topic, n, max(ends[n] - _TAIL_MESSAGES, 0))
                for n in waiting
            ]
        )
        tails: dict[int, list[bytes]] = {}
        deadline = time.monotonic() + clients.REQUEST_SECONDS
        while waiting and time.monotonic() < deadline:
            record = client.poll(0.1)
            if record is None or record.partition() not in waiting:
                continue
            if not record.error():
                tails.setdefault(record.partition(), []).append(record.value() or b"")
            if record.error() or record.offset() + 1 >= ends[record.partition()]:
                waiting.remove(record.partition())
        client.unassign()
        return list(tails.values())
