"""What kind of values a watched column holds in the baseline, and so how to count them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from icp_transforms.core.monitor.counts.watched import CategoryColumn, NumberColumn, WatchedColumn
from icp_transforms.errors import IcpError
from icp_transforms.values.keys import encode_groups
from icp_transforms.values.numbers import parse_numbers
from icp_transforms.values.rows import Column
from icp_transforms.values.schedule import Schedule

_SAMPLE_SIZE = 4096  # numbers; 32 for each gap between two knots
_KNOTS = 129
_NUMBERS_A_TEXT = 9  # With more, the texts are stray ones in a column of numbers.
_FEW_NUMBERS = 12  # distinct; so few are codes or counts, and are watched as categories
_COMMON_CATEGORIES = 12  # Each has its own effect, and more effects make every alert harder to get.
_MOST_CATEGORIES = 10_000  # to bound the memory
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # an odd multiplier that mixes bits well


class _Category(NamedTuple):
    rows: int
    first_time: int  # in microseconds
    last_time: int

    def plus(self, other: "_Category") -> "_Category":
        return _Category(
            rows=self.rows + other.rows,
            first_time=min(self.first_time, other.first_time),
            last_time=max(self.last_time, other.last_time),
        )


@dataclass
class ColumnProfile:
    """One column's numbers and categories, in bounded memory. Profiles add up alike in any order.

    Attributes:
        numbers: How many rows hold a number.
        texts: How many hold anything else but null.
        hashes: The smallest hashes of a row's number and time.
        sample: The numbers of those rows.
        categories: Every distinct value, numbers too. None if there are too many.
    """

    numbers: int = 0
    texts: int = 0
    hashes: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint64))
    sample: np.ndarray = field(default_factory=lambda: np.zeros(0))
    categories: dict[str, _Category] | None = field(default_factory=dict)

    @classmethod
    def of(cls, column: Column, times: np.ndarray, is_event: np.ndarray) -> "ColumnProfile":
        """That of the rows of a mask. `times` has each row's, in microseconds."""
        values = parse_numbers(column).values
        is_number = is_event & np.isfinite(values)
        numbers = values[is_number]
        hashes = _mixed(_mixed(numbers.view(np.uint64)) + times[is_number].view(np.uint64))
        whole = cls(numbers=len(numbers), hashes=hashes, sample=numbers, categories=None)
        if len(np.unique(numbers)) <= _MOST_CATEGORIES:
            codes, keys = encode_groups([column])
            has_value = is_event & (codes >= 0)
            whole.texts = int((has_value & ~is_number).sum())
            whole.categories = _categories(keys, codes[has_value], times[has_value])
        bounded = cls()
        bounded.add(whole)
        return bounded

    def add(self, other: "ColumnProfile") -> None:
        self.numbers += other.numbers
        self.texts += other.texts
        hashes = np.append(self.hashes, other.hashes)
        kept = np.argsort(hashes)[:_SAMPLE_SIZE]
        self.hashes = hashes[kept]
        self.sample = np.append(self.sample, other.sample)[kept]

        if self.categories is None or other.categories is None:
            self.categories = None
            return
        for key, category in other.categories.items():
            known = self.categories.get(key)
            self.categories[key] = category if known is None else known.plus(category)
        if len(self.categories) > _MOST_CATEGORIES:
            self.categories = None

    @property
    def is_empty(self) -> bool:
        return self.categories == {}

    def watched_column(self, name: str, schedule: Schedule) -> WatchedColumn:
        """How to count the column: as numbers, or as categories."""
        has_few_values = self.categories is not None and len(self.categories) <= _FEW_NUMBERS
        if self.numbers > _NUMBERS_A_TEXT * self.texts and not has_few_values:
            return _number_column(name, self.sample)
        if self.categories is None:
            raise IcpError(
                f"`watch` cannot follow {name}: it has over {_MOST_CATEGORIES:,} different texts "
                "in the baseline. Is it an id or a time?"
            )
        return _category_column(name, self.categories, schedule)


def _number_column(name: str, sample: np.ndarray) -> NumberColumn:
    quantiles = np.quantile(sample, np.linspace(0, 1, _KNOTS), method="nearest")
    knots, ties = np.unique(quantiles, return_counts=True)
    mid_ranks = (np.cumsum(ties) - ties / 2) / _KNOTS - 0.5
    return NumberColumn(name, knots=tuple(knots.tolist()), ranks=tuple(mid_ranks.tolist()))


def _category_column(
    name: str, categories: dict[str, _Category], schedule: Schedule
) -> CategoryColumn:
    windows = schedule.end_to_end  # even if the monitor's overlap
    recurring = []
    lone = []
    commonest_first = sorted(categories, key=lambda key: (-categories[key].rows, key))
    for key in commonest_first:
        category = categories[key]
        if windows.period_number(category.first_time) < windows.period_number(category.last_time):
            recurring.append(key)
        else:
            lone.append(key)
    return CategoryColumn(
        name,
        common=tuple(recurring[:_COMMON_CATEGORIES]),
        rare=tuple(recurring[_COMMON_CATEGORIES:]),
        lone=tuple(lone),
    )


def _categories(keys: list[str], codes: np.ndarray, times: np.ndarray) -> dict[str, _Category]:
    """Those that have rows, given each row's position among the `keys` and its time."""
    order = np.lexsort((times, codes))
    present, firsts, row_counts = np.unique(codes[order], return_index=True, return_counts=True)
    sorted_times = times[order]
    first_times = sorted_times[firsts].tolist()
    last_times = sorted_times[firsts + row_counts - 1].tolist()
    found = map(_Category, row_counts.tolist(), first_times, last_times)
    return {keys[code]: category for code, category in zip(present.tolist(), found, strict=True)}


def _mixed(bits: np.ndarray) -> np.ndarray:
    """A hash of each uint64: twice, fold the high bits into the low ones and multiply."""
    bits = (bits ^ (bits >> np.uint64(32))) * _GOLDEN_RATIO
    return (bits ^ (bits >> np.uint64(29))) * _GOLDEN_RATIO
