"""Puts each series in its own units, before the levels are fitted. The units come from D1 alone.

1. For each bucket of whole series, `deal` decides which rows are in D1.
2. For each bucket, `measure` sums up each series' D1 rows.
3. `fit_units` shrinks each series' error toward that of the series of its size.
4. For each bucket, `in_units` gives the rows that the rest of the fit takes.

A series' sums depend on its own rows alone, so any buckets give the same bits.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from icp_transforms.core.fit import centering
from icp_transforms.core.fit.keyed_pairs import KeyedPairs
from icp_transforms.core.fit.pairs import DRAW, Pairs, draws_of_copies, pair_hashes
from icp_transforms.core.fit.planning import check_magnitude
from icp_transforms.core.fitted.scores import PLACE, PREDICTION, UNIT, Score
from icp_transforms.core.fitted.series import SMALLEST_UNIT, SeriesUnits
from icp_transforms.options.fit import FitOptions
from icp_transforms.values.hashes import hash_keys
from icp_transforms.values.keys import rows_by_code

SERIES = "(series)"  # the hint that holds a row's series id, until the row is in units

_ROUNDING = 1e-12  # An error below this share of its series' size is none.
_LEAST_SIZE_QUANTILE = 0.01  # Smaller series, and those predicted to be zero, count as this size.
# With no evidence, errors are taken to be Laplace, for which `|error| / its mean` has variance 1,
# and in proportion to size. Each belief weighs as much as one observation.
_PRIOR_WITHIN = 1.0
_PRIOR_SLOPE = 1.0
_LEAST_BETWEEN = 1e-3  # Series never lie quite on the line.
# A unit is at least this share of its series' own error, so that no series' rows swamp a level.
_MOST_SHRINKAGE = 1 / 4


class Measures(NamedTuple):
    """Means over each series' D1 rows, with one entry a series. They are NaN if it has none."""

    ids: np.ndarray
    rows: np.ndarray
    places: np.ndarray  # of the prediction
    sizes: np.ndarray  # of `|prediction|`
    errors: np.ndarray  # of `|label - prediction|`
    squared_ratios: np.ndarray  # of `(|label - prediction| / errors)^2`
    scales: np.ndarray  # of the user's scale, or else of 1


class _Line(NamedTuple):
    """`log error = intercept + slope * log(max(size, least_size))`, over the series."""

    intercept: float
    slope: float
    least_size: float
    deviation: float  # of the series' log errors about it
    weight: float  # how many of a series' own rows it is worth


def split_into_buckets(keyed: KeyedPairs, bucket_count: int) -> Iterator[tuple[int, KeyedPairs]]:
    """A batch's rows, as each bucket's index with its piece. A series is whole in one bucket."""
    buckets = keyed.rows.hints[SERIES].astype(np.int64) % bucket_count
    for bucket, positions in rows_by_code(buckets):
        yield bucket, keyed.take(positions)


def deal(keyed: KeyedPairs, seed: int) -> KeyedPairs:
    """Gives each row its `DRAW`, and puts the rows in an order that does not depend on the input's.

    The draw then stays with the row, so it is in the same half in every later step.
    """
    check_magnitude(keyed.rows)
    hashes = pair_hashes(keyed.rows, seed)
    if keyed.keys:
        hashes ^= hash_keys(pa.array(keyed.keys, pa.string()))[keyed.codes]
    order = hashes.argsort()
    keyed = keyed.take(order)
    hints = {**keyed.rows.hints, DRAW: draws_of_copies(hashes[order])}
    return keyed._replace(rows=keyed.rows._replace(hints=hints))


def measure_dealt(rows: Pairs, options: FitOptions, score: Score) -> Measures:
    """`measure`, for rows that have their draws."""
    return measure(rows, rows.hints[DRAW] < centering.fit_fraction(options), score)


def measure(rows: Pairs, is_in_d1: np.ndarray, score: Score) -> Measures:
    """The measures of every series that has a row here, in either half."""
    ids, series_of_row = np.unique(rows.hints[SERIES], return_inverse=True)
    series = series_of_row[is_in_d1]
    d1 = rows.take(is_in_d1)
    counts = np.bincount(series, minlength=len(ids))

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(series, values, minlength=len(ids)) / counts

    errors = np.abs(d1.labels - d1.predictions)
    scales = score.given_scale(d1.hints)
    with np.errstate(invalid="ignore", divide="ignore"):  # for series with no row, or no error
        mean_errors = mean(errors)
        return Measures(
            ids=ids,
            rows=counts,
            places=mean(d1.predictions),
            sizes=mean(np.abs(d1.predictions)),
            errors=mean_errors,
            squared_ratios=mean((errors / mean_errors[series]) ** 2),
            scales=np.ones(len(ids)) if scales is None else mean(scales),
        )


