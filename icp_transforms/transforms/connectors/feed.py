"""A feed is a source that can be polled, and that knows how far in event time it has come.

Beam's own Kafka and file sources take their watermark from the broker or the wall clock, so a
replayed or delayed stream would be late from its first event.

A feed has partitions, which are read side by side. A position says all that is needed to go on
reading one of them. Each kind of feed has its own type for it, which a runner only stores.
"""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from icp_transforms.transforms.connectors.decoding import Decoded
from icp_transforms.transforms.state.timers import whole_milliseconds

Position = TypeVar("Position")
IDLE_SECONDS = 0.1  # between two polls of a partition that had nothing


def newest_of(*times: int | None) -> int | None:
    """The latest of those that are known."""
    return max((time for time in times if time is not None), default=None)


def slowest_of(times: Sequence[int | None]) -> int | None:
    """The earliest, or None unless all are known."""
    known = [time for time in times if time is not None]
    if len(known) < len(times):
        return None
    return min(known, default=None)


class Polled(NamedTuple, Generic[Position]):
    """What one poll of a partition gave."""

    batches: list[Decoded]
    position: Position  # where the next poll starts; the runner checkpoints it
    reached: int | None = None  # how far the partition has come in event time, in microseconds

    def watermark(self, max_delay: int) -> Timestamp:
        """Trails `reached` by `max_delay` microseconds. Runners keep only whole milliseconds."""
        if self.reached is None:
            return MIN_TIMESTAMP
        return Timestamp(micros=whole_milliseconds(self.reached - max_delay))


class Checkpointed(NamedTuple, Generic[Position]):
    """A poll that is now part of a checkpoint, with the watermark that it gave."""

    position: Position
    watermark: int | None  # in microseconds
    polled_at: float  # in seconds since the epoch

    @classmethod
    def of(cls, position: Position, watermark: Timestamp, polled_at: float) -> Self:
        micros = watermark.micros if watermark > MIN_TIMESTAMP else None
        return cls(position, micros, polled_at)


class Feed(Protocol[Position]):
    def start(self) -> Sequence[Position]:
        """The first position of each partition."""

    def poll(self, position: Position) -> Polled[Position]:
        """What has come since `position`, without waiting for more."""

    def acknowledge(self, done: Checkpointed[Position]) -> None:
        """Hears that a checkpoint holds this position, so that it can tell its source."""

    def close(self) -> None: ...

    def to_plain(self, position: Position) -> Any:
        """The position in JSON's types, as checkpoints hold it."""

    def from_plain(self, plain: Any) -> Position: ...


class AsOnePartition(Generic[Position]):
    """All of a feed's partitions read by one worker, at the event time of the slowest."""

    def __init__(self, feed: Feed[Position]) -> None:
        self._feed = feed

    def start(self) -> list[list[Position]]:
        return [list(self._feed.start())]

    def poll(self, positions: list[Position]) -> Polled[list[Position]]:
        polls = [self._feed.poll(position) for position in positions]
        return Polled(
            batches=[batch for polled in polls for batch in polled.batches],
            position=[polled.position for polled in polls],
            reached=slowest_of([polled.reached for polled in polls]),
        )

    def acknowledge(self, done: Checkpointed[list[Position]]) -> None:
        for position in done.position:
            self._feed.acknowledge(Checkpointed(position, done.watermark, done.polled_at))

    def close(self) -> None:
        self._feed.close()

    def to_plain(self, positions: list[Position]) -> list[Any]:
        return list(map(self._feed.to_plain, positions))

    def from_plain(self, plain: list[Any]) -> list[Position]:
        return list(map(self._feed.from_plain, plain))
