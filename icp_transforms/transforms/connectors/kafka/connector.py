"""A Kafka topic."""

import re
from collections.abc import Mapping
from typing import ClassVar, Self

import apache_beam as beam

from icp_transforms.options.stream import StreamOptions
from icp_transforms.transforms.connectors.connector import Reading, StreamSource
from icp_transforms.transforms.connectors.decoding import Decoder
from icp_transforms.transforms.connectors.encoding import encode_record
from icp_transforms.transforms.connectors.kafka.clients import Topic, check_topic
from icp_transforms.transforms.connectors.kafka.registry import Registry
from icp_transforms.transforms.connectors.kafka.resume import Reach, find_start
from icp_transforms.transforms.connectors.kafka.sink import SendToKafka
from icp_transforms.transforms.connectors.kafka.source import KafkaFeed
from icp_transforms.values.durations import parse_delay
from icp_transforms.values.schedule import Schedule

_ADDRESS = re.compile(r"kafka://([^/\s]+)/([\w.-]{1,249})", re.ASCII)


class KafkaTopic(Topic):
    SPELLING: ClassVar[str] = "kafka://HOST:PORT/TOPIC"
    SETS_WATERMARK: ClassVar[bool] = False

    @classmethod
    def parse(cls, text: str) -> Self | None:
        found = _ADDRESS.fullmatch(text)
        if not found:
            return None
        return cls(servers=found[1], topic=found[2])

    def holds(self, other: object) -> bool:
        return self == other

    def check(self, key: str) -> None:
        """A topic suits every key."""

    def prepare(self, key: str, options: StreamOptions, workers_are_here: bool) -> None:
        check_topic(self, options.kafka)
        if key == "input" and options.schema_registry:
            Registry(options.schema_registry).check()

    @classmethod
    def read(
        cls, decoders: Mapping[Self, Decoder], options: StreamOptions, reading: Reading
    ) -> StreamSource:
        topics = {Topic(each.servers, each.topic): decoder for each, decoder in decoders.items()}
        reach = Reach(
            windows=reading.reach,
            horizon=parse_delay(options.horizon),
            max_delay=parse_delay(options.max_delay),
        )
        registry = Registry(options.schema_registry) if options.schema_registry else None
        start = find_start(topics, options.kafka, reach, reading.saved.offsets, registry)
        feed = KafkaFeed(
            topics,
            options.kafka,
            start,
            patience=parse_delay(options.partition_timeout) / 1e6,
            calibrator_id=reading.calibrator_id,
            schema_registry=options.schema_registry,
        )
        return StreamSource(
            read=reading.poll(feed),
            is_resumed=start.is_resumed,
            written_until=start.watermark,
            group=str(options.kafka.get("group.id", "")) or None,
        )

    def write(self, options: StreamOptions, subfolders: Schedule | None = None) -> beam.PTransform:
        return beam.ParDo(SendToKafka(self, options.kafka))

    def write_records(self, options: StreamOptions) -> beam.PTransform:
        return beam.Map(encode_record) | self.write(options)

    def note_event(self) -> None:
        """A topic holds only reports."""
