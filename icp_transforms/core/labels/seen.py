"""Knows a row again in a later run by what it is, at 8 bytes a row.

A row's *identity* is a hash of the columns that tell it from other rows. Saved states hold
identities, so the hash must stay as it is. Among a million rows of one period, two share one with a
chance of 3 in 100 million.
"""

from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa

from icp_transforms.values.arrays import ArrowColumn
from icp_transforms.values.hashes import GOLDEN_GAMMA, hash_keys, mix_bits
from icp_transforms.values.keys import positions_by_value
from icp_transforms.values.table_bytes import table_from_bytes, table_to_bytes

_NONE = np.zeros(0, np.uint64)
_SCHEMA = pa.schema({"period": pa.int64(), "identities": pa.large_binary()})
_STORED = np.dtype("<u8")


def identities(columns: Iterable[ArrowColumn | np.ndarray]) -> np.ndarray:
    """A uint64 for each row, from its values in these columns, in this order.

    >>> keys, times = pa.array(["a", "a", "b"]), np.array([5, 5, 5])
    >>> first, second, third = identities([keys, times, np.array([0.1, np.float32(0.1), 0.1])])
    >>> bool(first == second != third)
    True

    Args:
        columns: At least one. Each is Arrow text, such as `id_keys` or `key_column` gives, or NumPy
            integers, such as times, or NumPy floats. Those count to 7 digits, so that a number is
            the same whether a file held it in 32 bits, in 64 or as text.
    """
    first, *others = map(_bits, columns)
    hashes = mix_bits(first + GOLDEN_GAMMA)  # Adding it makes a column of zeros count.
    for bits in others:
        hashes = mix_bits((hashes + GOLDEN_GAMMA) ^ bits)
    return hashes


def _bits(column: ArrowColumn | np.ndarray) -> np.ndarray:
    if not isinstance(column, np.ndarray):
        return hash_keys(column)
    if column.dtype.kind != "f":
        return column.astype(np.uint64)
    with np.errstate(over="ignore"):
        narrow = column.astype(np.float32) + np.float32(0)  # The sum makes 0 of -0.
    narrow[np.isnan(narrow)] = np.nan  # NaNs differ in their bits.
    return narrow.view(np.uint32).astype(np.uint64)


class Seen:
    """The identities that have been met, by period, so that old ones can be forgotten.

    A period is any number that all sightings of a row share, such as its window's.

    >>> seen = Seen()
    >>> seen.admit(np.array([1, 1, 1]), np.array([7, 7, 8], np.uint64))
    array([ True, False,  True])
    >>> seen.admit(np.array([1, 2]), np.array([7, 7], np.uint64))
    array([False,  True])
    """

    def __init__(self) -> None:
        self._by_period: dict[int, np.ndarray] = {}  # each sorted, and without repeats

    def __len__(self) -> int:
        return sum(map(len, self._by_period.values()))

    def has(self, periods: np.ndarray, identities: np.ndarray) -> np.ndarray:
        """A mask of the rows that have been admitted."""
        is_known = np.zeros(len(identities), bool)
        for period, rows in positions_by_value(periods):
            known = self._by_period.get(period, _NONE)
            is_known[rows] = _count_in(known, identities[rows]) > 0
        return is_known

    def admit(self, periods: np.ndarray, identities: np.ndarray) -> np.ndarray:
        """Remembers the rows, and gives a mask of the new ones. Of equal rows the first is new."""
        is_new = np.zeros(len(identities), bool)
        for period, rows in positions_by_value(periods):
            known = self._by_period.get(period, _NONE)
            distinct, firsts = np.unique(identities[rows], return_index=True)
            is_unknown = _count_in(known, distinct) == 0
            is_new[rows[firsts[is_unknown]]] = True
            self._by_period[period] = _merged(known, distinct[is_unknown])
        return is_new

    def keep_only(self, is_kept: Callable[[int], bool]) -> None:
        """Forgets every other period."""
        self._by_period = {at: known for at, known in self._by_period.items() if is_kept(at)}

    def to_bytes(self) -> bytes:
        """An Arrow stream with a row for each period. Equal contents give equal bytes."""
        periods = sorted(self._by_period)
        stored = [self._by_period[period].astype(_STORED).tobytes() for period in periods]
        return table_to_bytes(pa.table([periods, stored], schema=_SCHEMA))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Seen":
        seen = cls()
        for row in table_from_bytes(data).to_pylist():
            seen._by_period[row["period"]] = np.frombuffer(row["identities"], _STORED)
        return seen


class Repeats:
    """Tells apart the equal rows of one run, where there is no id to say that they are one event.

    The n-th of them gets the same identity in every run. So a rerun brings nothing new, and a run
    with one more of them brings one.

    >>> repeats, periods, sevens = Repeats(), np.array([1, 1]), np.array([7, 7], np.uint64)
    >>> len({*repeats.told_apart(periods, sevens), *repeats.told_apart(periods, sevens)})
    4
    """

    def __init__(self) -> None:
        self._by_period: dict[int, np.ndarray] = {}  # each sorted, with its repeats

    def told_apart(self, periods: np.ndarray, given: np.ndarray) -> np.ndarray:
        """For the run's next rows, identities that differ from each other and from earlier ones."""
        equal_before = np.zeros(len(given), np.int64)
        for period, rows in positions_by_value(periods):
            earlier = self._by_period.get(period, _NONE)
            rows = rows[np.argsort(given[rows], kind="stable")]
            in_order = given[rows]
            among_these = np.arange(len(rows)) - in_order.searchsorted(in_order)
            equal_before[rows] = among_these + _count_in(earlier, in_order)
            self._by_period[period] = _merged(earlier, in_order)
        return identities([given, equal_before])


def _count_in(in_order: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return in_order.searchsorted(wanted, "right") - in_order.searchsorted(wanted, "left")


def _merged(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of two sorted arrays. A stable sort finds the two runs, and only merges them."""
    return np.sort(np.concatenate([first, second]), kind="stable")
