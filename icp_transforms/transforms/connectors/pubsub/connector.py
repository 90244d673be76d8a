"""Pub/Sub through Beam's own connector, which Dataflow runs natively."""

import logging
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import apache_beam as beam

from icp_transforms.extras import import_extra
from icp_transforms.options.stream import SINKS, StreamOptions
from icp_transforms.transforms.common.counters import increase
from icp_transforms.transforms.connectors.connector import Reading, StreamSource
from icp_transforms.transforms.connectors.decoding import Decoded, Decoder
from icp_transforms.transforms.connectors.encoding import encode_record
from icp_transforms.transforms.connectors.pubsub.batching import BatchMessages, MessageBatch
from icp_transforms.values.schedule import Schedule

_LOG = logging.getLogger(__name__)
_ADDRESS = re.compile(r"pubsub://(projects/[^/\s]+/(topic|subscription)s/[^/\s]+)")
# A ratio of two times between these is about a thousand.
_LEAST_RATIO = 900
_MOST_RATIO = 1100


@dataclass(frozen=True)
class PubSubPath:
    SPELLING: ClassVar[str] = "pubsub://projects/PROJECT/topics/TOPIC or .../subscriptions/NAME"
    SETS_WATERMARK: ClassVar[bool] = True
    path: str
    kind: str  # "topic" or "subscription"

    @classmethod
    def parse(cls, text: str) -> Self | None:
        found = _ADDRESS.fullmatch(text)
        if not found:
            return None
        return cls(path=found[1], kind=found[2])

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
    ) -> StreamSource:
        return StreamSource(_Read(dict(decoders), options.timestamp_attribute))

    def write(self, options: StreamOptions, subfolders: Schedule | None = None) -> beam.PTransform:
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
    sources = []
    for name, (address, decoder) in zip(("Events", "Labels"), decoders.items(), strict=False):
        if address.kind == "topic":
            read = beam.io.ReadFromPubSub(topic=address.path, timestamp_attribute=attribute)
        else:
            read = beam.io.ReadFromPubSub(subscription=address.path, timestamp_attribute=attribute)
        batches = begin | name >> read | f"Batch{name}" >> BatchMessages()
        sources.append(batches | f"Decode{name}" >> beam.ParDo(DecodeBatches(decoder)))
    return sources | beam.Flatten()


class DecodeBatches(beam.DoFn):
    def __init__(self, decoder: Decoder) -> None:
        self._decoder = decoder
        self._has_warned = False

    def process(self, batch: MessageBatch) -> Iterator[Decoded]:
        by_attribute, messages = batch
        decoded = self._decoder(messages)
        self._check_unit(by_attribute, decoded.latest, len(messages))
        yield decoded

    def _check_unit(self, by_attribute: int, by_field: int | None, messages: int) -> None:
        """Compares a batch's latest time by its attribute with that by its messages' field.

        Beam reads a number as milliseconds, so seconds give a thousandth of the time.
        """
        if by_field and _LEAST_RATIO * by_attribute < by_field < _MOST_RATIO * by_attribute:
            increase("timestamp_attribute_in_seconds", messages)
            if not self._has_warned:
                _LOG.error(
                    "timestamp_attribute holds epoch seconds, so the clock is in 1970 and no "
                    "window will be reported. Publish epoch milliseconds or RFC 3339 text."
                )
            self._has_warned = True
