"""Input columns that are watched for change, and the bins that their values are counted in.

A column is counted as numbers or as categories. Where that would blur a change in a small part of
it, a *close-up* of that part is counted too, under the same name.

Saved state depends on the names of the kinds of column and of their fields: see `_first_slot`.
"""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from icp_transforms.core.monitor.counts.amounts import PLAIN, AmountSpelling
from icp_transforms.core.monitor.counts.effects import RANK_VARIANCE, SQUARED_RANK_VARIANCE, Effect
from icp_transforms.core.monitor.counts.sums import BinSums
from icp_transforms.values.keys import encode_groups
from icp_transforms.values.rows import Column

_NULL = 0  # the first bin of either kind of column
_NUMBER = 1  # the other bin of a column of numbers
_UNSEEN, _RARE, _FIRST_CATEGORY = 1, 2, 3  # the other bins of a column of categories
_ELSEWHERE = 0  # the first bin of a close-up, for the rows that it leaves out

UNSEEN_CATEGORIES = "unseen categories"  # a direction

# Nulls and unseen categories move the other effects too, so they are named first. So does a shift
# move the spread, which is named last. One rare category's rise says more than that of them all.
_NAMED_FIRST = 10.0
_NAMED_SOONER = 2.0
_NAMED_LAST = 0.1

_FEWEST_ROWS = 0.5  # so that a window of nulls alone has a mean rank of 0, with next to no weight
_MOST_RANK_BEYOND = 1.0  # that a value gains outside a close-up's knots, at nine times their span
_SLOTS_A_WATCH = 1 << 16
_SLOT_RANGES = 0x7FFF  # of that length, after the first; slots are stored in 32 bits


class Movement(NamedTuple):
    """One way in which a column can change, with the words for a rise and for a fall.

    Of several that alert, the one with the largest score times `priority` is named.
    """

    effect: Effect
    rise: str | Sequence[str]  # one for all windows, or one for each
    fall: str
    priority: float = 1.0

    def direction(self, window: int, *, has_risen: bool) -> str:
        if not has_risen:
            return self.fall
        return self.rise if isinstance(self.rise, str) else self.rise[window]


class PlacedValues(NamedTuple):
    """Where some rows are counted. Each array has an entry for every row."""

    bins: np.ndarray
    values: np.ndarray | None = None  # to add up in its bin
    unseen: np.ndarray | None = None  # its category if the baseline never had that, and else ""


