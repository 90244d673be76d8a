"""Sums by level over the D2 rows, which set the calibrated predictions beside the raw ones."""

from typing import NamedTuple

import numpy as np

_ROUNDING = 1e-12  # A calibrated error below this share of its label is none.
SHARP = 0.01


class ErrorSums(NamedTuple):
    """With `c = label - centre` and `r = label - prediction`. Each has one entry a level."""

    rows: np.ndarray
    signed: np.ndarray  # c
    raw_signed: np.ndarray  # r
    absolute: np.ndarray  # |c|
    raw_absolute: np.ndarray  # |r|
    squared: np.ndarray  # c^2
    raw_squared: np.ndarray  # r^2
    products: np.ndarray  # c r
    absolute_gaps: np.ndarray  # (|c| - |r|)^2, for a standard error
    squared_gaps: np.ndarray  # (c^2 - r^2)^2, likewise
    # Rows with `|c|`, and with `|r|`, under `SHARP` of the label. Neither has those with r = 0,
    # which counts often are by luck.
    sharp: np.ndarray
    raw_sharp: np.ndarray

    @classmethod
    def from_flat(cls, flat: np.ndarray) -> "ErrorSums":
        """From the sums of one level after another."""
        return cls._make(flat.reshape(-1, len(cls._fields)).T)

    def total(self, levels: np.ndarray | slice = slice(None)) -> "ErrorSums":
        """Over those levels together."""
        return ErrorSums._make(column[levels].sum() for column in self)


def sum_errors(
    errors: np.ndarray,
    raw_errors: np.ndarray,
    labels: np.ndarray,
    copies: np.ndarray | None,
    starts: np.ndarray,
) -> np.ndarray:
    """The `ErrorSums` of rows in order of level, in the shape (levels, sums).

    `copies` is as in `Pairs`, and `starts` holds the position of each level's first row.
    """
    terms = np.empty((len(ErrorSums._fields), len(errors)))
    if not len(errors):
        return terms.T
    term = ErrorSums._make(terms)
    term.rows[:] = 1
    label_sizes = np.abs(labels)
    # A perfect model has no error at all, so a centre's rounding would look far worse.
    errors = np.where(np.abs(errors) > _ROUNDING * label_sizes, errors, 0)
    term.signed[:] = errors
    term.raw_signed[:] = raw_errors
    np.abs(errors, out=term.absolute)
    np.abs(raw_errors, out=term.raw_absolute)
    sharp_limits = SHARP * label_sizes * (raw_errors != 0)
    term.sharp[:] = term.absolute < sharp_limits
    term.raw_sharp[:] = term.raw_absolute < sharp_limits
    with np.errstate(over="ignore", invalid="ignore"):  # Sums that are not finite warn of nothing.
        np.square(errors, out=term.squared)
        np.square(raw_errors, out=term.raw_squared)
        np.multiply(errors, raw_errors, out=term.products)
        np.square(term.absolute - term.raw_absolute, out=term.absolute_gaps)
        np.square(term.squared - term.raw_squared, out=term.squared_gaps)
        if copies is not None:
            terms *= copies
        return np.add.reduceat(terms, starts, axis=1).T
