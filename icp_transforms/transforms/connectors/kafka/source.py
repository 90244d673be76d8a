"""Kafka topics as a feed. Offsets live in the runner's checkpoints, so no group is joined."""

import threading
import time
import uuid
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

from icp_transforms.errors import IcpError
from icp_transforms.transforms.common.counters import increase
from icp_transforms.transforms.connectors.decoding import Decoded, Decoder
from icp_transforms.transforms.connectors.feed import Checkpointed, Polled, newest_of, slowest_of
from icp_transforms.transforms.connectors.kafka import clients
from icp_transforms.transforms.connectors.kafka.clients import Topic
from icp_transforms.transforms.connectors.kafka.commits import Settling, commit_note
from icp_transforms.transforms.connectors.kafka.ends import EndWatcher
from icp_transforms.transforms.connectors.kafka.progress import PartitionProgress
from icp_transforms.transforms.connectors.kafka.reader import PartitionReader, gone_before_read
from icp_transforms.transforms.connectors.kafka.records import decode_records
from icp_transforms.transforms.connectors.kafka.registry import (
    Registry,
    RegistrySettings,
    SchemaPending,
)
from icp_transforms.transforms.connectors.kafka.resume import StartingPoint
from icp_transforms.values.rows import Rejected

Client = TypeVar("Client", PartitionReader, Registry, EndWatcher, Settling)
_UNUSED_SECONDS = 300  # after which a client's partitions have surely moved to another worker


class _ClientKey(NamedTuple):
    feed_id: str
    name: Hashable


class _KeptClient(NamedTuple):
    client: Any  # a `Client`
    used_at: float  # by `time.monotonic`


# A runner may hand each poll to a new copy of the DoFn, so clients belong to the process.
_clients: dict[_ClientKey, _KeptClient] = {}
_clients_lock = threading.Lock()


class PartitionSet(NamedTuple):
    """The feed's position: some of a topic's partitions, and the progress in each.

    They are those whose number is `remainder` modulo `divisor`: one, until the topic grows.
    """

    address: Topic
    remainder: int
    divisor: int
    progress: Mapping[int, PartitionProgress]  # by the partition's number

    def includes(self, number: int) -> bool:
        return number % self.divisor == self.remainder


