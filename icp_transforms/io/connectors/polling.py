"""Reads a feed on a distributed runner, as a splittable DoFn that never ends."""

import pickle
import time
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.coders import PickleCoder
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.transforms.core import RestrictionProvider
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Duration, Timestamp

from icp_transforms.io.connectors.feed import IDLE_SECONDS, Feed

_STEP, _LAST_STEPS = Duration(0.001), Duration(0.3)


class ReadFeed(beam.PTransform):
    """A feed's batches, each stamped with the watermark before it.

    The watermark trails the slowest shard by `max_delay` microseconds.

    Args:
        acknowledge_seconds: Flink sets a copy of the steps aside for each bundle that awaits a
            checkpoint, so only some bundles should. Prism logs an error for each that does not.
    """

    def __init__(self, feed: Feed, max_delay: int, acknowledge_seconds: float = 5) -> None:
        super().__init__()
        self._feed = feed
        self._poll = _Poll(feed, max_delay, acknowledge_seconds)

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        feed = self._feed
        return (
            begin
            | beam.Impulse()
            # Flink spreads the work by element, so each shard is an element of its own.
            | "Shards"
            >> beam.FlatMap(lambda _: map(pickle.dumps, feed.start())).with_output_types(bytes)
            | "Poll" >> beam.ParDo(self._poll)
        )


class _Rest(NamedTuple):
    """A restriction: all of a shard from `position` on, or nothing once that is handed over."""

    position: Any
    acknowledge_at: float = 0
    is_open: bool = True


class _Tracker(RestrictionTracker):
    def __init__(self, rest: _Rest) -> None:
        self._rest = rest

    def current_restriction(self) -> _Rest:
        return self._rest

    def try_claim(self, rest: _Rest) -> bool:
        if self._rest.is_open:
            self._rest = rest
        return self._rest.is_open

    def try_split(self, fraction_of_remainder: float) -> tuple[_Rest, _Rest] | None:
        if fraction_of_remainder or not self._rest.is_open:
            return None
        residual, self._rest = self._rest, _Rest(None, is_open=False)
        return self._rest, residual

    def current_progress(self) -> RestrictionProgress:
        return RestrictionProgress(completed=1, remaining=int(self._rest.is_open))

    def check_done(self) -> None:
        if self._rest.is_open:
            raise ValueError("a feed has no end, so the rest of it must be deferred")

    def is_bounded(self) -> bool:
        return False


class _Poll(beam.DoFn, RestrictionProvider):
    def __init__(self, feed: Feed, max_delay: int, acknowledge_seconds: float) -> None:
        self._feed, self._max_delay = feed, max_delay
        self._acknowledge_seconds = acknowledge_seconds

    def initial_restriction(self, element: bytes) -> _Rest:
        return _Rest(pickle.loads(element))

    def create_tracker(self, restriction: _Rest) -> _Tracker:
        return _Tracker(restriction)

    def restriction_size(self, element: bytes, restriction: _Rest) -> int:
        return int(restriction.is_open)

    def restriction_coder(self) -> PickleCoder:
        return PickleCoder()

    def truncate(self, element: bytes, restriction: _Rest) -> None:
        """A drain stops reading at once."""

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        element: bytes,
        finalizer: Any = beam.DoFn.BundleFinalizerParam,  # Beam passes this one by position
        tracker: Any = beam.DoFn.RestrictionParam(),  # noqa: B008
        clock: Any = beam.DoFn.WatermarkEstimatorParam(  # noqa: B008
            ManualWatermarkEstimator.default_provider()  # noqa: B008
        ),
    ) -> Iterator[Any]:
        rest = tracker.current_restriction()
        if not rest.is_open:
            return
        polled, now = self._feed.poll(rest.position), time.time()
        acknowledges = now >= rest.acknowledge_at
        next_time = now + self._acknowledge_seconds if acknowledges else rest.acknowledge_at
        if not tracker.try_claim(_Rest(polled.position, next_time)):
            return
        before = clock.current_watermark() or MIN_TIMESTAMP
        yield from (beam.window.TimestampedValue(batch, before) for batch in polled.batches)
        clock.set_watermark(_toward(polled.watermark(self._max_delay), before))
        if acknowledges:
            finalizer.register(partial(self._feed.acknowledge, polled.position))
        tracker.defer_remainder(None if polled.batches else Duration(IDLE_SECONDS))


def _toward(target: Timestamp, before: Timestamp) -> Timestamp:
    """Flink can leave a due timer until the watermark next moves, so it ends in small steps."""
    return before if target <= before else max(before + _STEP, target - _LAST_STEPS)
