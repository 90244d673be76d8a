"""Labels of two classes, written in any way. The user names the *positive* one.

They are read in two steps. `parse_labels` makes numbers of them, and may be repeated, so a join can
pass its result on. `as_outcomes` makes those 1 and 0, where a statistic takes them.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from icp_transforms.values.columns import Column
from icp_transforms.values.keys import encode_groups
from icp_transforms.values.numbers import (
    NAN,
    NOT_A_NUMBER,
    NULL,
    PROBLEMS,
    Numbers,
    parse_number,
    parse_numbers,
)

# YAML reads these words as truth values, so `positive: yes` in a config arrives as true.
_WORDS_OF_TRUTH_VALUE = {"true": ("yes", "on"), "false": ("no", "off")}
_MOST_NAMED = 5  # of one class's spellings
ASK_FOR_POSITIVE = 'If the labels are two classes, name the positive one, as in `positive="yes"`.'


def parse_labels(column: Column, positive: str | None) -> Numbers:
    """As `parse_numbers`, but a word is a class: 1 if it is the positive one, and else 0.

    >>> parse_labels(["Yes", "no", "", 1], positive="yes").values.tolist()
    [1.0, 0.0, nan, 1.0]
    """
    if positive is None or not is_word(positive):
        return parse_numbers(column)
    codes, keys = encode_groups([column])
    keys = [*keys, ""]  # A null has the code -1.
    values, problems = parse_numbers(keys)
    assert problems is not None  # for that null
    spellings = (positive.casefold(), *_WORDS_OF_TRUTH_VALUE.get(positive.casefold(), ()))
    own = positive_number(positive)
    is_positive = np.array([key.casefold() in spellings for key in keys])
    values = np.where(problems == NOT_A_NUMBER, 1 - own, values)
    values[is_positive] = own
    problems[(problems == NOT_A_NUMBER) | is_positive] = 0
    return Numbers(values[codes], problems[codes] if problems[codes].any() else None)


def as_outcomes(labels: np.ndarray, positive: str | None) -> np.ndarray:
    """1 for the positive class and 0 for any other, given `parse_labels`' values. NaN stays."""
    if positive is None:
        return labels
    return np.where(np.isnan(labels), np.nan, labels == positive_number(positive))


def is_word(positive: str | None) -> bool:
    """Whether the labels may be texts that are no numbers."""
    if positive is None:
        return False
    return positive.casefold() in _WORDS_OF_TRUTH_VALUE or isinstance(parse_number(positive), str)


def positive_number(positive: str) -> float:
    """What `parse_labels` makes of the positive class."""
    number = parse_number(positive)
    return 1.0 if isinstance(number, str) else number


def rows_by_class(column: Column) -> dict[str, int]:
    """Each label that is not missing, with its rows."""
    codes, keys = encode_groups([column])
    rows = np.bincount(codes[codes >= 0], minlength=len(keys)).tolist()
    missing = (PROBLEMS[NULL], PROBLEMS[NAN])
    return {key: rows[code] for code, key in enumerate(keys) if parse_number(key) not in missing}


class ClassNames(NamedTuple):
    """How some labels are written, by the class that they count for, with their rows."""

    positives: dict[str, int]
    others: dict[str, int]

    @classmethod
    def of(cls, rows_of: Mapping[str, int], positive: str) -> Self:
        """From `rows_by_class`. The commonest come first."""
        labels = sorted(rows_of, key=lambda label: -rows_of[label])
        outcomes = as_outcomes(parse_labels(labels, positive).values, positive)
        names = cls({}, {})
        for label, outcome in zip(labels, outcomes, strict=True):
            rows = names.positives if outcome else names.others
            rows[label] = rows_of[label]
        return names

    @property
    def has_strays(self) -> bool:
        """Whether more than two classes are written."""
        return len({label.casefold() for label in self.others}) > 1

    def __str__(self) -> str:
        return f"1 for {_listed(self.positives)} and 0 for {_listed(self.others)}"


def _listed(rows_of: Mapping[str, int]) -> str:
    named = [f"{label!r:.40} ({rows:,})" for label, rows in list(rows_of.items())[:_MOST_NAMED]]
    if len(rows_of) > _MOST_NAMED:
        named.append(f"{len(rows_of) - _MOST_NAMED:,} more")
    return ", ".join(named) or "no row"
