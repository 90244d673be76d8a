"""Reads a feed on Beam's in-process runner, which needs neither Java nor a download."""

import threading
import time
from collections.abc import Iterator

import apache_beam as beam
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from icp_transforms.io.connectors.feed import IDLE_SECONDS, Feed, InOneShard
from icp_transforms.io.connectors.live_script import PlayLive, Step


class ReadFeedLocally(beam.PTransform):
    """As `ReadFeed`. The stream ends when `stop` is set."""

    def __init__(self, feed: Feed, max_delay: int, stop: threading.Event) -> None:
        super().__init__()
        self._feed, self._max_delay, self._stop = InOneShard(feed), max_delay, stop
        self._position: list[object] = []
        self._error: Exception | None = None

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        return begin | PlayLive(self._steps())

    def finish(self) -> None:
        """Call when the pipeline has ended well: that is this runner's only checkpoint."""
        self._feed.acknowledge(self._position)
        self._feed.close()
        if self._error:
            raise self._error

    def _steps(self) -> Iterator[Step]:
        try:
            (self._position,), watermark = self._feed.start(), MIN_TIMESTAMP
            while not self._stop.is_set():
                polled = self._feed.poll(self._position)
                self._position, reached = polled.position, polled.watermark(self._max_delay)
                if not polled.batches and reached <= watermark:
                    time.sleep(IDLE_SECONDS)
                yield Step(polled.batches, watermark := max(watermark, reached))
        except Exception as error:  # The runner would retry, find the script ended, and succeed.
            self._error = error
