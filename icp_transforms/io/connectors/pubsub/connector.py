"""Pub/Sub through Beam's own connector, which Dataflow runs natively."""

import logging
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp

from icp_transforms.extras import import_extra
from icp_transforms.io.connectors.connector import Reading, Source
from icp_transforms.io.connectors.decoding import Decoder
from icp_transforms.io.connectors.encoding import encode_record
from icp_transforms.io.counters import NAMESPACE
from icp_transforms.options.stream import SINKS, StreamOptions

_LOG = logging.getLogger(__name__)
_ADDRESS = re.compile(r"pubsub://(projects/[^/\s]+/(topic|subscription)s/[^/\s]+)")
_BATCH_MESSAGES = 10_000


@dataclass(frozen=True)
class PubSubPath:
    SPELLING: ClassVar[str] = "pubsub://projects/PROJECT/topics/TOPIC or .../subscriptions/NAME"
    HAS_OWN_CLOCK: ClassVar[bool] = True
    path: str
    kind: str  # "topic" or "subscription"

    @classmethod
    def parse(cls, text: str) -> Self | None:
        return cls(*found.groups()) if (found := _ADDRESS.fullmatch(text)) else None

    def holds(self, other: object) -> bool:
        return self == other

    def check(self, key: str) -> None:
        if key in SINKS and self.kind != "topic":
            raise ValueError(f"{key} must be a topic, not a subscription")

    def prepare(self, key: str, options: StreamOptions, workers_are_here: bool) -> None:
        import_extra("google.cloud.pubsub", "gcp")

    @classmethod
    def read(
        cls, decoders: Mapping[Self, Decoder], options: StreamOptions, reading: Reading
    ) -> Source:
        return Source(_Read({**decoders}, options.timestamp_attribute))

    def write(self, options: StreamOptions, subfolder_length: int = 0) -> beam.PTransform:
        return _Write(self.path)

    def write_records(self, options: StreamOptions) -> beam.PTransform:
        return beam.Map(encode_record) | self.write(options)

    def note_event(self) -> None:
        """A topic holds only reports."""


@beam.ptransform_fn
def _Write(outgoing: beam.PCollection, topic: str) -> beam.PCollection:
    messages = beam.FlatMap(lambda batch: batch.messages).with_output_types(bytes)
    outgoing | "Messages" >> messages | beam.io.WriteToPubSub(topic)
    return outgoing | "NoneIsRefused" >> beam.FlatMap(lambda _: ())  # Pub/Sub takes up to 10 MB.


@beam.ptransform_fn
def _Read(
    begin: beam.pvalue.PBegin, decoders: Mapping[PubSubPath, Decoder], attribute: str | None
) -> beam.PCollection:
    """The watermark follows `attribute`, or else the time of publishing."""
    return [
        begin
        | name >> beam.io.ReadFromPubSub(**{each.kind: each.path}, timestamp_attribute=attribute)
        | f"Decode{name}" >> beam.ParDo(DecodeBundles(decoder))
        for name, (each, decoder) in zip(("Events", "Labels"), decoders.items(), strict=False)
    ] | beam.Flatten()


class DecodeBundles(beam.DoFn):
    """Unlike `BatchElements`, gives a batch its earliest timestamp and not the window's end."""

    def __init__(self, decoder: Decoder) -> None:
        self._decoder, self._has_warned = decoder, False

    def start_bundle(self) -> None:
        self._messages: list[bytes] = []
        self._times: list[Timestamp] = []

    def process(self, message: bytes, time: Timestamp = beam.DoFn.TimestampParam) -> Iterator[Any]:
        self._messages.append(message)
        self._times.append(time)
        if len(self._messages) >= _BATCH_MESSAGES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        if self._messages:
            batch = self._decoder(self._messages)
            self._check_unit(max(self._times).micros, batch.latest)
            yield GlobalWindows.windowed_value(batch, min(self._times))
        self.start_bundle()

    def _check_unit(self, by_attribute: int, by_field: int | None) -> None:
        """Beam reads a number as milliseconds, so seconds give a thousandth of the time."""
        if by_field and 900 * by_attribute < by_field < 1100 * by_attribute:
            Metrics.counter(NAMESPACE, "timestamp_attribute_in_seconds").inc(len(self._messages))
            if not self._has_warned:
                _LOG.error(
                    "timestamp_attribute holds epoch seconds, so the clock is in 1970 and no "
                    "window will be reported. Publish epoch milliseconds or RFC 3339 text."
                )
            self._has_warned = True
