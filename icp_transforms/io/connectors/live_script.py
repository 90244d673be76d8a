"""A test stream whose script is written as it is played. Our only use of Beam's private classes.

The in-process runner moves no watermark for a splittable DoFn, but it does for a test stream.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import apache_beam as beam
from apache_beam.runners.direct.test_stream_impl import _TestStream, _WatermarkController
from apache_beam.testing.test_stream import ElementEvent, Event, WatermarkEvent
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp


class Step(NamedTuple):
    elements: Sequence[object]  # stamped with the watermark before them
    watermark: Timestamp


class PlayLive(beam.PTransform):
    """Asks for each step only when the pipeline has room for it."""

    def __init__(self, steps: Iterator[Step]) -> None:
        super().__init__()
        self._steps = steps

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        script = _TestStream({None})
        script._events = self._events(pause=script._test_stream_start()[0])  # noqa: SLF001
        return begin | script | _WatermarkController(None)

    def _events(self, pause: Event) -> Iterator[Event]:
        before = MIN_TIMESTAMP
        for elements, watermark in self._steps:
            if elements:
                yield ElementEvent([TimestampedValue(each, before) for each in elements])
            if watermark > before:
                yield WatermarkEvent(before := watermark)
            elif not elements:
                yield pause  # It changes nothing, but gives the runner's one thread to its timers.
