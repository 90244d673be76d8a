"""A feed is a source that can be polled, and that knows how far in event time it has come.

Beam's own Kafka and file sources take their watermark from the broker or the wall clock, so a
replayed or delayed stream would be late from its first event.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

IDLE_SECONDS = 0.1  # between two polls of a shard that had nothing


def newest_of(*times: int | None) -> int | None:
    """The latest of those that are known."""
    return max((time for time in times if time is not None), default=None)


class Polled(NamedTuple):
    batches: list[Any]
    position: Any  # where the next poll starts; the runner checkpoints it
    reached: int | None = None  # the shard's event time, in microseconds

    def watermark(self, max_delay: int) -> Timestamp:
        if self.reached is None:
            return MIN_TIMESTAMP
        return Timestamp(micros=(self.reached - max_delay) // 1000 * 1000)


class Feed(Protocol):
    def start(self) -> Sequence[Any]:
        """The first position of each shard. Shards are read side by side."""

    def poll(self, position: Any) -> Polled:
        """What has come since `position`, without waiting for more."""

    def acknowledge(self, position: Any) -> None:
        """Called once everything before `position` is safely processed."""

    def close(self) -> None: ...


class InOneShard:
    """All of a feed's shards read by one worker, at the time of the slowest."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed

    def start(self) -> list[list[Any]]:
        return [list(self._feed.start())]

    def poll(self, positions: list[Any]) -> Polled:
        shards = list(map(self._feed.poll, positions))
        times = [shard.reached for shard in shards if shard.reached is not None]
        return Polled(
            [batch for shard in shards for batch in shard.batches],
            [shard.position for shard in shards],
            min(times) if len(times) == len(shards) else None,
        )

    def acknowledge(self, positions: list[Any]) -> None:
        for position in positions:
            self._feed.acknowledge(position)

    def close(self) -> None:
        self._feed.close()
