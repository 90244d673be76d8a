"""What the streaming job asks of each kind of source and sink."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple, Protocol, Self

import apache_beam as beam

from icp_transforms.options.stream import StreamOptions
from icp_transforms.transforms.connectors.decoding import Decoder
from icp_transforms.transforms.connectors.feed import Feed
from icp_transforms.values.schedule import Schedule

PollFeed = Callable[[Feed], beam.PTransform]  # the runner's way to read a feed


class SavedPositions(NamedTuple):
    """How far a job had read when it was stopped, if the runner cannot restore that itself."""

    offsets: Mapping[tuple[str, int], int] = {}  # the next to read, by topic and partition
    files: Sequence[str] = ()  # those that a watched folder had


class Reading(NamedTuple):
    """What a source needs of the job, besides its options."""

    poll: PollFeed
    calibrator_id: Callable[[], str]  # of the one that serves at the moment
    reach: int  # microseconds before the watermark from which events still count
    saved: SavedPositions = SavedPositions()


class StreamSource(NamedTuple):
    read: beam.PTransform  # gives `Decoded` batches of the events and of any labels
    is_resumed: bool = False  # An earlier job may have reported some of the windows.
    written_until: int | None = None  # That job wrote all that was due by this watermark.
    group: str | None = None  # the name under which the next job will go on from this one


class Connector(Protocol):
    """One address in a config. `key` is the config's name for it, such as "input"."""

    SPELLING: ClassVar[str]
    SETS_WATERMARK: ClassVar[bool]  # The service sets the watermark, which cannot be held back.

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """None if the text is not this kind of address."""

    def holds(self, other: object) -> bool:
        """Whether what is written to `other` would also be found here."""

    def check(self, key: str) -> None:
        """Raises ValueError if the address does not suit the key. Touches nothing."""

    def prepare(self, key: str, options: StreamOptions, workers_are_here: bool) -> None:
        """Makes sure that the address can be used. Workers elsewhere may have other rights."""

    @classmethod
    def read(
        cls, decoders: Mapping[Self, Decoder], options: StreamOptions, reading: Reading
    ) -> StreamSource:
        """One source for the address of the events and, after it, any of the labels."""

    def write(self, options: StreamOptions, subfolders: Schedule) -> beam.PTransform:
        """Takes `Outgoing` batches, and gives a `Rejected` for each message that is refused."""

    def write_records(self, options: StreamOptions) -> beam.PTransform:
        """The same for reports or change points."""

    def note_event(self) -> None:
        """Records beside the reports, if it can, that an event has just been read. Never waits."""
