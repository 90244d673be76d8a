"""Writes messages to a Kafka topic, at least once: a bundle ends when the broker has them all."""

from typing import Any

import apache_beam as beam

from icp_transforms.errors import IcpError
from icp_transforms.io.connectors.encoding import Outgoing
from icp_transforms.io.connectors.kafka import clients
from icp_transforms.io.connectors.kafka.clients import Topic

# Connecting takes longer than a bundle, and some runners set a DoFn up again for each one.
_spare: dict[str, list["_Sender"]] = {}


class SendToKafka(beam.DoFn):
    def __init__(self, address: Topic, settings: clients.Settings) -> None:
        self._address, self._settings = address, settings
        self._pool = repr((address, settings))

    def start_bundle(self) -> None:
        self._sender: _Sender | None = None

    def process(self, outgoing: Outgoing) -> None:
        if self._sender is None:
            try:
                self._sender = _spare.setdefault(self._pool, []).pop()
            except IndexError:
                self._sender = _Sender(self._address, self._settings)
        self._sender.send(outgoing)

    def finish_bundle(self) -> None:
        if self._sender is not None:
            self._sender.flush()
            _spare[self._pool].append(self._sender)


class _Sender:
    def __init__(self, address: Topic, settings: clients.Settings) -> None:
        self._topic = address.topic
        self._failures: list[Any] = []
        self._producer = clients.producer(address.servers, settings, self._failures.append)

    def send(self, outgoing: Outgoing) -> None:
        produce, topic = self._producer.produce, self._topic
        for message, key in zip(outgoing.messages, outgoing.keys, strict=True):
            try:
                produce(topic, message, key)
            except BufferError:
                self.flush()
                produce(topic, message, key)

    def flush(self) -> None:
        self._producer.flush()
        if self._failures:
            raise IcpError(f"Cannot write to the topic {self._topic!r}: {self._failures[0].str()}")
