"""Kafka topics as a feed. Offsets live in the runner's checkpoints, so no group is joined."""

import logging
import threading
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from icp_transforms.errors import IcpError
from icp_transforms.io.connectors.decoding import Decoder
from icp_transforms.io.connectors.feed import Polled, newest_of
from icp_transforms.io.connectors.kafka import clients
from icp_transforms.io.connectors.kafka.clients import Topic
from icp_transforms.io.connectors.kafka.survey import Surveyor
from icp_transforms.io.stream_state import Pickled

_LOG = logging.getLogger(__name__)
_BATCH_MESSAGES = 20_000
_UNUSED_SECONDS = 300  # after which a client's shard has surely moved to another worker

# A runner may hand each poll to a new copy of the DoFn, so clients belong to the process.
_clients: dict[Any, tuple[Any, float]] = {}
_clients_lock = threading.Lock()


@dataclass(frozen=True)
class Shard:
    """The partitions whose number is `index` modulo `count`: one, until the topic grows."""

    address: Topic
    index: int
    count: int
    offsets: Mapping[int, int]
    reached: Mapping[int, int]  # each partition's event time


class KafkaFeed:
    def __init__(self, decoders: Mapping[Topic, Decoder], settings: clients.Settings) -> None:
        self._decoders, self._settings = decoders, settings
        self._token = uuid.uuid4().hex

    def start(self) -> list[Shard]:
        return [shard for address in self._decoders for shard in self._first_shards(address)]

    def _first_shards(self, address: Topic) -> list[Shard]:
        kafka = clients.library()
        from_end = self._settings.get("auto.offset.reset") in ("latest", "largest", "end")
        client = clients.consumer(address.servers, self._settings)
        try:
            numbers = clients.partitions_of(client, address)
            places = [kafka.TopicPartition(address.topic, number) for number in numbers]
            if "group.id" in self._settings:
                places = client.committed(places, 6 * clients.REQUEST_SECONDS)
            for place in places:
                if place.offset < 0:
                    ends = client.get_watermark_offsets(place, clients.REQUEST_SECONDS)
                    place.offset = ends[from_end]
        finally:
            client.close()
        return [
            Shard(address, place.partition, len(places), {place.partition: place.offset}, {})
            for place in places
        ]

    def poll(self, shard: Shard) -> Polled[Shard]:
        surveyor = self._kept("surveyor", partial(Surveyor, self._decoders, self._settings))
        survey = surveyor.latest()
        ends = survey.ends.get(shard.address, {})
        added = {number: 0 for number in ends if number % shard.count == shard.index}
        offsets, reached = added | dict(shard.offsets), dict(shard.reached)

        batches = []
        for number, offset in offsets.items():
            messages, keys, offsets[number] = self._reader(shard.address, number).read(offset)
            times = [reached.get(number)]
            if messages:
                batches.append(self._decoders[shard.address](messages, keys))
                times.append(batches[-1].newest)
            if number in ends and offsets[number] >= ends[number]:
                times.append(survey.reached)
            if (newest := newest_of(*times)) is not None:
                reached[number] = newest
        slowest = min(reached.values()) if len(reached) == len(offsets) else None
        return Polled(batches, replace(shard, offsets=offsets, reached=reached), slowest)

    def acknowledge(self, shard: Shard) -> None:
        if "group.id" in self._settings:
            for number, offset in shard.offsets.items():
                self._reader(shard.address, number).commit(offset)

    def close(self) -> None:
        with _clients_lock:
            for key in [key for key in _clients if key[0] == self._token]:
                _clients.pop(key)[0].close()

    def to_plain(self, shard: Shard) -> list[Any]:
        places = [[number, at, shard.reached.get(number)] for number, at in shard.offsets.items()]
        return [*shard.address, shard.index, shard.count, places]

    def from_plain(self, plain: list[Any]) -> Shard:
        servers, topic, index, count, places = plain
        offsets = {number: offset for number, offset, _ in places}
        reached = {number: time for number, _, time in places if time is not None}
        return Shard(Topic(servers, topic), index, count, offsets, reached)

    def from_pickle(self, old: Pickled) -> Shard:
        return Shard(**old.fields | {"address": Topic(*old.fields["address"].items)})

    def _reader(self, address: Topic, number: int) -> "_Reader":
        return self._kept((address, number), partial(_Reader, address, number, self._settings))

    def _kept(self, name: Any, create: Callable[[], Any]) -> Any:
        key, now = (self._token, name), time.monotonic()
        with _clients_lock:
            client = _clients[key][0] if key in _clients else create()
            _clients[key] = client, now
            for unused in [k for k, (_, used) in _clients.items() if now - used > _UNUSED_SECONDS]:
                _clients.pop(unused)[0].close()
        return client


class _Reader:
    """One partition. The client fetches ahead, and seeks only when a poll is retried."""

    def __init__(self, address: Topic, number: int, settings: clients.Settings) -> None:
        self._kafka = clients.library()
        self._place = partial(self._kafka.TopicPartition, address.topic, number)
        self._name = f"{address.topic}[{number}]"
        self._consumer = clients.consumer(address.servers, settings)
        self._next: int | None = None
        self._lock = threading.Lock()

    def read(self, offset: int) -> tuple[list[bytes], list[bytes | None], int]:
        """The messages from `offset` on that have arrived, their keys, and the next offset."""
        with self._lock:
            if offset != self._next:
                self._consumer.assign([self._place(offset)])
            self._next = None
            records = []
            for record in self._consumer.consume(_BATCH_MESSAGES, 0):
                if (error := record.error()) is None:
                    records.append(record)
                    offset = record.offset() + 1
                elif error.code() == self._kafka.KafkaError._PARTITION_EOF:  # noqa: SLF001
                    offset = record.offset()  # past any markers that end a transaction
                elif error.fatal():
                    raise IcpError(f"Cannot read {self._name}: {error.str()}")
                else:
                    _LOG.warning("Reading %s: %s", self._name, error.str())
            self._next = offset
        return [each.value() or b"" for each in records], [each.key() for each in records], offset

    def commit(self, offset: int) -> None:
        # The checkpoint has the offset too, so a commit that fails loses nothing.
        with suppress(self._kafka.KafkaException):
            self._consumer.commit(offsets=[self._place(offset)], asynchronous=True)

    def close(self) -> None:
        self._consumer.close()
