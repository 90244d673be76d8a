"""Scores rows by looking their levels up in a table that is computed once."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from icp_transforms.core import bounds
from icp_transforms.core.calibrator_file import Content
from icp_transforms.core.guarantees import FIXED_GUARANTEES
from icp_transforms.core.intervals import Intervals
from icp_transforms.core.level_table import build_level_table, reference
from icp_transforms.core.lookup import search_segments
from icp_transforms.core.methods import method_named
from icp_transforms.core.ranks import rows_needed
from icp_transforms.core.scores import Anchors, NumberColumns, PlainScore
from icp_transforms.core.sides import SIDES
from icp_transforms.options.intervals import IntervalOptions
from icp_transforms.values.keys import rows_by_code

_CHUNK = 1 << 15


class Scorer:
    """A calibrator with one choice of interval. Group 0 is the ungrouped or pooled one."""

    def __init__(self, content: Content, options: IntervalOptions) -> None:
        content = getattr(content, "_content", content)  # Until every caller uses `scorer_of`.
        self.options, self.calibrator_id = options, content.id
        self.method, self.side = method_named(options.method), SIDES[options.side]
        alpha = content.options.alpha if options.alpha is None else options.alpha
        self._alphas = tuple(alpha) if isinstance(alpha, Sequence) else (alpha,)
        self._groups = list(content.groups.values())
        self._group_index = {key: index for index, key in enumerate(content.groups)}
        self._unseen = 0 if options.unseen_group == "pooled" or len(self._groups) == 1 else -1
        self.table = build_level_table(content.groups, self.method, self.side, self._alphas)
        self._center_varies = not self.method.per_level or any(g.smooth for g in self._groups)
        self._by_slot = self._columns(self.table.values, np.arange(len(self.table.values)), False)
        self._row_tables: dict[str | None, tuple[list[float], list[dict[str, Any]]]] = {}

    def group_indices(self, keys: Sequence[str]) -> np.ndarray:
        """Each key's group, or -1 if it is unseen and to be rejected."""
        return np.array([self._group_index.get(key, self._unseen) for key in keys], np.intp)

    def score(self, predictions: np.ndarray, groups: np.ndarray | None = None) -> Intervals:
        """Intervals for finite float64 predictions, given each row's group index."""
        if self._center_varies:
            slots, anchors = self.place(predictions, groups, {})
            columns = self._columns(anchors.center, slots, True)
            return Intervals(columns, self.options, self.calibrator_id)
        columns = {name: np.empty(len(predictions), t.dtype) for name, t in self._by_slot.items()}
        for start in range(0, len(predictions), _CHUNK):
            # In chunks, so that the slots stay in cache while every column is filled from them.
            chunk = slice(start, start + _CHUNK)
            slots = self._slots(predictions[chunk], None if groups is None else groups[chunk])
            for name, table in self._by_slot.items():
                table.take(slots, out=columns[name][chunk], mode="wrap")
        return Intervals(columns, self.options, self.calibrator_id)

    def score_row(self, prediction: float, key: str | None = None) -> dict[str, Any] | None:
        """One row's added columns, in a dict that is shared; None if its group is rejected."""
        known = self._row_tables.get(key)
        if known is None:
            group = self._group_index.get(key, self._unseen)
            if group < 0:
                return None
            if self._center_varies:
                scored = self.score(np.array([prediction]), np.array([group]) if group else None)
                return self._row(scored.columns, 0)
            if group == 0 and key is not None:
                return self.score_row(prediction)
            slots = range(*self.table.starts[group : group + 2])
            rows = [self._row(self._by_slot, slot) for slot in slots]
            known = self._row_tables[key] = self._groups[group].edges.tolist(), rows
        return known[1][bisect_right(known[0], prediction)]

    def place(
        self, predictions: np.ndarray, groups: np.ndarray | None, numbers: NumberColumns
    ) -> tuple[np.ndarray, Anchors]:
        """Each row's slot in `table`, and what its interval is built on."""
        slots = self._slots(predictions, groups)
        return slots, PlainScore().anchors(self._centers(predictions, groups, slots), numbers)

    def level_intervals(self) -> Intervals:
        """Every slot's interval, for a row whose centre is the level's value."""
        return Intervals(self._by_slot, self.options, self.calibrator_id)

    def p_values(
        self, predictions: np.ndarray, labels: np.ndarray, groups: np.ndarray | None
    ) -> np.ndarray:
        """`(1 + the calibration scores that are at least the row's own) / (m + 1)`."""
        slots, anchors = self.place(predictions, groups, {})
        result = np.empty(len(labels))
        for slot, rows in rows_by_code(slots):
            levels = self._groups[0 if groups is None else groups[rows[0]]]
            sample, method = reference(levels, self.table.level[slot], self.method)
            smaller = method.smaller_scores(sample, anchors.take(rows), labels[rows])
            result[rows] = (len(sample) - smaller + 1) / (len(sample) + 1)
        return result

    def infinite_warning(self) -> str | None:
        """Says how many levels give infinite intervals and what would fix it, if any do."""
        in_use = slice(0 if self._unseen == 0 else self.table.starts[1], None)
        infinite = self.level_intervals().infinite[in_use]
        if not infinite.any():
            return None
        alpha = min(self._alphas)
        needed = max(rows_needed(self.side.tail(alpha)), self.method.fewest_rows)
        smallest = int(self.table.sizes[in_use][infinite].min())
        return (
            f"{infinite.sum():,} of {len(infinite):,} levels give infinite intervals at alpha "
            f"{alpha:g}: a level needs {needed:,} held-out calibration rows, and the smallest has "
            f"{smallest:,}. Use a larger alpha, or fit at this one with larger levels: "
            f"min_level_size={4 * needed + 4} and at least {8 * needed + 8:,} rows in each group."
        )

    def _slots(self, predictions: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
        if groups is None or len(self._groups) == 1:
            return self._groups[0].level_of(predictions)
        starts = self.table.starts
        return search_segments(
            self.table.top_edges, starts[groups], starts[groups + 1], predictions
        )

    def _centers(
        self, predictions: np.ndarray, groups: np.ndarray | None, slots: np.ndarray
    ) -> np.ndarray:
        if not self.method.per_level:
            return predictions
        if groups is None:
            return self._groups[0].center_of(predictions, slots)
        centers = np.empty(len(predictions))
        for group, rows in rows_by_code(groups):
            levels = self.table.level[slots[rows]]
            centers[rows] = self._groups[group].center_of(predictions[rows], levels)
        return centers

    def _columns(
        self, centers: np.ndarray, slots: np.ndarray, per_row: bool
    ) -> dict[str, np.ndarray]:
        table, clip = self.table, self.options.clip

        def bound(offsets: np.ndarray, outward: int) -> np.ndarray:
            if per_row:  # As safe as `closed_bound` and far cheaper, but an ulp wider.
                return centers + np.nextafter(offsets[slots], outward * np.inf)
            return bounds.closed_bound(centers, offsets[slots], outward)

        def clipped(values: np.ndarray) -> np.ndarray:
            return values if clip is None else np.clip(values, *clip)

        pairs = [
            (clipped(bound(lower, -1)), clipped(bound(upper, 1)))
            for lower, upper in zip(table.lower_offsets.T, table.upper_offsets.T, strict=True)
        ]
        calibrated = centers + table.mean_offset[slots]
        columns = {
            "calibrated": clipped(calibrated),
            "lower": pairs[0][0],
            "upper": pairs[0][1],
            "level": table.level[slots],
            "guarantee": table.guarantee[slots],
        }
        for names, pair in zip(self.options.bound_columns(), pairs, strict=False):
            columns.update(zip(names, pair, strict=True))
        if self.options.mean_range:
            # An empty level has no rows of its own, so its mean is the label itself.
            rows = table.own_sizes[slots]
            for name, label in zip(("mean_lower", "mean_upper"), pairs[0], strict=True):
                columns[name] = clipped(calibrated + (label - calibrated) / (rows + 1))
        return columns

    def _row(self, columns: Mapping[str, np.ndarray], position: int) -> dict[str, Any]:
        row = {name: column[position].item() for name, column in columns.items()}
        guarantee = FIXED_GUARANTEES[row["guarantee"]].value
        row.update(guarantee=guarantee, calibrator_id=self.calibrator_id)
        return {name: row[name] for name in self.options.columns()}
