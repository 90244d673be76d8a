"""The calibrator, as users hold it in memory."""

import os
import warnings
from collections.abc import Sequence, Sized
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from icp_transforms.core.fit import fitting
from icp_transforms.core.fit import series as series_fit
from icp_transforms.core.fit.harm import harm_note
from icp_transforms.core.fit.keyed_pairs import POOLED, KeyedPairs
from icp_transforms.core.fit.pairs import Pairs, concatenate
from icp_transforms.core.fitted import calibrator_file
from icp_transforms.core.fitted.calibrator_file import Content
from icp_transforms.core.fitted.scores import Score
from icp_transforms.core.score.calibrator import FittedCalibrator
from icp_transforms.core.score.intervals import Intervals, with_index_of
from icp_transforms.core.score.scoring import Scorer
from icp_transforms.core.score.small_levels import infinite_note_of_fit
from icp_transforms.errors import (
    CalibratorFileError,
    HarmfulFitWarning,
    IcpError,
    InfiniteIntervalWarning,
    OutOfRangeWarning,
)
from icp_transforms.io import storage
from icp_transforms.memory.arguments import (
    Band,
    Column,
    checked_inputs,
    chosen_score,
    column_names,
    declared_outcomes,
    group_codes,
    hints_for,
    labelled_rows,
    numbers_for,
    series_ids_for,
    with_series,
)
from icp_transforms.memory.level_pictures import Axes, draw, html_table
from icp_transforms.options.fit import FitOptions, Grouping
from icp_transforms.options.intervals import IntervalOptions
from icp_transforms.values.keys import check_group_count
from icp_transforms.values.numbers import finite_numbers

_AT_THE_USERS_CALL = 3  # frames up from a helper of a public method
_THRESHOLDS = "(threshold)"  # stands for the column that `predict` is given as an array
# A calibrator does not remember which class was the positive one.
_ASK_FOR_OUTCOMES = "For two classes, give 1 for the positive class and 0 for the other."
# Checking the options takes longer than scoring one row, so equal arguments are checked once.
_remembered_options = lru_cache(maxsize=64, typed=True)(IntervalOptions)


