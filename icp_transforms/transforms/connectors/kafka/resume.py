"""Where a new job starts in its topics, so that its reports equal those of an unbroken run.

It goes back far enough to rebuild every window that was open, and every label that was pending.
"""

import logging
import math
import warnings
from collections.abc import Mapping
from contextlib import ExitStack, closing
from statistics import median_low
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from icp_transforms.errors import IcpError
from icp_transforms.transforms.connectors.decoding import Decoder
from icp_transforms.transforms.connectors.feed import newest_of, slowest_of
from icp_transforms.transforms.connectors.kafka import clients
from icp_transforms.transforms.connectors.kafka.clients import Topic
from icp_transforms.transforms.connectors.kafka.commits import Note, read_note
from icp_transforms.transforms.connectors.kafka.progress import Mark, PartitionProgress
from icp_transforms.transforms.connectors.kafka.reader import gone_before_read
from icp_transforms.transforms.connectors.kafka.records import decode_records
from icp_transforms.transforms.connectors.kafka.registry import Registry

if TYPE_CHECKING:
    from confluent_kafka import Consumer, Message

_LOG = logging.getLogger(__name__)
_FROM_END = ("latest", "largest", "end")
_UNSURE_MILLISECONDS = 60_000  # Release 0.1.0 may not have written out what came this recently.
_SAMPLE_MESSAGES = 100  # that are read to learn the event time at an offset
_MEDIAN_MESSAGES = 5  # Their median stands even if two of their times are wrong.
_GROUP_SECONDS = 6 * clients.REQUEST_SECONDS  # A broker may first have to load its groups.


class Reach(NamedTuple):
    """What a job needs of the time before its watermark, in microseconds."""

    windows: int  # An open window starts no longer ago than this.
    horizon: int
    max_delay: int


class StartingPoint(NamedTuple):
    """Where a job starts. Times are in microseconds."""

    progress: Mapping[Topic, Mapping[int, PartitionProgress]]  # by topic and partition
    watermark: int | None = None  # the earlier job's: all that was due by then has been written
    held_at: int | None = None  # No partition's event time passes this while it is replayed.

    @property
    def is_resumed(self) -> bool:
        for by_number in self.progress.values():
            if any(progress.is_replaying for progress in by_number.values()):
                return True
        return False


def find_start(
    decoders: Mapping[Topic, Decoder],
    settings: clients.Settings,
    reach: Reach,
    saved: Mapping[tuple[str, int], int],
    registry: Registry | None = None,
) -> StartingPoint:
    """`saved` has the offsets in a savepoint of release 0.1.0, by topic and partition."""
    with ExitStack() as stack:
        partitions: list[_Partition] = []
        try:
            for address, decoder in decoders.items():
                client = stack.enter_context(closing(clients.consumer(address.servers, settings)))
                partitions += _partitions(client, address, decoder, settings, saved, registry)
            watermark = _watermark(partitions, reach.max_delay)
            held_at = None if watermark is None else watermark - reach.windows
            progress: dict[Topic, dict[int, PartitionProgress]] = {each: {} for each in decoders}
            for partition in partitions:
                cut = _replay_from(held_at, reach.horizon, is_labels=partition.decoder.is_labels)
                progress[partition.address][partition.number] = partition.start(cut)
        except clients.library().KafkaException as error:
            raise IcpError(f"Cannot find where to start: {error.args[0].str()}") from error
    return StartingPoint(progress, watermark, held_at)


def _replay_from(held_at: int | None, horizon: int, *, is_labels: bool) -> int | None:
    """The earliest event time that the open windows depend on. None if that is unknown."""
    if held_at is None:
        return None
    labels_from = held_at - horizon  # A label may precede its event.
    if is_labels:
        return labels_from
    return labels_from - horizon  # Such a label may be due to an earlier event of its id.


def _partitions(
    client: "Consumer",
    address: Topic,
    decoder: Decoder,
    settings: clients.Settings,
    saved: Mapping[tuple[str, int], int],
    registry: Registry | None,
) -> list["_Partition"]:
    """A topic's partitions, each with the offset at which an earlier job left it, if any did."""
    numbers = clients.partitions_of(client, address)
    commits = [clients.library().TopicPartition(address.topic, number) for number in numbers]
    if "group.id" in settings:
        commits = client.committed(commits, _GROUP_SECONDS)
    found = [_Partition(client, address, commit.partition, decoder, registry) for commit in commits]
    for partition, commit in zip(found, commits, strict=True):
        partition.note = read_note(commit.offset, commit.metadata)
        name = (address.topic, partition.number)
        if not partition.note and name in saved:
            partition.offset = partition.sure_before(saved[name])
        elif commit.offset >= 0:
            partition.offset = commit.offset
        else:
            partition.is_new = True
            if settings.get("auto.offset.reset") in _FROM_END:
                partition.offset = partition.end
        if settings.get("auto.offset.reset") == "error" and partition.offset < partition.first:
            gone = gone_before_read(address, partition.number, partition.offset, partition.first)
            raise IcpError(f"{gone}, and auto.offset.reset is error")
    if "group.id" in settings:
        _explain_missing_offsets(found, settings)
    return found


