"""Kafka clients, set up from a job's settings."""

import logging
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from icp_transforms.errors import IcpError
from icp_transforms.extras import import_extra

REQUEST_SECONDS = 10
Settings = Mapping[str, str | int | bool]  # librdkafka's

_LOG = logging.getLogger(__name__)
_LOG.addFilter(lambda record: "CONFWARN" not in record.getMessage())  # both kinds share settings
_CONSUMER = {
    "group.id": "icp",
    "fetch.wait.max.ms": 50,
    "queued.max.messages.kbytes": 16_384,
    "fetch.queue.backoff.ms": 10,  # The default rests for a second whenever that queue is full.
}
_PRODUCER = {
    "enable.idempotence": True,
    "message.max.bytes": 1_048_000,
    "linger.ms": 10,
    "partitioner": "murmur2_random",  # as in Java's clients, so that a key keeps its partition
}


class Topic(NamedTuple):
    servers: str
    topic: str


def library() -> Any:
    return import_extra("confluent_kafka", "kafka")


def consumer(servers: str, settings: Settings) -> Any:
    # "latest" only says where a new job starts. Here it would skip all that retention has kept.
    own = {
        "auto.offset.reset": "earliest",
        "enable.auto.commit": False,
        "enable.partition.eof": True,
    }
    return _client(library().Consumer, servers, {**_CONSUMER, **settings, **own})


def producer(servers: str, settings: Settings, on_failure: Callable[[Any], None]) -> Any:
    own = {"delivery.report.only.error": True, "on_delivery": lambda error, _: on_failure(error)}
    return _client(library().Producer, servers, {**_PRODUCER, **settings, **own})


def _client(kind: Any, servers: str, settings: Mapping[str, Any]) -> Any:
    # Variables are filled in here, on the worker, so that no password travels in the job's graph.
    filled = {k: os.path.expandvars(v) if isinstance(v, str) else v for k, v in settings.items()}
    try:
        return kind({**filled, "bootstrap.servers": servers}, logger=_LOG)
    except library().KafkaException as error:
        raise IcpError(f"Kafka refused its settings: {error.args[0].str()}") from error


def partitions_of(client: Any, address: Topic) -> list[int]:
    try:
        topic = client.list_topics(address.topic, REQUEST_SECONDS).topics[address.topic]
    except library().KafkaException as error:
        raise IcpError(f"Cannot reach Kafka at {address.servers}: {error.args[0].str()}") from error
    if topic.error:
        raise IcpError(
            f"Cannot use the topic {address.topic!r} at {address.servers}: {topic.error.str()}"
        )
    return sorted(topic.partitions)


def check_topic(address: Topic, settings: Settings) -> None:
    client = consumer(address.servers, {"log_level": 0, **settings})
    try:
        partitions_of(client, address)
    finally:
        client.close()
