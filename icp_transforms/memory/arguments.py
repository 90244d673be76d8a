"""Checks the columns that callers pass in memory, and turns them into arrays."""

import warnings
from collections import Counter
from collections.abc import Iterable, Sequence, Sized
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from icp_transforms.core.fit.pairs import Pairs
from icp_transforms.core.fitted.calibrator_file import Content
from icp_transforms.core.fitted.scores import NumberColumns, Score, score_for
from icp_transforms.core.fitted.series import series_ids
from icp_transforms.core.score.row_inputs import ScoringInputs, find_series
from icp_transforms.core.score.scoring import REJECTED_GROUP, Scorer
from icp_transforms.errors import HarmfulFitWarning, IcpError
from icp_transforms.options.columns import PositiveLabel
from icp_transforms.options.fit import Grouping
from icp_transforms.values.classes import (
    ASK_FOR_POSITIVE,
    ClassNames,
    as_outcomes,
    is_word,
    parse_labels,
    rows_by_class,
)
from icp_transforms.values.keys import encode_groups, joined_keys
from icp_transforms.values.numbers import finite_numbers

Column: TypeAlias = ArrayLike | pa.Array | pa.ChunkedArray  # pandas and Polars are array-like
Band: TypeAlias = tuple[Column, Column] | np.ndarray  # or an array of two columns


def checked_inputs(
    scorer: Scorer,
    predictions: Column,
    groups: Column | None,
    scale: Column | None,
    band: Band | None,
    series: Column | None,
    *,
    trust_floats: bool = False,
) -> ScoringInputs:
    """`Calibrator.predict`'s columns as the scorer takes them, or an error for the first fault.

    `trust_floats` saves a pass over a float array, for a caller that leaves it to `Scorer.score`.
    """
    if trust_floats and series is None and _is_float_column(predictions):
        values = np.asarray(predictions)
    else:
        values = finite_numbers(predictions, "predictions")
    hints = hints_for(scorer.content.score, scale, band, len(values))
    if series is not None or scorer.content.series:
        hints |= _series_numbers(scorer.content, series, values, hints)
    return ScoringInputs(values, _group_indices(scorer, groups, len(values)), hints)


def _is_float_column(column: Column) -> bool:
    """Whether it is a plain float64 array. A subclass, such as a masked array, is not."""
    return type(column) is np.ndarray and column.ndim == 1 and column.dtype == np.float64


def labelled_rows(
    predictions: Column, labels: Column, prefix: str = "", *, if_words: str = ASK_FOR_POSITIVE
) -> Pairs:
    """Finite columns of one length. Errors put `prefix`, such as "d1_", before their names.

    `if_words` is the remedy for labels that are all words.
    """
    rows = Pairs(
        finite_numbers(predictions, f"{prefix}predictions"),
        finite_numbers(labels, f"{prefix}labels", if_all_are_words=if_words),
    )
    if len(rows.predictions) != rows.size:
        raise IcpError(
            f"There are {len(rows.predictions):,} {prefix}predictions but {rows.size:,} labels."
        )
    return rows


def declared_outcomes(columns: Sequence[Column], positive: object) -> Sequence[Column]:
    """A fit's columns of labels, as 1 and 0 if the `positive` class is named."""
    name = PositiveLabel.pick({"positive": positive}).positive
    if name is None:
        return columns
    rows_of: Counter[str] = Counter()
    for column in columns:
        if isinstance(column, str) or not isinstance(column, Sized):
            raise IcpError(f"labels must hold one class for each row, not {column!r}.")
        if not is_word(name):  # Then a word is of neither class.
            finite_numbers(column, "labels", if_all_are_words=ASK_FOR_POSITIVE)
        rows_of.update(rows_by_class(column))
    names = ClassNames.of(rows_of, name)
    if not names.positives or not names.others:
        raise IcpError(f"With `positive`, the fit needs rows of both classes: it has {names}.")
    if names.has_strays:
        message = f"The labels are of more than two kinds, and count as {names}."
        warnings.warn(message, HarmfulFitWarning, stacklevel=3)
    return [as_outcomes(parse_labels(column, name).values, name) for column in columns]


def numbers_for(column: Column, name: str, rows: int) -> np.ndarray:
    """The argument `name` as one finite number for each of `rows` predictions."""
    if np.isscalar(column):
        raise IcpError(f"{name} must hold one number for each row, not {column!r}.")
    values = finite_numbers(column, name)
    if len(values) != rows:
        raise IcpError(f"There are {rows:,} predictions but {len(values):,} values of {name}.")
    return values


def chosen_score(
    scale: Column | None, band: Band | None, names: str | Sequence[str] | None
) -> Score:
    """The score of a fit with this scale or band, whose columns on Beam will be `names`."""
    if scale is not None and band is not None:
        raise IcpError("Give a `scale` or a `band`, not both.")
    default_names: tuple[str, ...] = ()
    if scale is not None:
        default_names = ("scale",)
    elif band is not None:
        default_names = ("low", "high")

    if names is None:
        columns = default_names
    elif isinstance(names, str) or not isinstance(names, Iterable):
        columns = (names,)
    else:
        columns = tuple(names)
    are_names = all(isinstance(name, str) and name for name in columns)
    if len(columns) != len(default_names) or not are_names:
        raise IcpError(
            f"`hint_columns` names one column for a scale, two for a band: not {names!r}."
        )
    if scale is not None:
        return score_for(scale=columns[0], band=None)
    return score_for(scale=None, band=columns)


