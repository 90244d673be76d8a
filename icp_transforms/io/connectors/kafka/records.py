"""Kafka's records as a decoded batch."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from icp_transforms.io.connectors.decoding import Decoded, Decoder
from icp_transforms.values.rows import Rejected

if TYPE_CHECKING:
    from confluent_kafka import Message


def decode_records(records: Sequence["Message"], decode: Decoder) -> Decoded:
    """A label without a time gets its record's, which is the same whenever it is read."""
    messages: list[Any] = [record.value() for record in records]
    if None not in messages:
        keys: list[Any] = [record.key() for record in records]
        return decode(messages, keys, lambda at: records[at].timestamp()[1] * 1000)
    batch = decode_records([record for record in records if record.value() is not None], decode)
    tombstones = [_tombstone(record.key()) for record in records if record.value() is None]
    return batch._replace(rejected=batch.rejected + tombstones)


def _tombstone(key: bytes | None) -> Rejected:
    named = "no key" if key is None else f"the key {key.decode(errors='backslashreplace')!r}"
    return Rejected(b"", f"the message is a tombstone with {named}")