class KafkaFeed:
    """Reads each partition apart, and commits how far it has come if there is a `group.id`.

    Args:
        decoders: For the topic of events, and for any of labels.
        settings: librdkafka's.
        first: From `find_start`.
        patience: The seconds without an event after which a partition follows the others' time.
        calibrator_id: Names the calibrator of the moment, so that a replay can name the same.
        schema_registry: The settings of its client, if messages may be in its framing.
    """

    def __init__(
        self,
        decoders: Mapping[Topic, Decoder],
        settings: clients.Settings,
        first: StartingPoint,
        patience: float = 0,
        calibrator_id: Callable[[], str] | None = None,
        schema_registry: RegistrySettings | None = None,
    ) -> None:
        self._decoders = decoders
        self._settings = settings
        self._first = first
        self._patience = patience
        self._calibrator_id = calibrator_id
        self._schema_registry = schema_registry
        self._id = uuid.uuid4().hex  # the same in every copy of this feed

    def start(self) -> list[PartitionSet]:
        positions = []
        for address, by_number in self._first.progress.items():
            for number, progress in by_number.items():
                position = PartitionSet(
                    address, remainder=number, divisor=len(by_number), progress={number: progress}
                )
                positions.append(position)
        if "group.id" in self._settings:
            # The slowest watermark is only right if all come from one job, so each starts level.
            for position in positions:
                self._commit(position, watermark=None, wait=True)
        self.close()  # Other workers may get the partitions.
        return positions

    def poll(self, position: PartitionSet) -> Polled[PartitionSet]:
        new_watcher = partial(EndWatcher, self._decoders, self._settings, self._registry())
        topic_ends = self._kept("end watcher", new_watcher).latest()
        ends = topic_ends.offsets.get(position.address, {})
        # A partition that has been added to the topic is read from its start.
        by_number = {
            number: PartitionProgress.at(0) for number in ends if position.includes(number)
        }
        by_number |= position.progress

        batches = []
        for number, before in by_number.items():
            read, progress = self._read(position.address, number, before)
            is_quiet = time.time() - progress.heard_at >= self._patience
            is_at_end = number in ends and progress.offset >= ends[number]
            if is_quiet and is_at_end:
                progress = progress._replace(
                    reached=newest_of(progress.reached, topic_ends.reached)
                )
            batches += read
            by_number[number] = progress
        reached = slowest_of([self._reached(progress) for progress in by_number.values()])
        return Polled(batches, position._replace(progress=by_number), reached)

    def _reached(self, progress: PartitionProgress) -> int | None:
        """A partition's event time, which is held back while it is replayed.

        So no open window is reported until it holds all that the earlier job had counted.
        """
        if not progress.is_replaying or progress.reached is None:
            return progress.reached
        if self._first.held_at is None:
            return None
        return min(progress.reached, self._first.held_at)

    def _read(
        self, address: Topic, number: int, progress: PartitionProgress
    ) -> tuple[list[Decoded], PartitionProgress]:
        """A partition's next batch, if it has one, and the progress after it."""
        stop = None
        calibrator_id = None
        if progress.is_replaying:
            stop, calibrator_id = progress.replay_stretch()
        reader = self._reader(address, number)
        fetched = reader.read(progress.offset, stop)
        if fetched.is_out_of_range:
            return self._skip(address, number, progress, first=fetched.offset)
        if not fetched.records:
            return [], progress._replace(offset=fetched.offset)

        decoder = self._decoders[address]
        try:
            batch = decode_records(
                fetched.records, decoder, self._registry(), fetched_at=fetched.fetched_at
            )
        except SchemaPending:  # The offset stays before these records, and so holds the watermark.
            reader.put_back(progress.offset, stop, fetched)
            return [], progress
        if self._calibrator_id and not decoder.is_labels and not progress.is_replaying:
            calibrator_id = self._calibrator_id()
        batch = batch._replace(is_replayed=progress.is_replaying, calibrator_id=calibrator_id)
        return [batch], progress.after(batch, fetched.offset, time.time())

    def _skip(
        self, address: Topic, number: int, progress: PartitionProgress, first: int
    ) -> tuple[list[Decoded], PartitionProgress]:
        """Goes on at the first offset that is left, with a dead letter for what is gone."""
        unread = progress.first_new_offset
        if progress.offset < first <= unread:  # An earlier job has read all that is gone.
            return [], progress._replace(offset=first)
        reason = gone_before_read(address, number, unread, first)
        if self._settings.get("auto.offset.reset") == "error":
            raise IcpError(f"{reason}, and auto.offset.reset is error")
        increase("skipped_messages", max(first - unread, 0))
        empty_batch = self._decoders[address]([])
        notice = empty_batch._replace(rejected=[Rejected(b"", reason)])
        return [notice], PartitionProgress.at(first)._replace(reached=progress.reached)

    def acknowledge(self, done: Checkpointed[PartitionSet]) -> None:
        if "group.id" not in self._settings:
            return
        name = ("commits", done.position.address, done.position.remainder)
        safe = self._kept(name, Settling).add(done, done.polled_at, time.time())
        if safe is not None:
            self._commit(safe.position, safe.watermark)

    def _commit(self, position: PartitionSet, watermark: int | None, wait: bool = False) -> None:
        watermark = newest_of(watermark, self._first.watermark)
        for number, progress in position.progress.items():
            reader = self._reader(position.address, number)
            reader.commit(progress.first_new_offset, commit_note(progress, watermark), wait)

    def close(self) -> None:
        with _clients_lock:
            own = [key for key in _clients if key.feed_id == self._id]
            _close_clients(own)

    def to_plain(self, position: PartitionSet) -> list[Any]:
        address = position.address
        progress = [[number, each.to_plain()] for number, each in position.progress.items()]
        return [address.servers, address.topic, position.remainder, position.divisor, progress]

    def from_plain(self, plain: list[Any]) -> PartitionSet:
        servers, topic, remainder, divisor, progress = plain
        by_number = {number: PartitionProgress.from_plain(each) for number, each in progress}
        return PartitionSet(Topic(servers, topic), remainder, divisor, by_number)

    def _reader(self, address: Topic, number: int) -> PartitionReader:
        return self._kept(
            (address, number), partial(PartitionReader, address, number, self._settings)
        )

    def _registry(self) -> Registry | None:
        if self._schema_registry is None:
            return None
        return self._kept("registry", partial(Registry, self._schema_registry))

    def _kept(self, name: Hashable, create: Callable[[], Client]) -> Client:
        """This process's client of that name. Closes those that no feed has used for long."""
        key = _ClientKey(self._id, name)
        now = time.monotonic()
        with _clients_lock:
            client = _clients[key].client if key in _clients else create()
            _clients[key] = _KeptClient(client, used_at=now)
            oldest_use = now - _UNUSED_SECONDS
            _close_clients([each for each, kept in _clients.items() if kept.used_at < oldest_use])
        return client


def _close_clients(keys: list[_ClientKey]) -> None:
    """The caller holds `_clients_lock`."""
    for key in keys:
        _clients.pop(key).client.close()