def hints_for(
    score: Score, scale: Column | None, band: Band | None, rows: int
) -> dict[str, np.ndarray]:
    """The scale or the band's ends, by the names that the score knows them by."""
    if scale is None and band is None and not score.columns:
        return {}
    given = chosen_score(scale, band, names=None)
    if given.name != score.name:
        if score.columns:
            raise IcpError(
                f"This calibrator was fitted with a {score.name}: pass {score.name}= too."
            )
        raise IcpError(f"This calibrator was fitted without a {given.name}: leave it out.")
    if scale is not None:
        values = numbers_for(scale, "scale", rows)
        if rows and values.min() <= 0:
            raise IcpError(f"scale[{np.argmax(values <= 0)}] is not positive.")
        return {score.columns[0]: values}
    ends = band if isinstance(band, tuple | list) else np.atleast_1d(np.asarray(band)).T
    if len(ends) != 2:
        raise IcpError("band takes a pair of columns, (low, high), or a table of those two.")
    low_name, high_name = score.columns
    low, high = ends
    return {
        low_name: numbers_for(low, "band[0]", rows),
        high_name: numbers_for(high, "band[1]", rows),
    }


def group_codes(groups: Column, rows: int) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the distinct keys, and those keys."""
    check_key_count("groups", groups, rows)
    codes, keys = encode_groups([groups])
    if (codes < 0).any():
        raise IcpError(f"groups[{codes.argmin()}] is null or empty.")
    return codes, keys


def column_names(keys: Column, default: str) -> tuple[str, ...]:
    """The columns that will hold the keys on Beam: a frame's own, or else the `default`."""
    names = getattr(keys, "column_names", None)  # Arrow's
    if not names:
        names = getattr(keys, "columns", [default])  # pandas' and Polars'
    return tuple(str(name) for name in names)


def series_ids_for(series: Column, rows: int) -> np.ndarray:
    """Each row's series id."""
    check_key_count("series", series, rows)
    keys = joined_keys([series])
    if keys.null_count:
        raise IcpError(f"series[{keys.is_null().index(True)}] is null or empty.")
    return series_ids(keys)


def with_series(score: Score, series: Column | None, names: str | Sequence[str] | None) -> Score:
    """The score of a fit with these series, whose columns on Beam will be `names`."""
    if series is None:
        if names:
            raise IcpError("series_columns only names columns: pass each row's key as series= too.")
        return score
    own_name = getattr(series, "name", None)  # of a pandas or Polars column
    if getattr(series, "ndim", 1) == 2 or not isinstance(own_name, str):
        own_name = None
    names = names or own_name or column_names(series, default="series")
    return replace(score, series=Grouping.pick({"series": names}).series)


def _series_numbers(
    content: Content, series: Column | None, predictions: np.ndarray, hints: NumberColumns
) -> dict[str, np.ndarray]:
    """Each row's place and unit."""
    if content.series is None:
        raise IcpError("This calibrator was fitted without series: leave series= out.")
    if series is None:
        raise IcpError(
            f"This calibrator has a series for each {', '.join(content.score.series)}: pass each "
            "row's key as series=."
        )
    check_key_count("series", series, len(predictions))
    found = find_series(content.series, [series], predictions, content.score.given_scale(hints))
    if len(found.null_rows):
        raise IcpError(f"series[{found.null_rows[0]}] is null or empty.")
    return found.numbers


def check_key_count(name: str, keys: Column, rows: int) -> None:
    shape = getattr(keys, "shape", (rows,))
    is_hollow = not shape or 0 in shape[1:]  # an array of no dimension, or a frame of no column
    if is_hollow or isinstance(keys, str) or not isinstance(keys, Sized) or len(keys) != rows:
        raise IcpError(f"{name} must hold one key for each of the {rows:,} rows.")


def _group_indices(scorer: Scorer, groups: Column | None, rows: int) -> np.ndarray | None:
    """Each row's group as the scorer numbers them, or None if the calibrator has no groups."""
    if not scorer.content.group_by:
        if groups is not None:
            raise IcpError("This calibrator was fitted without groups: leave groups= out.")
        return None
    if groups is None:
        raise IcpError(
            f"This calibrator is grouped by {', '.join(scorer.content.group_by)}: pass each row's "
            "key as groups=."
        )
    codes, keys = group_codes(groups, rows)
    indices = scorer.group_indices(keys)
    is_unseen = indices == REJECTED_GROUP
    if is_unseen.any():
        unseen_key = keys[int(is_unseen.argmax())]
        raise IcpError(
            f"The group {unseen_key!r} was not in the calibration data. Pass "
            'unseen_group="pooled" to score it with the calibrator of all groups together.'
        )
    return indices[codes]
