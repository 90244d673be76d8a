"""Where a stream comes from or goes to, as one line of a config."""

import os
import re
from typing import NamedTuple, TypeAlias

from icp_transforms.errors import IcpError

_KAFKA = re.compile(r"kafka://(?P<servers>[^/\s]+)/(?P<topic>[\w.-]{1,249})", re.ASCII)
_PUBSUB = re.compile(r"pubsub://(projects/[^/\s]+/(?:topics|subscriptions)/[^/\s]+)")
_FILE_SYSTEMS = ("gs", "s3", "azfs", "hdfs")


class KafkaTopic(NamedTuple):
    servers: str
    topic: str


class PubSubPath(NamedTuple):
    path: str

    @property
    def is_topic(self) -> bool:
        return self.path.split("/")[2] == "topics"


class Folder(NamedTuple):
    path: str


Address: TypeAlias = KafkaTopic | PubSubPath | Folder


def parse_address(text: str) -> Address:
    """
    >>> parse_address("kafka://one:9092,two:9092/events"), parse_address("/out/")
    (KafkaTopic(servers='one:9092,two:9092', topic='events'), Folder(path='/out'))
    """
    if kafka := _KAFKA.fullmatch(text):
        return KafkaTopic(kafka["servers"], kafka["topic"])
    if pubsub := _PUBSUB.fullmatch(text):
        return PubSubPath(pubsub[1])
    scheme, is_url, _ = text.partition("://")
    is_file = text.lower().endswith((".jsonl", ".json", ".csv", ".parquet")) or "*" in text
    if not text.strip("/ ") or "\0" in text or is_file or (is_url and scheme not in _FILE_SYSTEMS):
        raise IcpError(
            f"{text!r} is not a folder, kafka://HOST:PORT/TOPIC, "
            "pubsub://projects/PROJECT/topics/TOPIC or pubsub://projects/PROJECT/subscriptions/NAME"
        )
    # Workers need not share the launcher's working folder.
    return Folder(text.rstrip("/") if is_url else os.path.abspath(text))
