"""Pub/Sub through Beam's own connector, which Dataflow runs natively."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from icp_transforms.extras import import_extra
from icp_transforms.io.connectors.addresses import PubSubPath
from icp_transforms.io.connectors.decoding import Decoder

_BATCH_MESSAGES = 10_000


def read_pubsub(address: PubSubPath, decoder: Decoder, attribute: str | None) -> beam.PTransform:
    """Decoded batches. The watermark follows `attribute`, or else the time of publishing."""
    import_extra("google.cloud.pubsub", "gcp")
    source = {"topic" if address.is_topic else "subscription": address.path}
    read = beam.io.ReadFromPubSub(**source, timestamp_attribute=attribute)
    return read | "Decode" >> beam.ParDo(DecodeBundles(decoder))


def write_pubsub(address: PubSubPath) -> beam.PTransform:
    import_extra("google.cloud.pubsub", "gcp")
    messages = beam.FlatMap(lambda outgoing: outgoing.messages).with_output_types(bytes)
    return "Messages" >> messages | beam.io.WriteToPubSub(address.path)


class DecodeBundles(beam.DoFn):
    """Unlike `BatchElements`, gives a batch its earliest timestamp and not the window's end."""

    def __init__(self, decoder: Decoder) -> None:
        self._decoder = decoder

    def start_bundle(self) -> None:
        self._messages: list[bytes] = []
        self._times: list[Any] = []

    def process(self, message: bytes, time: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        self._messages.append(message)
        self._times.append(time)
        if len(self._messages) >= _BATCH_MESSAGES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        if self._messages:
            yield GlobalWindows.windowed_value(self._decoder(self._messages), min(self._times))
        self.start_bundle()
