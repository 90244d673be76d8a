"""Reads what a calibrator needs from tables and dicts, and says which rows are unusable."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from icp_transforms.core.fitted.calibrator_file import Content
from icp_transforms.core.fitted.scores import NumberColumns, Score
from icp_transforms.core.fitted.series import series_id, series_ids
from icp_transforms.core.labels.keys import id_keys
from icp_transforms.core.score.scoring import POOLED_GROUP, REJECTED_GROUP, Scorer
from icp_transforms.values.rows import RowCheck, key_in, null_key_reason, number_in


class ScoringInputs(NamedTuple):
    """The arguments of `Scorer.score`."""

    predictions: np.ndarray
    groups: np.ndarray | None
    numbers: NumberColumns

    def take(self, rows: np.ndarray | slice) -> "ScoringInputs":
        numbers = {name: column[rows] for name, column in self.numbers.items()}
        groups = None if self.groups is None else self.groups[rows]
        return ScoringInputs(self.predictions[rows], groups, numbers)


def read_inputs(check: RowCheck, scorer: Scorer, prediction: str) -> ScoringInputs:
    """An entry for every row. The unusable ones are noted in `check`."""
    predictions = check.numbers(prediction)
    numbers = read_hints(check, scorer.number_columns, scorer.content, predictions)
    groups = None
    if scorer.content.group_by:
        codes, keys = check.keys(scorer.content.group_by)
        # A row with no key has the code -1, and so takes the last entry. `check` has noted it.
        group_of_code = np.append(scorer.group_indices(keys), POOLED_GROUP)
        groups = group_of_code[codes]
        for position in np.flatnonzero(groups == REJECTED_GROUP).tolist():
            check.reasons.setdefault(position, unseen_reason(keys[codes[position]]))
    return ScoringInputs(predictions, groups, numbers)


def read_hints(
    check: RowCheck, names: Sequence[str], content: Content, predictions: np.ndarray
) -> dict[str, np.ndarray]:
    """As `read_numbers`, and with series each row's place and unit as well."""
    score = content.score
    numbers = read_numbers(check, names, score)
    if content.series:
        ids = read_series(check, score.series)
        numbers |= content.series.numbers(ids, predictions, score.given_scale(numbers))
    return numbers


def read_series(check: RowCheck, names: Sequence[str]) -> np.ndarray:
    """Each row's series id. A row with a null in any of the columns is noted in `check`."""
    return series_ids(id_keys(check, names))


def read_numbers(check: RowCheck, names: Sequence[str], score: Score) -> dict[str, np.ndarray]:
    """The named columns, which include the score's own. Unusable rows are noted in `check`."""
    numbers = {name: check.numbers(name) for name in names}
    for name in score.positive_columns:
        check.reject(numbers[name] <= 0, _not_positive(name))
    return numbers


def hints_in(
    row: Mapping[str, object], names: Sequence[str], content: Content, prediction: float
) -> dict[str, float] | str:
    """As `read_hints`, for one row; or else the reason to reject it."""
    score = content.score
    numbers = numbers_in(row, names, score)
    if content.series is None or isinstance(numbers, str):
        return numbers
    key = key_in(row, score.series)
    if key is None:
        return null_key_reason(score.series)
    scale = numbers[score.columns[0]] if score.positive_columns else None
    return numbers | content.series.numbers_of_row(series_id(key), prediction, scale)


def numbers_in(
    row: Mapping[str, object], names: Sequence[str], score: Score
) -> dict[str, float] | str:
    """As `read_numbers`, for one row; or else the reason to reject it."""
    numbers = {}
    for name in names:
        number_or_reason = number_in(row, name)
        if isinstance(number_or_reason, str):
            return number_or_reason
        numbers[name] = number_or_reason
    for name in score.positive_columns:
        if numbers[name] <= 0:
            return _not_positive(name)
    return numbers


def unseen_reason(key: str | None) -> str:
    return f"group {key!r} was not in the calibration data"


def _not_positive(name: str) -> str:
    return f"{name} is not positive"