def fit_units(buckets: Iterable[Measures], score: Score) -> SeriesUnits:
    """Each series' unit: its root mean squared error, shrunk in logs toward a line in its size.

    This is the empirical Bayes estimate of Fay and Herriot (1979). Beside the mean absolute error,
    the root mean square gave interval scores up to 7% lower on the public panels.
    """
    columns = [np.concatenate(parts) for parts in zip(*buckets, strict=True)]
    order = Measures._make(columns).ids.argsort()
    series = Measures._make(column[order] for column in columns)
    has_errors = series.errors > np.maximum(_ROUNDING * series.sizes, SMALLEST_UNIT)
    errors = np.where(has_errors, series.errors * np.sqrt(series.squared_ratios), 0)
    line = _fit_line(series, errors, has_errors)

    log_sizes = np.log(np.maximum(series.sizes, line.least_size))
    on_line = line.intercept + line.slope * log_sizes
    own_share = series.rows / (series.rows + line.weight)
    # Zero has no log. A series with no error yet keeps the line's share of the line's unit.
    log_units = on_line + np.log1p(-own_share)
    gaps = np.log(errors[has_errors]) - on_line[has_errors]
    log_units[has_errors] = on_line[has_errors] + own_share[has_errors] * gaps
    least_units = np.maximum(_MOST_SHRINKAGE * errors, SMALLEST_UNIT)
    return SeriesUnits(
        ids=series.ids,
        places=series.places,
        units=np.maximum(np.exp(log_units), least_units),
        mean_scales=series.scales if score.positive_columns else np.empty(0),
        # A series that was never measured may lie far from the line, so it gets a margin.
        line=np.array([line.intercept + line.deviation, line.slope, line.least_size]),
    )


def in_units(rows: Pairs, units: SeriesUnits, score: Score) -> Pairs:
    """The rows with their predictions in units, and with what their scores need as hints."""
    numbers = units.numbers(rows.hints[SERIES], rows.predictions, score.given_scale(rows.hints))
    hints = {name: column for name, column in rows.hints.items() if name != SERIES}
    hints |= {PREDICTION: rows.predictions, PLACE: numbers[PLACE], UNIT: numbers[UNIT]}
    return Pairs(score.in_level_units(rows.predictions, numbers), rows.labels, hints=hints)


def put_in_units(
    keyed: KeyedPairs, options: FitOptions, score: Score
) -> tuple[KeyedPairs, SeriesUnits]:
    """All four steps, in memory."""
    dealt = deal(keyed, options.seed)
    units = fit_units([measure_dealt(dealt.rows, options, score)], score)
    return dealt._replace(rows=in_units(dealt.rows, units, score)), units


def put_split_in_units(both: Pairs, d1_size: int, score: Score) -> tuple[Pairs, SeriesUnits]:
    """The same, for a split that the caller made: D1 is the first `d1_size` rows of `both`."""
    check_magnitude(both)
    order = pair_hashes(both, seed=0).argsort()  # so that the sums do not depend on the input's
    units = fit_units([measure(both.take(order), order < d1_size, score)], score)
    return in_units(both, units, score), units


def _fit_line(series: Measures, errors: np.ndarray, has_errors: np.ndarray) -> _Line:
    """The least-squares line through the series that have errors."""
    positive_sizes = series.sizes[series.sizes > SMALLEST_UNIT]
    least_size = 1.0
    if len(positive_sizes):
        least_size = float(np.quantile(positive_sizes, _LEAST_SIZE_QUANTILE, method="lower"))
    if not has_errors.any():
        return _Line(intercept=0.0, slope=0.0, least_size=least_size, deviation=0.0, weight=1.0)

    x = np.log(np.maximum(series.sizes[has_errors], least_size))
    y = np.log(errors[has_errors])
    x_gaps = x - x.mean()
    slope = max((np.sum(x_gaps * y) + _PRIOR_SLOPE) / (np.sum(x_gaps**2) + 1), 0)
    intercept = y.mean() - slope * x.mean()
    variance = np.var(y - slope * x)

    # `within` is the variance of `|error| / its series' mean`. `between` is that of the series'
    # true log errors about the line: what is seen, less the luck of their few rows.
    rows = series.rows[has_errors]
    squared_gaps = rows * np.maximum(series.squared_ratios[has_errors] - 1, 0)
    within = (squared_gaps.sum() + _PRIOR_WITHIN) / (np.sum(rows - 1) + 1)
    between = max(variance - np.mean(within / rows), _LEAST_BETWEEN)
    return _Line(intercept, slope, least_size, deviation=variance**0.5, weight=within / between)