def _explain_missing_offsets(partitions: list["_Partition"], settings: clients.Settings) -> None:
    """A broker forgets a group along with its offsets, so an expired one looks like a new one."""
    # Where nothing was ever written, there is nothing to read twice or to pass over.
    missing = [each for each in partitions if each.is_new and each.end > 0]
    if not missing:
        return
    count = sum(each.end - each.first for each in missing)
    if settings.get("auto.offset.reset") in _FROM_END:
        start = f"at the end, as auto.offset.reset says, and passes over up to {count:,} messages"
    else:
        start = f"at the oldest offset, and reads up to {count:,} messages as new"
    _LOG.warning(
        "The group %r has no offsets for %s%s. Either it has never read there, or its offsets have "
        "expired, as they do by default 7 days after their last commit (the broker's "
        "offsets.retention.minutes). Unless a savepoint is restored, the job starts %s.",
        settings["group.id"],
        missing[0].address.topic,
        [each.number for each in missing],
        start,
    )


def _watermark(partitions: list["_Partition"], max_delay: int) -> int | None:
    """The earlier job's: that of its slowest partition."""
    known = [each for each in partitions if not each.is_new]
    notes = [each.note for each in known if each.note]
    if len(notes) == len(known):
        return slowest_of([note.watermark for note in notes])

    # Bare offsets: a partition with nothing left to read followed the newest event.
    newest = None
    behind = []
    for partition in partitions:
        reached = partition.surely_reached()
        if not partition.decoder.is_labels:
            newest = newest_of(newest, reached)
        if partition.offset < partition.end:
            behind.append(reached)
    slowest = slowest_of([newest, *behind])
    return None if slowest is None else slowest - max_delay


class _Partition:
    """One partition, and the offset up to which an earlier job has handled it."""

    def __init__(
        self,
        client: "Consumer",
        address: Topic,
        number: int,
        decoder: Decoder,
        registry: Registry | None,
    ) -> None:
        self._registry = registry
        self._client = client
        self.address = address
        self.number = number
        self.decoder = decoder
        whole = clients.library().TopicPartition(address.topic, number)
        self.first, self.end = client.get_watermark_offsets(whole, clients.REQUEST_SECONDS)
        self.offset: int = self.first
        self.note: Note | None = None
        self.is_new = False  # No earlier job is known to have read it.

    def start(self, cut: int | None) -> PartitionProgress:
        """The progress from which every message of the time `cut` or later is read again."""
        if self.is_new or self.offset > self.end:  # The reader reports a topic that was cut short.
            return PartitionProgress.at(self.offset)
        left_at = self.note.progress if self.note else self._sampled(cut)
        progress = left_at.rewound(cut)
        if progress.offset >= self.first:
            return progress
        if progress.is_replaying and cut is not None and not self._goes_back_before(cut):
            warnings.warn(
                f"retention has removed messages of {self.address.topic}[{self.number}] that open "
                "windows may need, so their reports may count too few",
                stacklevel=1,
            )
        return progress._replace(offset=min(self.first, progress.replay_until))

    def _goes_back_before(self, cut: int) -> bool:
        """Whether the first message that is left has an earlier time."""
        return any(time < cut for time in self._times(before=self.first + 1))

    def sure_before(self, offset: int) -> int:
        """The offset of what was sent a minute before the message that precedes `offset`."""
        records = self._records(before=offset)
        if not records:
            return offset
        _kind, last_sent = records[-1].timestamp()
        sent = max(last_sent - _UNSURE_MILLISECONDS, 0)
        asked = clients.library().TopicPartition(self.address.topic, self.number, sent)
        (found,) = self._client.offsets_for_times([asked], clients.REQUEST_SECONDS)
        return min(found.offset, offset) if found.offset >= 0 else offset

    def surely_reached(self) -> int | None:
        """An event time that the earlier job had surely passed, even if one time is wrong."""
        times = self._times(before=self.sure_before(self.offset), field=self.decoder.issued)
        return median_low(times[-_MEDIAN_MESSAGES:]) if times else None

    def _sampled(self, cut: int | None) -> PartitionProgress:
        """For an offset that was committed without marks: makes them from samples."""
        marks = []
        latest = None
        for sample in reversed(self._samples_back_to(cut)):
            latest = newest_of(latest, sample.latest)
            marks.append(Mark(sample.offset, latest))
        return PartitionProgress(self.offset, tuple(marks))

    def _samples_back_to(self, cut: int | None) -> list[Mark]:
        """Looks back, twice as far each time, until before `cut` or at the partition's start."""
        samples = []
        back = 0
        while self.offset - back > self.first:
            offset = self.offset - back
            times = self._times(before=offset)
            if times:
                samples.append(Mark(offset, max(times)))
                if cut is not None and max(times) < cut:
                    return samples
            back = max(2 * back, _SAMPLE_MESSAGES)
        samples.append(Mark(min(self.first, self.offset), latest=None))
        return samples

    def _times(self, before: int, field: str | None = None) -> list[int]:
        """The event times of a sample of messages that ends before an offset, in microseconds."""
        # A start that was chosen without these times could leave open windows short.
        records = self._records(before)
        table = decode_records(records, self.decoder, self._registry, patience=math.inf).table
        return np.asarray(table[field or self.decoder.timestamp].cast(pa.int64())).tolist()

    def _records(self, before: int) -> list["Message"]:
        span = range(max(before - _SAMPLE_MESSAGES, self.first), min(before, self.end))
        found = clients.records_between(self._client, self.address.topic, {self.number: span})
        return found[self.number]
