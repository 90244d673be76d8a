"""Reads a feed on Beam's in-process runner, which needs neither Java nor a download.

That runner moves no watermark for a splittable DoFn. It does for a test stream, whose script can
be written as it is played.
"""

import threading
import time
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.runners.direct.test_stream_impl import _TestStream, _WatermarkController
from apache_beam.testing.test_stream import ElementEvent, WatermarkEvent
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from icp_transforms.io.connectors.feed import IDLE_SECONDS, Feed, InOneShard


class ReadFeedLocally(beam.PTransform):
    """As `ReadFeed`. The stream ends when `stop` is set."""

    def __init__(self, feed: Feed, max_delay: int, stop: threading.Event) -> None:
        super().__init__()
        self._feed, self._max_delay, self._stop = InOneShard(feed), max_delay, stop
        self._position: list[Any] = []
        self._error: Exception | None = None

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        script = _TestStream({None})
        script._events = self._events(pause=script._test_stream_start()[0])
        return begin | script | _WatermarkController(None)

    def finish(self) -> None:
        """Call when the pipeline has ended well: that is this runner's only checkpoint."""
        self._feed.acknowledge(self._position)
        self._feed.close()
        if self._error:
            raise self._error

    def _events(self, pause: WatermarkEvent) -> Iterator[Any]:
        try:
            yield from self._polls(pause)
        except Exception as error:  # The runner would retry, find the script ended, and succeed.
            self._error = error

    def _polls(self, pause: WatermarkEvent) -> Iterator[Any]:
        (self._position,), watermark = self._feed.start(), MIN_TIMESTAMP
        while not self._stop.is_set():
            polled = self._feed.poll(self._position)
            self._position = polled.position
            if polled.batches:
                yield ElementEvent([TimestampedValue(each, watermark) for each in polled.batches])
            if polled.watermark(self._max_delay) > watermark:
                watermark = polled.watermark(self._max_delay)
                yield WatermarkEvent(watermark)
            elif not polled.batches:
                time.sleep(IDLE_SECONDS)
                yield pause  # It changes nothing, but gives the runner's one thread to its timers.
