"""Rows that wait in a stream's join, found by id at a cost that hardly grows with their number."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from icp_transforms.values.hashes import hash_keys
from icp_transforms.values.schemas import common_schema, conform

# The join's own columns.
KEY = "icp.id"
TIME = "icp.time"  # in microseconds
VALUE = "icp.value"  # of a label
IS_LABELLED = "icp.is_labelled"  # of an event
CAME_LATE = "icp.came_late"  # true for a label that came behind the watermark; else null or absent

SETTLED = np.iinfo(np.int64).max  # the due time of a row that needs nothing more
# A run with more rows takes in no later one. More would make fewer runs, but longer copies.
_LARGEST_RUN_TO_MERGE = 2**16


def concatenate(tables: Sequence[pa.Table]) -> pa.Table:
    """One table of several whose columns or types may differ."""
    if any(table.schema != tables[0].schema for table in tables):
        schema = common_schema(table.schema for table in tables)
        tables = [conform(table, schema) for table in tables]
    return pa.concat_tables(tables)


@dataclass
class _SortedRun:
    """Rows in the order of their keys' hashes. Only `due` ever changes."""

    table: pa.Table
    hashes: np.ndarray
    due: np.ndarray

    def __post_init__(self) -> None:
        self.times: np.ndarray = self.table[TIME].to_numpy()

    def __len__(self) -> int:
        return len(self.hashes)

    @classmethod
    def in_order(cls, table: pa.Table, hashes: np.ndarray, due: np.ndarray) -> "_SortedRun":
        order = np.argsort(hashes, kind="stable")
        return cls(table.take(order).combine_chunks(), hashes[order], due[order])

    def find(self, hashes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every pair of a row and a position in `hashes` that agree, as two parallel arrays."""
        starts = self.hashes.searchsorted(hashes)
        hits = np.flatnonzero(self.hashes.take(starts, mode="clip") == hashes)
        first_rows = starts[hits]
        row_counts = self.hashes.searchsorted(hashes[hits], "right") - first_rows
        # A hit's rows are consecutive, and so are its pairs: one offset turns a pair into its row.
        first_pairs = row_counts.cumsum() - row_counts
        offsets = np.repeat(first_rows - first_pairs, row_counts)
        rows = np.arange(len(offsets)) + offsets
        return rows, np.repeat(hits, row_counts)

    def merged_with(self, later: "_SortedRun") -> "_SortedRun":
        return _SortedRun.in_order(
            table=concatenate([self.table, later.table]),
            hashes=np.concatenate([self.hashes, later.hashes]),
            due=np.concatenate([self.due, later.due]),
        )


class Selection:
    """Some of the held rows. `hashes`, `times` and `due` are copies, made when it is selected."""

    def __init__(self, places: Iterable[tuple[_SortedRun, np.ndarray]]) -> None:
        self._places = [(run, rows) for run, rows in places if len(rows)]
        self.hashes = _joined((run.hashes[rows] for run, rows in self._places), np.uint64)
        self.times = _joined((run.times[rows] for run, rows in self._places), np.int64)
        self.due = _joined((run.due[rows] for run, rows in self._places), np.int64)

    def __len__(self) -> int:
        return len(self.due)

    def table(self) -> pa.Table:
        if not self._places:
            return pa.schema({KEY: pa.string(), VALUE: pa.float64()}).empty_table()
        return concatenate([run.table.take(rows) for run, rows in self._places])

    def set_due(self, due: np.ndarray) -> None:
        """Gives the held rows these due times, one for each. `self.due` stays as it was."""
        start = 0
        for run, rows in self._places:
            run.due[rows] = due[start : start + len(rows)]
            start += len(rows)


class Held:
    """Tables with a `KEY` and a `TIME`. Each row has a time at which it is due, at first its own.

    They are kept as sorted runs, and runs of a like size merge, as in a log-structured merge tree.
    """

    def __init__(self) -> None:
        self._runs: list[_SortedRun] = []

    def __len__(self) -> int:
        return sum(len(run) for run in self._runs)

    @property
    def nbytes(self) -> int:
        return sum(run.table.nbytes + run.hashes.nbytes + run.due.nbytes for run in self._runs)

    @property
    def newest(self) -> int | None:
        """The latest time of any row."""
        return max((int(run.times.max()) for run in self._runs), default=None)

    def add(self, table: pa.Table, is_settled: np.ndarray | bool = False) -> np.ndarray:
        """Takes rows in, and returns their hashes."""
        hashes = hash_keys(table[KEY])
        due = np.where(is_settled, SETTLED, table[TIME].to_numpy())
        new_run = _SortedRun.in_order(table, hashes, due)
        while self._runs and len(self._runs[-1]) <= min(2 * len(new_run), _LARGEST_RUN_TO_MERGE):
            new_run = self._runs.pop().merged_with(new_run)
        self._runs.append(new_run)
        return hashes

    def with_hashes(self, hashes: np.ndarray) -> Selection:
        """The rows whose keys have any of these hashes, each once."""
        ordered = np.sort(hashes)
        repeats = np.flatnonzero(ordered[1:] == ordered[:-1])
        distinct = np.delete(ordered, repeats)
        places = []
        for run in self._runs:
            rows, _ = run.find(distinct)
            places.append((run, rows))
        return Selection(places)

    def due_before(self, time: int) -> Selection:
        return Selection((run, np.flatnonzero(run.due < time)) for run in self._runs)

    def settle(self, hashes: np.ndarray, times: np.ndarray) -> None:
        """Marks every row that has one of these pairs of a hash and a time."""
        for run in self._runs:
            rows, asked = run.find(hashes)
            has_the_time = run.times[rows] == times[asked]
            run.due[rows[has_the_time]] = SETTLED

    def drop(self, is_spent: Callable[[np.ndarray, np.ndarray], np.ndarray], share: float) -> None:
        """Drops the rows that `is_spent(times, due)` names, from runs with over `share` of them."""
        runs = []
        for run in self._runs:
            kept = ~is_spent(run.times, run.due)
            if kept.mean() >= 1 - share:
                runs.append(run)
            elif kept.any():
                runs.append(_SortedRun(run.table.filter(kept), run.hashes[kept], run.due[kept]))
        self._runs = runs

    def tables(self) -> Iterator[tuple[pa.Table, np.ndarray]]:
        """All the rows in a few tables, each with a mask of the settled ones."""
        return ((run.table, run.due == SETTLED) for run in self._runs)


def _joined(parts: Iterable[np.ndarray], kind: type) -> np.ndarray:
    return np.concatenate([np.zeros(0, kind), *parts])
