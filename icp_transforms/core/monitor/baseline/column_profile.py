"""What kind of values a watched column holds in the baseline, and so how to count them."""

import zlib
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from icp_transforms.core.monitor.counts.amounts import PLAIN, AmountSpelling
from icp_transforms.core.monitor.counts.watched import (
    CategoryColumn,
    NumberColumn,
    RareCategories,
    UnusualNumbers,
    WatchedColumn,
)
from icp_transforms.errors import IcpError
from icp_transforms.values import arrays
from icp_transforms.values.hashes import GOLDEN_GAMMA
from icp_transforms.values.keys import encode_groups
from icp_transforms.values.numbers import NOT_A_NUMBER, Numbers, parse_numbers
from icp_transforms.values.rows import Column
from icp_transforms.values.schedule import Schedule

_SAMPLE_SIZE = 4096  # numbers; 32 for each gap between two knots
_KNOTS = 129
_NUMBERS_A_TEXT = 9  # With more, the texts are stray ones in a column of numbers.
_FEW_NUMBERS = 12  # distinct; so few are codes or counts, and are watched as categories
_COMMON_CATEGORIES = 12  # Each has its own effect, and more effects make every alert harder to get.
_MOST_CATEGORIES = 10_000  # to bound the memory
# Values that each fill a fifth of a column, and two thirds together, leave the others too little
# room to move its mean rank.
_USUAL_VALUE_SHARE = 1 / 5
_USUAL_VALUES_SHARE = 2 / 3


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


class _Cell(NamedTuple):
    hash: int  # of its text and its row's time
    text: str


@dataclass
class ColumnProfile:
    """One column's numbers and categories, in bounded memory. Profiles add up alike in any order.

    Attributes:
        numbers: How many rows hold a number.
        texts: How many hold anything else but null.
        hashes: The smallest hashes of a row's number and time.
        sample: The numbers of those rows.
        cells: Like `sample`, of the cells that are text, whether they are numbers or not.
        categories: Every distinct value, numbers too. None if there are too many.
    """

    numbers: int = 0
    texts: int = 0
    hashes: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint64))
    sample: np.ndarray = field(default_factory=lambda: np.zeros(0))
    cells: list[_Cell] = field(default_factory=list)
    categories: dict[str, _Category] | None = field(default_factory=dict)

    @classmethod
    def of(cls, column: Column, times: np.ndarray, is_event: np.ndarray) -> "ColumnProfile":
        """That of the rows of a mask. `times` has each row's, in microseconds."""
        parsed = parse_numbers(column)
        values = parsed.values
        is_number = is_event & np.isfinite(values)
        numbers = values[is_number]
        hashes = _mixed(_mixed(numbers.view(np.uint64)) + times[is_number].view(np.uint64))
        whole = cls(numbers=len(numbers), hashes=hashes, sample=numbers, categories=None)
        whole.cells = _sample_cells(column, parsed, times, is_event)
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
        self.cells = sorted([*self.cells, *other.cells])[:_SAMPLE_SIZE]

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

    def watched_columns(self, name: str, schedule: Schedule) -> list[WatchedColumn]:
        """How to count the column: as numbers or as categories, and perhaps with a close-up."""
        has_few_values = self.categories is not None and len(self.categories) <= _FEW_NUMBERS
        amounts = None if has_few_values else self._amounts()
        if amounts is not None:
            return _number_columns(name, *amounts)
        if self.categories is None:
            raise IcpError(
                f"`watch` cannot follow {name}: it has over {_MOST_CATEGORIES:,} different texts "
                "in the baseline. Is it an id or a time?"
            )
        return _category_columns(name, self.categories, schedule)

    def _amounts(self) -> tuple[np.ndarray, AmountSpelling] | None:
        """A sample of its numbers, and how they are spelt. None if too few cells hold one."""
        texts = [cell.text for cell in self.cells]
        spelling = AmountSpelling.of(texts)
        values = spelling.read(texts)
        is_number = np.isfinite(values)
        has_spelt_numbers = is_number.sum() > _NUMBERS_A_TEXT * (~is_number).sum()
        has_plain_numbers = self.numbers > _NUMBERS_A_TEXT * self.texts
        is_respelt = not np.array_equal(values, parse_numbers(texts).values, equal_nan=True)
        if has_spelt_numbers and (is_respelt or not has_plain_numbers):
            return values[is_number], spelling
        if has_plain_numbers:
            return self.sample, PLAIN
        return None


def _number_columns(name: str, sample: np.ndarray, spelling: AmountSpelling) -> list[WatchedColumn]:
    column = _ranked_among(name, sample, spelling)
    distinct, counts = np.unique(sample, return_counts=True)
    usual = distinct[counts >= _USUAL_VALUE_SHARE * len(sample)]
    is_usual = np.isin(sample, usual)
    if is_usual.mean() < _USUAL_VALUES_SHARE or is_usual.all():
        return [column]
    others = _ranked_among(name, sample[~is_usual], spelling)
    return [column, UnusualNumbers(tuple(usual.tolist()), others)]


def _ranked_among(name: str, sample: np.ndarray, spelling: AmountSpelling) -> NumberColumn:
    quantiles = np.quantile(sample, np.linspace(0, 1, _KNOTS), method="nearest")
    knots, ties = np.unique(quantiles, return_counts=True)
    mid_ranks = (np.cumsum(ties) - ties / 2) / _KNOTS - 0.5
    return NumberColumn(name, tuple(knots.tolist()), tuple(mid_ranks.tolist()), spelling)


def _category_columns(
    name: str, categories: dict[str, _Category], schedule: Schedule
) -> list[WatchedColumn]:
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
    column = CategoryColumn(
        name,
        common=tuple(recurring[:_COMMON_CATEGORIES]),
        rare=tuple(recurring[_COMMON_CATEGORIES:]),
        lone=tuple(lone),
    )
    not_common = column.rare + column.lone
    if not not_common:
        return [column]
    all_rows = sum(category.rows for category in categories.values())
    shares = tuple(categories[key].rows / all_rows for key in not_common)
    return [column, RareCategories(name, not_common, shares)]


def _sample_cells(
    column: Column, parsed: Numbers, times: np.ndarray, is_event: np.ndarray
) -> list[_Cell]:
    """Of the events' texts, but for those that stand for a gap."""
    as_arrow = arrays.to_arrow(column)
    if as_arrow is not None and not arrays.is_text(as_arrow.type):
        return []
    is_kept = is_event
    if parsed.problems is not None:
        is_kept = is_event & np.isin(parsed.problems, (0, NOT_A_NUMBER))
    texts = [str(cell) for cell in np.array(arrays.to_list(column), object)[is_kept]]
    checksums = np.array([zlib.crc32(text.encode()) for text in texts], np.uint64)
    hashes = _mixed(_mixed(checksums) + times[is_kept].view(np.uint64))
    return [_Cell(int(hashes[at]), texts[at]) for at in np.argsort(hashes)[:_SAMPLE_SIZE]]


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
    bits = (bits ^ (bits >> np.uint64(32))) * GOLDEN_GAMMA
    return (bits ^ (bits >> np.uint64(29))) * GOLDEN_GAMMA
