"""The baseline of stream_speed.py: the job's Kafka source and sink, and nothing between."""

import sys
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import apache_beam as beam

from icp_transforms.io.connectors.addresses import parse_address
from icp_transforms.io.connectors.kafka.sink import SendToKafka
from icp_transforms.io.connectors.kafka.source import KafkaFeed
from icp_transforms.io.connectors.polling import ReadFeed
from icp_transforms.jobs.runner import run_pipeline


class DecodeNothing:
    is_labels = True  # which spares it the look at each partition's last events

    def __call__(self, messages: Sequence[bytes], keys: Any) -> SimpleNamespace:
        return SimpleNamespace(messages=messages, keys=keys, newest=None)


if __name__ == "__main__":
    source, sink = map(parse_address, sys.argv[1:3])
    read = ReadFeed(KafkaFeed({source: DecodeNothing()}, {}), max_delay=0)
    run_pipeline(lambda p: p | read | beam.ParDo(SendToKafka(sink, {})), sys.argv[3:])