class WatchedColumn(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def width(self) -> int:
        """How many bins it has."""

    @property
    def kind(self) -> str | None:
        """How it is read, in words. None for a close-up."""

    def place(self, column: Column, in_baseline: bool) -> PlacedValues: ...

    def movements(self, bins: BinSums) -> list[Movement]:
        """What to compare with the baseline, from sums of shape (windows, its bins)."""


@dataclass(frozen=True)
class NumberColumn:
    """A value stands for its rank in the baseline, from -1/2 to 1/2, so no outlier weighs much.

    Attributes:
        knots: Some quantiles of the baseline's values, in rising order.
        ranks: The rank of each. Those of other values are interpolated.
    """

    name: str
    knots: tuple[float, ...]
    ranks: tuple[float, ...]
    spelling: AmountSpelling = field(default=PLAIN, repr=False)
    width = 2

    @property
    def kind(self) -> str:
        kind = f"numbers in {self.spelling.unit}" if self.spelling.unit else "numbers"
        return f"{kind} with a decimal comma" if self.spelling.decimal == "," else kind

    def place(self, column: Column, in_baseline: bool) -> PlacedValues:
        values = self.spelling.read(column)
        is_number = np.isfinite(values)
        ranks = np.interp(values, self.knots, self.ranks, left=-0.5, right=0.5)
        return PlacedValues(np.where(is_number, _NUMBER, _NULL), np.where(is_number, ranks, 0))

    def movements(self, bins: BinSums) -> list[Movement]:
        numbers = bins.counts[:, _NUMBER]
        mean_rank = _mean_rank(bins)
        rows = mean_rank.rows
        # A uniform rank's square has the mean 1/12.
        excess_spread = (bins.squares[:, _NUMBER] - numbers / 12) / rows
        spread = Effect(excess_spread, rows, SQUARED_RANK_VARIANCE)
        return [
            _null_movement(bins),
            Movement(mean_rank, "up", "down"),
            Movement(spread, "wider", "narrower", priority=_NAMED_LAST),
        ]


@dataclass(frozen=True)
class UnusualNumbers:
    """A close-up of a column that mostly holds a value or two, as an amount that is often 0.

    Attributes:
        usual: Those values, which it leaves out.
        others: Ranks the rest among themselves.
    """

    usual: tuple[float, ...]
    others: NumberColumn
    width = 2
    kind = None

    @property
    def name(self) -> str:
        return self.others.name

    @np.errstate(over="ignore")
    def place(self, column: Column, in_baseline: bool) -> PlacedValues:
        """A window has few such rows, so one that is far outside the knots counts for more."""
        knots = self.others.knots
        values = self.others.spelling.read(column)
        is_unusual = np.isfinite(values) & ~np.isin(values, self.usual)
        span = knots[-1] - knots[0] or abs(knots[0] - self.usual[0])
        beyond = (values - values.clip(knots[0], knots[-1])) / span
        gain = np.sign(beyond) * np.log10(1 + np.abs(beyond)).clip(max=_MOST_RANK_BEYOND)
        ranks = np.interp(values, knots, self.others.ranks) + gain
        return PlacedValues(
            np.where(is_unusual, _NUMBER, _ELSEWHERE), np.where(is_unusual, ranks, 0)
        )

    def movements(self, bins: BinSums) -> list[Movement]:
        return [Movement(_mean_rank(bins), "up", "down")]


@dataclass(frozen=True)
class CategoryColumn:
    """A column of texts or codes, whose categories are counted.

    Attributes:
        common: The commonest categories, which have a bin each.
        rare: The others that several of the baseline's windows hold. They share a bin.
        lone: Those that only one of its windows holds. Later they are rare, but in that window they
            count as unseen, so that healthy windows show how many unseen ones to expect.
    """

    name: str
    common: tuple[str, ...]
    rare: tuple[str, ...]
    lone: tuple[str, ...]
    kind = "categories"

    @property
    def width(self) -> int:
        return _FIRST_CATEGORY + len(self.common)

    def place(self, column: Column, in_baseline: bool) -> PlacedValues:
        codes, categories = encode_groups([column])
        known = self._bins_in_baseline if in_baseline else self._bins_later
        bin_of_code = [known.get(category, _UNSEEN) for category in categories]
        bin_of_code.append(_NULL)  # A null's code is -1.
        bins = np.array(bin_of_code)[codes]
        if in_baseline or _UNSEEN not in bin_of_code:
            return PlacedValues(bins)
        unseen_of_code = ["" if category in known else category for category in categories]
        return PlacedValues(bins, unseen=np.array([*unseen_of_code, ""], object)[codes])

    def movements(self, bins: BinSums) -> list[Movement]:
        unseen = _share(bins, _UNSEEN)._replace(two_sided=False)
        found = [
            Movement(unseen, UNSEEN_CATEGORIES, "fewer unseen categories", priority=_NAMED_FIRST),
            _null_movement(bins),
        ]
        for bin, name in enumerate(self.common, start=_FIRST_CATEGORY):
            found.append(Movement(_share(bins, bin), f"more of {name!r}", f"fewer of {name!r}"))
        found.append(Movement(_share(bins, _RARE), "more rare categories", "fewer rare categories"))
        return found

    @cached_property
    def _bins_in_baseline(self) -> dict[str, int]:
        common = {name: bin for bin, name in enumerate(self.common, start=_FIRST_CATEGORY)}
        return dict.fromkeys(self.rare, _RARE) | common

    @cached_property
    def _bins_later(self) -> dict[str, int]:
        return dict.fromkeys(self.lone, _RARE) | self._bins_in_baseline


@dataclass(frozen=True)
class RareCategories:
    """A close-up of the categories that are not common. Its one effect is the greatest rise of any.

    Attributes:
        categories: Each has a bin.
        shares: Each one's, of the baseline's rows.
    """

    name: str
    categories: tuple[str, ...]
    shares: tuple[float, ...]
    kind = None

    @property
    def width(self) -> int:
        return 1 + len(self.categories)

    def place(self, column: Column, in_baseline: bool) -> PlacedValues:
        codes, categories = encode_groups([column])
        bin_of_code = [self._bins.get(category, _ELSEWHERE) for category in categories]
        return PlacedValues(np.array([*bin_of_code, _ELSEWHERE])[codes])

    def movements(self, bins: BinSums) -> list[Movement]:
        """Shares are on the scale of `_share`."""
        rows = _events(bins)
        shares = bins.counts[:, 1:] / rows[:, None]
        rises = np.arcsin(np.sqrt(shares)) - np.arcsin(np.sqrt(self.shares))
        greatest = Effect(rises.max(axis=1), rows, row_variance=1.0, two_sided=False)
        words = [f"more of {self.categories[each]!r}" for each in rises.argmax(axis=1).tolist()]
        return [Movement(greatest, words, "fewer rare categories", priority=_NAMED_SOONER)]

    @cached_property
    def _bins(self) -> dict[str, int]:
        return {name: bin for bin, name in enumerate(self.categories, start=1)}


@dataclass(frozen=True)
class Watch:
    """The watched columns, as a baseline describes them. There may be none.

    Attributes:
        in_baseline: Whether the rows that are being counted are the baseline's own.
    """

    columns: tuple[WatchedColumn, ...] = ()
    in_baseline: bool = False

    @property
    def width(self) -> int:
        """How many bins they have in all."""
        return sum(column.width for column in self.columns)

    def for_baseline(self) -> "Watch":
        return replace(self, in_baseline=True)

    def with_first_slots(self) -> Iterator[tuple[WatchedColumn, int]]:
        """Each column, with the slot of its first bin."""
        slot = self._first_slot
        for column in self.columns:
            yield column, slot
            slot += column.width

    @cached_property
    def _first_slot(self) -> int:
        """By a hash, so that a stream that restarts with another baseline misreads no old bins."""
        fingerprint = zlib.crc32(repr(self.columns).encode())
        return (1 + fingerprint % _SLOT_RANGES) * _SLOTS_A_WATCH


def _events(bins: BinSums) -> np.ndarray:
    """By window; NaN for one that has labels alone."""
    return np.where(bins.counts.any(axis=1), bins.counts.sum(axis=1), np.nan)


def _mean_rank(bins: BinSums) -> Effect:
    has_events = bins.counts.any(axis=1)
    rows = np.where(has_events, bins.counts[:, _NUMBER].clip(min=_FEWEST_ROWS), np.nan)
    return Effect(bins.totals[:, _NUMBER] / rows, rows, RANK_VARIANCE)


def _null_movement(bins: BinSums) -> Movement:
    return Movement(_share(bins, _NULL), "more nulls", "fewer nulls", priority=_NAMED_FIRST)


def _share(bins: BinSums, bin: int) -> Effect:
    """A bin's share of the events as `arcsin(sqrt(share))`, whose variance is always 1/4 a row.

    It is given as 1, which keeps a few rows of a bin that is usually empty from seeming huge.
    """
    rows = _events(bins)
    shares = bins.counts[:, bin] / rows
    return Effect(np.arcsin(np.sqrt(shares)), rows, row_variance=1.0)
