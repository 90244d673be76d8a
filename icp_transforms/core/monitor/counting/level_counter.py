"""Adds up rows and their labels by level, against one calibrator."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from icp_transforms.core.adaptive.columns import ALPHA, SHIFT, STRETCH
from icp_transforms.core.fitted.scores import Anchors
from icp_transforms.core.monitor.counting.batches import ScoredRows
from icp_transforms.core.monitor.counting.figures import UsualErrors, label_figures
from icp_transforms.core.monitor.counting.grid import (
    Grid,
    RowRecords,
    Selection,
    bin_sums,
    figure_sums,
    select,
)
from icp_transforms.core.monitor.counting.promises import Promises
from icp_transforms.core.monitor.counting.ranking import SortedArrays
from icp_transforms.core.monitor.counting.row_promises import RowPromises
from icp_transforms.core.monitor.counting.units import Units
from icp_transforms.core.monitor.counts.reference import Reference
from icp_transforms.core.monitor.counts.sums import (
    FIRST_CELL,
    FIRST_LABEL_PART,
    FIRST_PREDICTION_PART,
    PARTS,
    Entries,
    Figure,
    Sum,
)
from icp_transforms.core.score.calibrator import FittedCalibrator, levels_of, score_of, scorer_of
from icp_transforms.options.intervals import IntervalOptions
from icp_transforms.values.schedule import Schedule

_LEAST_STRETCH = 1e-3  # so that an interval that has shrunk to a point divides nothing by zero
_ADAPTATION_SUMS = {Sum.ALPHA: ALPHA, Sum.SHIFT: SHIFT, Sum.STRETCH: STRETCH}


class _Labelled(NamedTuple):
    """The rows that have a label."""

    selection: Selection  # where they are among all the rows
    rows: ScoredRows
    slots: np.ndarray
    anchors: Anchors


class LevelCounter:
    """Knows a calibrator's fits and levels by position, as its scorer does.

    Fit 0 is the pooled one. A level's *slot* is its position among the levels of all the fits.

    Attributes:
        scorer: Gives an interval to the rows that came without one.
        groups: Each fit's group, "" for the pooled one.
        fit_names: Each fit's name in `Counts.fits`.
    """

    def __init__(
        self, calibrator: FittedCalibrator, options: IntervalOptions, schedule: Schedule
    ) -> None:
        self._calibrator = calibrator
        self._schedule = schedule
        self._alpha = options.alpha if isinstance(options.alpha, float) else calibrator.alpha
        self.scorer = scorer_of(calibrator, options)
        # Errors are measured from the calibrated prediction, which the marginal method ignores.
        self._level_scorer = self.scorer
        if not self.scorer.method.per_level:
            self._level_scorer = scorer_of(calibrator, IntervalOptions())
        self._fits = list(levels_of(calibrator).values())
        self.groups = [key or "" for key in levels_of(calibrator)]
        self.fit_names = np.array([f"{calibrator.id}/{group}" for group in self.groups], object)
        self._cell_edges = SortedArrays.of([fit.cell_edges for fit in self._fits])
        self._usual_errors = UsualErrors(self._fits, is_binary=calibrator.binary)

    @cached_property
    def references(self) -> dict[str, bytes]:
        """Each fit's `Reference`, by its name."""
        return {
            name: Reference.of(fit, self._alpha, self._calibrator.binary).to_bytes()
            for name, fit in zip(self.fit_names, self._fits, strict=True)
        }

    def count(
        self, rows: ScoredRows, fits: np.ndarray | None, records: RowRecords, *, has_baseline: bool
    ) -> tuple[Entries, list[Entries]]:
        """The sums by level, and those of each kind of bin.

        Args:
            rows: Usable ones. Those that came without an interval get one, in place.
            fits: Each row's fit, or None if all have the pooled one.
            records: Each row's record.
            has_baseline: With one, the effect sizes are kept. Without one, the sums by part of a
                window are, which show whether events are correlated.
        """
        self._score_the_rest(rows, fits)
        slots, anchors = self._level_scorer.place(rows.predictions, fits, rows.hints)
        levels = slots if fits is None else self._level_scorer.table.level[slots]
        grid = Grid(records, levels, len(Sum))

        events = select(~rows.is_label_only)
        self._add_events(grid, events, rows.take(events), slots[events])
        self._fill_in_calibrated(rows, slots, anchors)
        expected = self._usual_errors.figures(rows, slots, anchors, of=events)
        bins = [figure_sums(records, events, expected)]

        with_label = select(~np.isnan(rows.labels))
        labelled = _Labelled(
            with_label, rows.take(with_label), slots[with_label], anchors.take(with_label)
        )
        residual_ranks = None
        if len(labelled.slots):
            residuals = labelled.anchors.residuals(labelled.rows.labels)
            residual_ranks = self._residuals.mid_ranks(labelled.slots, residuals)
            figures = self._add_labels(grid, labelled, residual_ranks)
            bins.append(figure_sums(records, with_label, figures))
            if has_baseline:
                self._add_effects(grid, labelled, residuals)

        in_level_units = score_of(self._calibrator).in_level_units(rows.predictions, rows.hints)
        cells = self._cell_edges.at_most(0 if fits is None else fits, in_level_units)
        bins.append(bin_sums(records, cells, first_slot=FIRST_CELL, rows=events))
        if has_baseline:
            return grid.entries(), bins

        parts = self._schedule.part_of_window(rows.times, PARTS)
        cell_counts = self._cell_edges.lengths[0 if fits is None else fits[events]] + 1
        cell_ranks = (cells[events] + 0.5) / cell_counts - 0.5  # from -1/2 to 1/2
        bins.append(
            bin_sums(
                records, parts, first_slot=FIRST_PREDICTION_PART, rows=events, values=cell_ranks
            )
        )
        if residual_ranks is not None:
            bins.append(
                bin_sums(
                    records,
                    parts,
                    first_slot=FIRST_LABEL_PART,
                    rows=with_label,
                    values=residual_ranks,
                )
            )
        return grid.entries(), bins

    def _score_the_rest(self, rows: ScoredRows, fits: np.ndarray | None) -> None:
        if rows.came_scored.all():
            return
        rest = select(~rows.came_scored)
        unscored = rows.take(rest)
        their_fits = None if fits is None else fits[rest]
        intervals = self.scorer.score(unscored.predictions, their_fits, unscored.hints)
        rows.lower[rest] = intervals.lower
        rows.upper[rest] = intervals.upper
        rows.calibrated[rest] = intervals.calibrated
        rows.is_marginal[rest] = not self.scorer.method.per_level

    def _fill_in_calibrated(self, rows: ScoredRows, slots: np.ndarray, anchors: Anchors) -> None:
        """Gives the rows that came with bounds alone the prediction that went with those."""
        is_missing = np.isnan(rows.calibrated)
        if not is_missing.any():
            return
        offsets = self._level_scorer.table.mean_offset[slots]
        if anchors.scale is not None:
            offsets = offsets * anchors.scale
        served = anchors.center + offsets + rows.adaptation.get(SHIFT, 0.0)
        if self._calibrator.binary:
            served = served.clip(0, 1)
        served = np.where(self._is_served_marginally(rows, slots), rows.predictions, served)
        if self.scorer.options.clip:
            served = served.clip(*self.scorer.options.clip)
        np.copyto(rows.calibrated, served, where=is_missing)

    def _is_served_marginally(self, rows: ScoredRows, slots: np.ndarray) -> np.ndarray:
        """In an empty level "marginal" is the fallback, which no row of its own backs."""
        if not rows.is_marginal.any():
            return rows.is_marginal
        return rows.is_marginal & (self._level_scorer.table.own_sizes[slots] > 0)

    def _add_events(
        self, grid: Grid, events: Selection, rows: ScoredRows, slots: np.ndarray
    ) -> None:
        """Adds up what needs no label. `rows` and `slots` are those of the `events` alone."""
        grid.add_up(Sum.EVENTS, events)
        grid.add_up(Sum.LOWER, events, rows.lower)
        grid.add_up(Sum.UPPER, events, rows.upper)

        widths = rows.upper - rows.lower
        is_finite = np.isfinite(widths)
        if is_finite.all():
            grid.sums[Sum.FINITE] = grid.sums[Sum.EVENTS]
        else:
            grid.add_up(Sum.FINITE, events, is_finite)
            grid.add_up(Sum.INFINITE, events, self._is_infinite(rows, slots))
            widths[~is_finite] = 0
        grid.add_up(Sum.WIDTH, events, widths)

        if rows.adaptation:
            grid.add_up(Sum.ADAPTIVE, events, rows.is_adaptive)
            for kind, name in _ADAPTATION_SUMS.items():
                grid.add_up(kind, events, np.where(rows.is_adaptive, rows.adaptation[name], 0))

    def _is_infinite(self, rows: ScoredRows, slots: np.ndarray) -> np.ndarray:
        """As `Intervals.infinite`. One open end may also be that of a one-sided interval."""
        is_open_below = np.isinf(rows.lower)
        is_open_above = np.isinf(rows.upper)
        side = self.scorer.side
        lacks_a_bound = (is_open_below & side.has_lower) | (is_open_above & side.has_upper)
        if not self.scorer.options.clip:
            table = self.scorer.table
            is_too_small = np.isinf(table.lower_offsets[:, 0]) & np.isinf(table.upper_offsets[:, 0])
            lacks_a_bound &= is_too_small[slots]
        return lacks_a_bound | (is_open_below & is_open_above)

    def _add_labels(
        self, grid: Grid, labelled: _Labelled, residual_ranks: np.ndarray
    ) -> dict[Figure, np.ndarray]:
        """Adds up the labels by level. Gives each row's part in the figures of its record."""
        selection, rows, _, anchors = labelled
        is_miss = (rows.labels < rows.lower) | (rows.labels > rows.upper)
        grid.add_up(Sum.LABELLED, selection)
        grid.add_up(Sum.MISSES, selection, is_miss)
        grid.add_up(Sum.ERROR, selection, rows.labels - anchors.center)
        grid.add_up(Sum.RESIDUAL_RANK, selection, residual_ranks)
        promises = self._add_served_ranks(grid, labelled, is_miss)

        figures = label_figures(rows)
        figures[Figure.PROMISED] = promises.coverage
        figures[Figure.FOREIGN] = promises.is_foreign
        if self._calibrator.binary:
            grid.add_up(Sum.PROBABILITY, selection, rows.calibrated)
            grid.add_up(Sum.OUTCOME, selection, rows.labels)
            grid.add_up(Sum.SQUARED_ERROR, selection, figures[Figure.SQUARED_ERROR])
            is_one = rows.labels == 1
            figures[Figure.ONES] = is_one
            figures[Figure.BY_CLASS] = rows.is_by_class
            figures[Figure.MISSED_ONES] = is_one & is_miss
        return figures

    def _add_served_ranks(self, grid: Grid, labelled: _Labelled, is_miss: np.ndarray) -> Promises:
        """Adds up the rank k behind each interval. Gives what each row was promised."""
        selection, rows, slots, anchors = labelled
        is_marginal = self._is_served_marginally(rows, slots) | rows.is_by_class
        promises = self._promises.read(rows, slots, anchors, is_marginal)
        if not is_marginal.any():
            grid.add_up(Sum.SERVED_RANK, selection, promises.ranks)
            return promises
        grid.add_up(Sum.SERVED_RANK, selection, np.where(is_marginal, 0, promises.ranks))
        grid.add_up(Sum.MARGINAL_LABELLED, selection, is_marginal)
        grid.add_up(Sum.MARGINAL_MISSES, selection, is_marginal & is_miss)
        grid.add_up(Sum.MARGINAL_RANK, selection, np.where(is_marginal, promises.ranks, 0))
        return promises

    def _add_effects(self, grid: Grid, labelled: _Labelled, residuals: np.ndarray) -> None:
        selection, rows, slots, anchors = labelled
        outside = np.maximum(rows.lower - rows.labels, rows.labels - rows.upper)  # below 0 inside
        outside = anchors.in_units(outside)
        if rows.adaptation:  # An interval that is rightly twice as wide misses by twice as much.
            outside = outside / rows.adaptation[STRETCH].clip(min=_LEAST_STRETCH)
        grid.add_up(Sum.DISTANCE, selection, self._units.distances(slots, outside))
        grid.add_up(Sum.SCALED_ERROR, selection, self._units.errors(slots, residuals))

    # These are slow to build for thousands of groups, and only labels need them.

    @cached_property
    def _residuals(self) -> SortedArrays:
        """Each level's calibration residuals, by slot."""
        sizes = np.concatenate([fit.sizes for fit in self._fits])
        return SortedArrays([fit.residuals for fit in self._fits], sizes)

    @cached_property
    def _promises(self) -> RowPromises:
        return RowPromises(self._calibrator, self.scorer.options, self._alpha, self._residuals)

    @cached_property
    def _units(self) -> Units:
        return Units(self._fits)
