"""One group's fitted levels and their summaries.

The calibration rows are split in two. D1 fits the levels: intervals of predictions, each with one
value. D2 gives each level the residuals that size its intervals.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icp_transforms.core.fitted.lines import Lines
from icp_transforms.core.fitted.lookup import EdgeIndex
from icp_transforms.core.fitted.samples import VALUES_PER_BAND_ROW, Sample
from icp_transforms.core.fitted.scores import NumberColumns, Score


@dataclass(frozen=True, eq=False)
class Steps:
    """All that D1 decides: the step function, and what scores are centred on.

    With series, its predictions and values are in each series' own units.
    """

    edges: np.ndarray  # rising predictions between levels; an edge belongs to the level above it
    values: np.ndarray  # by level: the mean label in D1
    fit_counts: np.ndarray  # by level: the rows in D1
    knot_predictions: np.ndarray  # the line's corners; empty if the centre is the level's value
    knot_centers: np.ndarray
    # By level: the mean `(label - prediction) / scale` in D1. Empty unless the centre is "model".
    shifts: np.ndarray

    @property
    def center(self) -> str:
        """The value of the `center` option that gives such a fit."""
        if self.keeps_model:
            return "model"
        return "smooth" if self.smooth else "step"

    @property
    def keeps_model(self) -> bool:
        return len(self.shifts) > 0

    @property
    def smooth(self) -> bool:
        return len(self.knot_predictions) > 0

    @cached_property
    def _edge_index(self) -> EdgeIndex:
        return EdgeIndex(self.edges)

    @cached_property
    def _knot_index(self) -> EdgeIndex:
        return EdgeIndex(self.knot_predictions)

    @cached_property
    def _lines(self) -> Lines:
        return Lines.through(self.knot_predictions, self.knot_centers)

    def level_of(self, predictions: np.ndarray) -> np.ndarray:
        return self._edge_index.find(predictions)

    def line_at(self, predictions: np.ndarray) -> Lines:
        """The straight segment of the centre that each prediction lies on. A step is a flat one."""
        if self.smooth:
            return self._lines.take(self._knot_index.find(predictions))
        if self.keeps_model:
            return Lines.identity(len(predictions))
        zeros = np.zeros(len(predictions))
        return Lines(origins=zeros, slopes=zeros, heights=self.values[self.level_of(predictions)])

    def center_of(
        self, predictions: np.ndarray, levels: np.ndarray, score: Score, hints: NumberColumns
    ) -> np.ndarray:
        """What each row's residual is measured from, given its prediction and that one's level."""
        if self.keeps_model:
            return score.center(predictions, self.shifts[levels], hints)
        if self.smooth:
            on_line = self._lines.at(predictions, self._knot_index.find(predictions))
            return score.center(on_line, None, hints)
        return score.center(self.values[levels], None, hints)


@dataclass(frozen=True, eq=False)
class Levels(Steps):
    """The steps, with what D2 says about each. The fields are a calibrator file's columns."""

    counts: np.ndarray  # by level: the rows in D2
    sums: np.ndarray  # by level: the sum of those rows' labels
    sizes: np.ndarray  # by level: how many of those rows kept their residual, the m of formulas
    residuals: np.ndarray  # level after level, sorted within each
    marginal_residuals: np.ndarray  # of all D2, sorted; stored only if some level is empty
    raw_residuals: np.ndarray  # label minus raw prediction, of D1 and D2, sorted
    cell_edges: np.ndarray  # between quantile cells of the predictions, for the monitor
    cell_counts: np.ndarray  # by cell: the rows in D1 and D2
    # With a band, two values for each of the residuals above: see `Sample`.
    band_residuals: np.ndarray
    band_marginal_residuals: np.ndarray
    band_raw_residuals: np.ndarray
    # Version 0.1 did not store these two, so they may be empty.
    prediction_range: np.ndarray  # the lowest and the highest
    label_values: np.ndarray  # 0 and 1, if the labels were those and no other
    whole_label_range: np.ndarray  # the lowest and the highest, if all were whole; since 0.3
    # For the fit's own warnings: see `label_kinds` and `point_errors`. No file stores them.
    few_labels: np.ndarray
    error_sums: np.ndarray
    scaled_error_sums: np.ndarray

    @property
    def known_range(self) -> tuple[float, float]:
        """The lowest and highest calibration prediction; infinite if they were not stored."""
        if len(self.prediction_range) == 0:
            return -np.inf, np.inf
        lowest, highest = self.prediction_range.tolist()
        return lowest, highest

    @cached_property
    def _residual_starts(self) -> list[int]:
        """Where each level's residuals begin, and then where the last level's end."""
        return [0, *self.sizes.cumsum().tolist()]

    def residuals_of(self, level: int) -> np.ndarray:
        return self.residuals[self._residual_starts[level] : self._residual_starts[level + 1]]

    def sample_of(self, level: int) -> Sample:
        start = self._residual_starts[level]
        stop = self._residual_starts[level + 1]
        band = self.band_residuals[VALUES_PER_BAND_ROW * start : VALUES_PER_BAND_ROW * stop]
        return Sample(self.residuals[start:stop], band)

    @cached_property
    def marginal_sample(self) -> Sample:
        return Sample(self.marginal_residuals, self.band_marginal_residuals)

    @cached_property
    def raw_sample(self) -> Sample:
        return Sample(self.raw_residuals, self.band_raw_residuals)
