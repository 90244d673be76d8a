"""What the streaming job asks of each kind of source and sink."""

from collections.abc import Callable, Mapping
from typing import ClassVar, Protocol, Self

import apache_beam as beam

from icp_transforms.io.connectors.decoding import Decoder
from icp_transforms.io.connectors.feed import Feed
from icp_transforms.options.stream import StreamOptions

PollFeed = Callable[[Feed], beam.PTransform]  # the runner's way to read a feed


class Connector(Protocol):
    """One address in a config. `key` is the config's name for it, such as "input"."""

    SPELLING: ClassVar[str]
    HAS_OWN_CLOCK: ClassVar[bool]  # The service sets the watermark, which cannot be held back.

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """None if the text is not this kind of address."""

    def holds(self, other: object) -> bool:
        """Whether what is written to `other` would also be found here."""

    def check(self, key: str) -> None:
        """Raises ValueError if the address does not suit the key. Touches nothing."""

    def prepare(self, key: str, options: StreamOptions) -> None:
        """Makes sure, before the job starts, that the address can be used."""

    @classmethod
    def read(
        cls, decoders: Mapping[Self, Decoder], options: StreamOptions, poll: PollFeed
    ) -> beam.PTransform:
        """`Decoded` batches of the events and of any labels."""

    def write(self, options: StreamOptions, subfolder_length: int) -> beam.PTransform:
        """Takes `Outgoing` batches."""

    def write_records(self, options: StreamOptions) -> beam.PTransform:
        """Takes reports or change points."""
