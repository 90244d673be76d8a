"""Reads what a calibrator needs from tables and dicts, and says which rows are unusable."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from icp_transforms.core.fitted.calibrator_file import Content
from icp_transforms.core.fitted.scores import IS_NEW, NumberColumns, Score
from icp_transforms.core.fitted.series import SeriesUnits, series_id, series_ids
from icp_transforms.core.score.scoring import POOLED_GROUP, REJECTED_GROUP, Scorer
from icp_transforms.values.columns import Column
from icp_transforms.values.keys import key_column, rough_keys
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


class FoundSeries(NamedTuple):
    numbers: dict[str, np.ndarray]  # those of `SeriesUnits.numbers`
    null_rows: np.ndarray  # the positions of the rows that name no series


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
        columns = [check.required(name) for name in score.series]
        found = find_series(content.series, columns, predictions, score.given_scale(numbers))
        check.reject(found.null_rows, null_key_reason(score.series))
        numbers |= found.numbers
    return numbers


def find_series(
    units: SeriesUnits,
    columns: Sequence[Column],
    predictions: np.ndarray,
    scales: np.ndarray | None,
) -> FoundSeries:
    """Looks up the series that the `columns` name.

    Respelling a key, as from "7.0" to "7", costs as much as the rest. So it is only done for the
    keys that are not found as they are.
    """
    texts = rough_keys(columns)
    numbers = units.numbers(series_ids(texts), predictions, scales)
    missed = np.flatnonzero(numbers[IS_NEW])
    if not len(missed):
        return FoundSeries(numbers, null_rows=missed)
    keys = key_column(texts.take(missed))
    their_scales = None if scales is None else scales[missed]
    for name, column in units.numbers(series_ids(keys), predictions[missed], their_scales).items():
        numbers[name][missed] = column
    return FoundSeries(numbers, null_rows=missed[keys.is_null().to_numpy(zero_copy_only=False)])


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
