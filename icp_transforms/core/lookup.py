"""Finds the level of many predictions at once, faster than a binary search."""

import numpy as np

_CELLS = 1 << 15
_CHUNK = 1 << 15
_HOLDS_AN_EDGE = -1


class EdgeIndex:
    """`np.searchsorted(edges, values, "right")` through a uniform grid.

    Edges and values go through the same non-decreasing map to cells, so a cell with no edge in it
    has one answer, whatever the rounding. Only values in the other cells are searched for.
    """

    def __init__(self, edges: np.ndarray) -> None:
        self._edges = edges
        self._table: np.ndarray | None = None

    def find(self, values: np.ndarray) -> np.ndarray:
        if len(self._edges) == 0:
            return np.zeros(len(values), np.intp)
        if len(values) < 4096:
            return np.searchsorted(self._edges, values, "right")
        if self._table is None:
            self._table = self._build()
        found = np.empty(len(values), np.intp)
        for start in range(0, len(values), _CHUNK):
            chunk = values[start : start + _CHUNK]
            levels = self._table.take(self._cells(chunk), mode="wrap")
            unsure = np.flatnonzero(levels == _HOLDS_AN_EDGE)
            levels[unsure] = np.searchsorted(self._edges, chunk[unsure], "right")
            found[start : start + _CHUNK] = levels
        return found

    def _build(self) -> np.ndarray:
        first, last = float(self._edges[0]), float(self._edges[-1])
        span = last - first if last > first else abs(first)
        self._scale = (_CELLS - 4) / min(max(span, 1e-300), 1e300)
        self._origin = first - 2 / self._scale
        edge_cells = self._cells(self._edges)
        table = np.searchsorted(edge_cells, np.arange(_CELLS)).astype(np.int32)
        table[edge_cells] = _HOLDS_AN_EDGE
        return table

    def _cells(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            position = values - self._origin
            position *= self._scale
        return np.clip(position, 0, _CELLS - 1, out=position).astype(np.intp)


def search_segments(
    edges: np.ndarray, starts: np.ndarray, stops: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """For each value, the first position in its own `edges[start:stop]` whose edge is above it.

    Every segment ends in infinity. All rows bisect together, so thousands of groups cost no loop.
    """
    low, high = starts, stops - 1
    for _ in range(int((high - low).max(initial=0)).bit_length()):
        middle = (low + high) >> 1
        above = values >= edges[middle]
        low = np.where(above, middle + 1, low)
        high = np.where(above, high, middle)
    return low
