"""Keeps placed rows in scratch files, from which each shard reads them in order of time.

Each table's rows are spilled in order of shard and period. A shard then reads a few periods at a
time from every spill, and each table collects its own part of the results. Only small records of
where rows lie cross a shuffle. A retried step writes the same content under the same name.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from icp_transforms.core.adaptive.adjustment import ROW, SERVED
from icp_transforms.io.scratch import Scratch
from icp_transforms.transforms.adapt.remembered import SIGHTING
from icp_transforms.values.keys import positions_by_value
from icp_transforms.values.table_bytes import table_from_bytes, table_to_bytes

ROWS_AT_A_TIME = 500_000  # More would save reads of scratch files, and cost memory.
_POSITION = np.dtype("<i8")


class Spill(NamedTuple):
    """Where one shard's rows lie in a file of `ROW` records."""

    name: str
    periods: np.ndarray  # distinct and rising
    starts: np.ndarray  # the position of each period's first row, and then the end of the last
    are_copies: bool  # of events that have got their labels. They teach, but are not output.

    def piece(self, first_period: int, last_period: int) -> "Piece":
        """Its rows from the one period through the other."""
        bounds = np.searchsorted(self.periods, [first_period, last_period + 1])
        start, end = self.starts[bounds].tolist()
        return Piece(self, start, end - start)


class Piece(NamedTuple):
    """Consecutive rows of a spill."""

    spill: Spill
    start: int
    size: int


class ServedPiece(NamedTuple):
    """Where the `SERVED` records of a piece lie. Those of one spill sort as its rows do."""

    start_in_spill: int
    file_name: str
    start_in_file: int
    size: int


class ServedTable(NamedTuple):
    """A spilled table, with a `ROW` and a `SERVED` record for each of its rows."""

    table: pa.Table
    rows: np.ndarray
    served: np.ndarray


class SpillFiles:
    """Writes and reads one job's spills."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch

    def spill(
        self, name: str, rows: np.ndarray, sightings: np.ndarray | None, table: pa.Table | None
    ) -> list[tuple[int, Spill]]:
        """Stores `ROW` records, and gives (shard, spill).

        With them go their `SIGHTING` records if any, and their table unless they are copies.
        """
        order = np.lexsort((rows["period"], rows["shard"]))
        rows = rows.take(order)
        self._scratch.write(f"{name}.rows", rows.tobytes())
        if sightings is not None:
            self._scratch.write(f"{name}.sightings", sightings.take(order).tobytes())
        if table is not None:
            self._scratch.write(f"{name}.table", table_to_bytes(table))
            self._scratch.write(f"{name}.order", order.astype(_POSITION).tobytes())
        spills = []
        shard_start = 0
        for shard, positions in positions_by_value(rows["shard"]):
            periods, sizes = np.unique(rows["period"][positions], return_counts=True)
            starts = shard_start + np.append(0, np.cumsum(sizes))
            spills.append((shard, Spill(name, periods, starts, are_copies=table is None)))
            shard_start = starts[-1]
        return spills

    def rows_of(self, piece: Piece) -> np.ndarray:
        """Its `ROW` records, which the caller may change."""
        return self._records(f"{piece.spill.name}.rows", ROW, piece.start, piece.size).copy()

    def sightings_of(self, piece: Piece) -> np.ndarray:
        return self._records(f"{piece.spill.name}.sightings", SIGHTING, piece.start, piece.size)

    def keep_served(
        self, name: str, pieces: Sequence[Piece], served: Sequence[np.ndarray]
    ) -> Iterator[tuple[str, ServedPiece]]:
        """Stores each piece's `SERVED` records. Gives where they lie, by the name of its spill."""
        file_name = f"{name}.served"
        with self._scratch.create(file_name) as file:
            file.writelines(records.tobytes() for records in served)
        start_in_file = 0
        for piece in pieces:
            if not piece.spill.are_copies:
                place = ServedPiece(piece.start, file_name, start_in_file, piece.size)
                yield piece.spill.name, place
            start_in_file += piece.size

    def collect(self, name: str, pieces: Iterable[ServedPiece]) -> ServedTable:
        """A spill's table, with its records back in the table's order."""
        served_parts = [
            self._records(piece.file_name, SERVED, piece.start_in_file, piece.size)
            for piece in sorted(pieces)
        ]
        order = np.frombuffer(self._scratch.read(f"{name}.order"), _POSITION)
        rows = np.empty(len(order), ROW)
        rows.put(order, np.frombuffer(self._scratch.read(f"{name}.rows"), ROW))
        served = np.empty(len(order), SERVED)
        served.put(order, np.concatenate(served_parts))
        return ServedTable(table_from_bytes(self._scratch.read(f"{name}.table")), rows, served)

    def _records(self, name: str, kind: np.dtype, start: int, size: int) -> np.ndarray:
        data = self._scratch.read(name, start=start * kind.itemsize, limit=size * kind.itemsize)
        return np.frombuffer(data, kind)


def in_batches(spills: Sequence[Spill], *, after: float, through: float) -> Iterator[list[Piece]]:
    """One shard's rows of the periods in a range, in order and about `ROWS_AT_A_TIME` at a time."""
    periods, sizes = _rows_by_period(spills, after, through)
    # Count the full batches before each period, and before the next. Periods that agree in both
    # go together. So one that fills a batch stands alone, and can be read in parts.
    full_batches = np.append(0, np.cumsum(sizes)) // ROWS_AT_A_TIME
    for _, together in positions_by_value(full_batches[:-1] + full_batches[1:]):
        first_period = int(periods[together[0]])
        last_period = int(periods[together[-1]])
        pieces = [spill.piece(first_period, last_period) for spill in spills]
        pieces = [piece for piece in pieces if piece.size]
        if first_period == last_period:
            yield from _in_parts(pieces)
        else:
            yield pieces


def _rows_by_period(
    spills: Sequence[Spill], after: float, through: float
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct periods in the range, rising, and how many rows each has in all the spills."""
    periods = np.concatenate([spill.periods for spill in spills])
    sizes = np.concatenate([np.diff(spill.starts) for spill in spills])
    is_wanted = (periods > after) & (periods <= through)
    distinct, index_of_period = np.unique(periods[is_wanted], return_inverse=True)
    return distinct, np.bincount(index_of_period, sizes[is_wanted])


def _in_parts(pieces: list[Piece]) -> Iterator[list[Piece]]:
    """The pieces of a single period, about `ROWS_AT_A_TIME` rows at a time."""
    part_numbers = np.cumsum([piece.size for piece in pieces]) // ROWS_AT_A_TIME
    for _, positions in positions_by_value(part_numbers):
        yield [pieces[position] for position in positions]