class Calibrator(FittedCalibrator):
    """Turns a model's predictions into calibrated predictions and conformal intervals.

    Make one with `fit`, `fit_split`, `load` or the `FitCalibrator` transform. It never changes.
    Columns may be lists, or NumPy, Arrow, pandas or Polars columns.

    The method is from Bensimon, Yu, Kolaczyk and Yang, "Isotonic Conformal Prediction".

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> predictions = rng.uniform(0, 10, 20_000)
        >>> labels = 2 * predictions + rng.normal(size=20_000)
        >>> result = Calibrator.fit(predictions, labels).predict([5.0])
        >>> bool(result.lower[0] < 10 < result.upper[0])
        True
    """

    @classmethod
    def fit(
        cls,
        predictions: Column,
        labels: Column,
        *,
        alpha: float = 0.1,
        min_level_size: int | str = "auto",
        seed: int = 0,
        center: str = "step",
        fit_fraction: float | None = None,
        max_bytes: int = 32_000_000,
        groups: Column | None = None,
        group_by: str | Sequence[str] | None = None,
        scale: Column | None = None,
        band: Band | None = None,
        hint_columns: str | Sequence[str] | None = None,
        series: Column | None = None,
        series_columns: str | Sequence[str] | None = None,
        positive: str | float | None = None,
    ) -> "Calibrator":
        """Fits on rows that the model was not trained on. Their order does not matter.

        Args:
            predictions: The model's predictions.
            labels: The true outcomes.
            alpha: The miss rate that levels are sized for, and the default when scoring.
            min_level_size: The fewest D1 rows in a level. 1 is the paper's method, which often
                gives infinite intervals.
            seed: Chooses the random split into D1, which fits the levels, and D2.
            center: "step" centres intervals on their level's value, "smooth" on a line, and
                "model" on the prediction itself, shifted by its level's mean error. "auto" chooses
                among them, and chooses the level size, by cross-validation inside D1.
            fit_fraction: The share of the rows that goes to D1: 0.5, or 0.35 for "smooth".
            max_bytes: Roughly the largest size of the calibrator. Past it, levels keep a random
                sample of their residuals, which keeps the guarantee. Series are never left out,
                so more than `max_bytes / 32` of them may exceed it.
            groups: Each row's key, for one calibrator a key; a tuple or a frame for
                several columns.
            group_by: The column or columns that hold the key in rows that are monitored, or
                scored on Beam. The default is a frame's own, or else "group".
            scale: Each row's difficulty, above zero. An interval's width is in proportion to it.
            band: Each row's `(low, high)` from two quantile models, as a pair of columns.
                Intervals are then this band, widened or narrowed.
            hint_columns: The columns that hold the scale or the band in rows scored on Beam. The
                default is "scale", or "low" and "high".
            series: Each row's series, such as its store or product; a tuple or a frame for several
                columns. Each is put in its own units, and all share the levels. Use it with
                `center="model"` or `"auto"`.
            series_columns: Those that hold the series in rows scored on Beam. The default is the
                column's or the frame's own, or "series".
            positive: For two classes such as "yes" and "no", the label that counts as 1.
        """
        options = FitOptions.pick(locals())
        group_columns = Grouping.pick({"group_by": group_by}).group_by
        score = with_series(chosen_score(scale, band, hint_columns), series, series_columns)
        [labels] = declared_outcomes([labels], positive)
        rows = _with_hints(_calibration_rows(predictions, labels), score, scale, band, series)
        if groups is None:
            if group_columns:
                raise IcpError("group_by only names columns: pass each row's key as groups= too.")
            keyed = KeyedPairs(rows, codes=np.empty(0, int), keys=[])
        else:
            codes, keys = group_codes(groups, rows.size)
            check_group_count(len(keys))
            keyed = KeyedPairs(rows, codes, keys)
            group_columns = group_columns or column_names(groups, default="group")
        units = None
        if score.series:
            keyed, units = series_fit.put_in_units(keyed, options, score)
        fitted = fitting.fit_in_memory(keyed, options, score)
        by_key = {None if key == POOLED else key: levels for key, levels in fitted.items()}
        content = Content(by_key, options, group_columns, score, units)
        _warn_of_faults(content)
        return cls(content)

    @classmethod
    def fit_split(
        cls,
        d1_predictions: Column,
        d1_labels: Column,
        d2_predictions: Column,
        d2_labels: Column,
        *,
        alpha: float = 0.1,
        min_level_size: int | str = "auto",
        seed: int = 0,
        center: str = "step",
        max_bytes: int = 32_000_000,
        scale: Column | None = None,
        band: Band | None = None,
        hint_columns: str | Sequence[str] | None = None,
        series: Column | None = None,
        series_columns: str | Sequence[str] | None = None,
        positive: str | float | None = None,
    ) -> "Calibrator":
        """As `fit`, on a split of your own: D1 fits the levels and D2 gives the intervals.

        A `scale`, `band` or `series` holds D1's rows, then D2's.
        """
        options = FitOptions.pick(locals())
        score = with_series(chosen_score(scale, band, hint_columns), series, series_columns)
        d1_labels, d2_labels = declared_outcomes([d1_labels, d2_labels], positive)
        d1 = _calibration_rows(d1_predictions, d1_labels, prefix="d1_")
        d2 = labelled_rows(d2_predictions, d2_labels, prefix="d2_")
        both = _with_hints(concatenate([d1, d2]), score, scale, band, series)
        units = None
        if score.series:
            both, units = series_fit.put_split_in_units(both, d1.size, score)
        levels = fitting.fit_given_split(both, d1.size, options, score)
        content = Content({None: levels}, options, group_by=(), score=score, series=units)
        _warn_of_faults(content)
        return cls(content)

    def predict(
        self,
        predictions: Column,
        *,
        alpha: float | Sequence[float] | None = None,
        method: str = "sicp",
        side: str = "symmetric",
        clip: tuple[float | None, float | None] | None = None,
        whole: bool = False,
        groups: Column | None = None,
        unseen_group: str = "reject",
        mean_range: bool = False,
        scale: Column | None = None,
        band: Band | None = None,
        quantiles: Sequence[float] = (),
        threshold: float | Column | None = None,
        label_set: bool = False,
        by_class: bool = False,
        probability_range: bool = False,
        mark_out_of_range: bool = False,
        series: Column | None = None,
    ) -> Intervals:
        """Calibrates predictions and gives each an interval.

        Args:
            predictions: The model's predictions.
            alpha: The miss rate, or a list of them. The default is the fit's.
            method: "sicp", "ticp", or "marginal" for plain split conformal prediction.
            side: "symmetric", "equal_tailed", or "lower" or "upper" for that bound alone.
            clip: The outcome's known range, such as `(0, None)`.
            whole: For labels that are whole numbers, give whole bounds and quantiles.
            groups: Each row's key, if the calibrator has groups.
            unseen_group: "reject" raises on a key the fit never saw; "pooled" scores its rows
                with the calibrator of all groups together, and flags them.
            mean_range: Also give the range of TICP's self-calibrated mean over the interval.
            scale: Each row's scale, if the calibrator was fitted with one.
            band: Each row's band, likewise.
            quantiles: Also give these quantiles of the label, such as `[0.1, 0.5, 0.9]`.
            threshold: Also give the probability that the label is above this number or column.
            label_set: For 0/1 labels, also give those that the interval holds.
            by_class: Make those sets cover each class at the stated rate, in place of each level.
            probability_range: For 0/1 labels, also give TICP's range for the probability.
            mark_out_of_range: Put `out_of_range` among the columns of `to_arrow`.
            series: Each row's series, if the calibrator has series. One that the fit never saw
                takes the unit of the series of its size, and its rows are flagged as pooled.
        """
        threshold_column = threshold if isinstance(threshold, Sized) else None
        options = _interval_options(
            alpha=alpha,
            method=method,
            side=side,
            clip=clip,
            whole=whole,
            unseen_group=unseen_group,
            mean_range=mean_range,
            quantiles=quantiles,
            threshold=threshold if threshold_column is None else _THRESHOLDS,
            label_set=label_set,
            by_class=by_class,
            probability_range=probability_range,
            mark_out_of_range=mark_out_of_range,
        )
        scorer = self._scorer(options)
        inputs = checked_inputs(scorer, predictions, groups, scale, band, series, trust_floats=True)
        numbers = inputs.numbers
        if threshold_column is not None:
            thresholds = numbers_for(threshold_column, "threshold", len(inputs.predictions))
            numbers = {**numbers, _THRESHOLDS: thresholds}
        try:
            result = scorer.score(inputs.predictions, inputs.groups, numbers)
        except FloatingPointError:
            finite_numbers(inputs.predictions, "predictions")  # It names the first that is not.
            raise
        _warn_of_doubtful_rows(scorer, result)
        return with_index_of(predictions, result)

    def p_values(
        self,
        predictions: Column,
        labels: Column,
        *,
        method: str = "sicp",
        groups: Column | None = None,
        unseen_group: str = "reject",
        scale: Column | None = None,
        band: Band | None = None,
        series: Column | None = None,
    ) -> np.ndarray:
        """Conformal p-values: a label is in its symmetric interval if its p-value exceeds alpha.

        `labels` holds a label to try for each row. The other arguments are as in `predict`.
        """
        scorer = self._scorer(IntervalOptions.pick(locals()))
        rows = labelled_rows(predictions, labels, if_words=_ASK_FOR_OUTCOMES)
        inputs = checked_inputs(scorer, rows.predictions, groups, scale, band, series)
        return scorer.p_values(rows.labels, inputs.predictions, inputs.groups, inputs.numbers)

    def describe(
        self,
        *,
        alpha: float | Sequence[float] | None = None,
        method: str = "sicp",
        side: str = "symmetric",
        clip: tuple[float | None, float | None] | None = None,
        whole: bool = False,
        unseen_group: str = "reject",
        mean_range: bool = False,
    ) -> pa.Table:
        """One row a level: its range of predictions, value, row counts and bounds.

        Takes `predict`'s options. In a calibrator with groups, the null group is the pooled one.
        Where the centre varies within a level, the bounds are those around the level's value.
        With a scale they are for a scale of 1. With a band they are what is added to its ends.
        With series, all is in a series' own units. A centre of "model" or "auto" adds each level's
        `shift`, and "auto" the `center` that its group chose.
        """
        if self._content.series:
            clip = None  # It is in the labels' units, and these bounds are not.
        scorer = self._scorer(IntervalOptions.pick(locals()))
        table = scorer.table
        if self._content.score.banded:
            lower = table.lower_offsets[:, 0]
            upper = table.upper_offsets[:, 0]
        else:
            lower = scorer.by_slot["lower"]
            upper = scorer.by_slot["upper"]
        groups = self._content.groups.values()
        level_counts = np.diff(table.starts)
        keys = np.repeat(np.array(list(self._content.groups), object), level_counts)
        # A level begins where the one before it ends, unless it is its group's first.
        bottom_edges = np.where(table.level == 0, -np.inf, np.roll(table.top_edges, 1))
        described = pa.table(
            {
                "group": pa.array(keys, pa.string()),
                "level": table.level,
                "from": bottom_edges,
                "to": table.top_edges,
                "value": table.values,
                "fit_rows": np.concatenate([levels.fit_counts for levels in groups]),
                "rows": np.concatenate([levels.counts for levels in groups]),
                "lower": lower,
                "upper": upper,
            }
        )
        if scorer.shifts is not None:
            described = described.append_column("shift", pa.array(scorer.shifts))
        if self._content.options.center == "auto":
            centers = np.repeat([levels.center for levels in groups], level_counts)
            described = described.append_column("center", pa.array(centers))
        return described

    def plot(
        self,
        predictions: Column,
        labels: Column,
        *,
        groups: Column | None = None,
        unseen_group: str = "reject",
        scale: Column | None = None,
        band: Band | None = None,
        series: Column | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draws the levels and their intervals over these rows, and gives matplotlib's axes.

        It needs the `plot` extra. The columns are as in `predict`, and the rows must all be of one
        group. Series are drawn together, each in its own units. `ax` is where to draw.
        Two classes are given as 1 and 0.
        """
        scorer = self._scorer(IntervalOptions.pick(locals()))
        rows = labelled_rows(predictions, labels, if_words=_ASK_FOR_OUTCOMES)
        inputs = checked_inputs(scorer, rows.predictions, groups, scale, band, series)
        if rows.size == 0:
            raise IcpError("There are no rows to draw: predictions is empty.")
        if inputs.groups is not None and np.ptp(inputs.groups):
            raise IcpError("Each group has its own levels: give the rows of one group at a time.")
        if self.binary and not np.isin(rows.labels, (0, 1)).all():
            raise IcpError(f"The calibrator's labels were 0 and 1. {_ASK_FOR_OUTCOMES}")
        return draw(scorer, inputs, rows.labels, ax)

    def _repr_html_(self) -> str:
        """A notebook shows this when the calibrator ends a cell."""
        return html_table(repr(self).strip("<>"), self.describe(), self._content.score)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the calibrator atomically, to a local path or any Beam file system."""
        storage.write_atomically(path, self.to_bytes())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Calibrator":
        """Reads what `save` wrote, or raises `CalibratorFileError`."""
        try:
            # One byte more than the limit lets `decode` tell that a file is over it.
            data = storage.read_bytes(path, calibrator_file.MAX_FILE_BYTES + 1)
        except OSError as error:
            cause = error.strerror or error
            raise CalibratorFileError(f"Cannot read the calibrator {path}: {cause}.") from error
        return cls(calibrator_file.decode(data, os.fspath(path)))


def _interval_options(**arguments: Any) -> IntervalOptions:
    try:
        return _remembered_options(**arguments)
    except TypeError:  # A list or an array cannot be a key of the cache.
        return IntervalOptions(**arguments)


def _warn_of_faults(content: Content) -> None:
    """Of levels too small for finite intervals, and of predictions that the fit made worse."""
    message = infinite_note_of_fit(content)
    if message:
        warnings.warn(message, InfiniteIntervalWarning, stacklevel=_AT_THE_USERS_CALL)
    message = harm_note(content)
    if message:
        warnings.warn(message, HarmfulFitWarning, stacklevel=_AT_THE_USERS_CALL)


def _warn_of_doubtful_rows(scorer: Scorer, result: Intervals) -> None:
    """Of many predictions out of range, and of any infinite interval."""
    rows = len(result)
    out_of_range = int(np.count_nonzero(result.out_of_range))
    if scorer.many_out_of_range(out_of_range, rows):
        message = str(scorer.out_of_range_note(out_of_range, rows))
        warnings.warn(message, OutOfRangeWarning, stacklevel=_AT_THE_USERS_CALL)
    advice = scorer.infinite_warning()
    if not advice:
        return
    infinite = result.infinite.sum()
    if infinite:
        message = f"{infinite:,} of {rows:,} rows have an infinite interval. {advice}"
        warnings.warn(message, InfiniteIntervalWarning, stacklevel=_AT_THE_USERS_CALL)


def _with_hints(
    rows: Pairs, score: Score, scale: Column | None, band: Band | None, series: Column | None
) -> Pairs:
    hints = hints_for(score, scale, band, rows.size)
    if series is not None:
        hints[series_fit.SERIES] = series_ids_for(series, rows.size)
    return rows._replace(hints=hints)


def _calibration_rows(predictions: Column, labels: Column, prefix: str = "") -> Pairs:
    rows = labelled_rows(predictions, labels, prefix)
    if rows.size == 0:
        raise IcpError(f"There are no calibration rows to fit on: {prefix}predictions is empty.")
    return rows
