"""What to tell a user whose calibrated predictions are clearly worse than the model's own.

It is judged on the D2 rows, which had no part in the centre. Each row gives a pair of errors, so
the test is a paired one.
"""

from typing import NamedTuple

import numpy as np

from icp_transforms.core.fit.label_kinds import classes_note
from icp_transforms.core.fit.point_errors import SHARP, ErrorSums
from icp_transforms.core.fitted.calibrator_file import Content
from icp_transforms.core.fitted.levels import Levels

# "Clearly worse" is this many times the raw error, by this many standard errors. The manual's
# benchmarks give the rates of true and of false warnings that they lead to.
_WORSE = 1.1
_WORSE_BRIER = 1.05
_WORSE_FOR_SMALL_ROWS = 1.5
_STANDARD_ERRORS = 2.5
_FAR = 1.2  # This many times worse again needs only one standard error, given enough rows.
_FEWEST_ROWS_FOR_FAR = 100
# The small rows are this share of all, in the levels with the least raw error. They are looked at
# apart only if that error is this many times below the mean, which would then hide them.
_SMALL_SHARE = 1 / 4
_TIMES_SMALLER = 5
_LEAST_SHARP_SHARE = 0.1  # of the rows, that the model all but hits, for their loss to matter
# The end of the scores has lost its detail if a class is this rare, if the raw scores explain this
# share of the outermost level's squared error, and if that is this many standard errors from none.
_RARE_SHARE = 0.05
_LOST_SHARE = 0.05
_LOST_STANDARD_ERRORS = 4

_AUTO = '`center="auto"`'
_SERIES = (
    "If the rows are of several series, such as stores or products, name their column with "
    '`series`, and use `center="model"`.'
)


class _Comparison(NamedTuple):
    """One mean error over some rows, with and without calibration."""

    calibrated: float
    raw: float
    standard_error: float  # of their difference

    @classmethod
    def of(
        cls, rows: np.ndarray, total: np.ndarray, raw_total: np.ndarray, gaps: np.ndarray
    ) -> "_Comparison":
        variance = np.maximum(gaps / rows - ((total - raw_total) / rows) ** 2, 0)
        return cls(float(total / rows), float(raw_total / rows), float(np.sqrt(variance / rows)))

    def is_worse(self, times: float) -> bool:
        is_clear = self.calibrated - self.raw > _STANDARD_ERRORS * self.standard_error
        return is_clear and self.calibrated > times * self.raw

    def is_far_worse(self, times: float) -> bool:
        """A few large rows may do all the harm, which no test by standard errors can confirm."""
        is_likely = self.calibrated - self.raw > self.standard_error
        return is_likely and self.calibrated > _FAR * times * self.raw

    def is_better(self) -> bool:
        return self.raw - self.calibrated > _STANDARD_ERRORS * self.standard_error

    def __str__(self) -> str:
        return f"from {self.raw:.3g} to {self.calibrated:.3g}"


def harm_note(content: Content) -> str | None:
    """Says what the fit has made worse, and what mends it. A loaded calibrator cannot tell."""
    mistaken_classes = classes_note(content.groups[None].few_labels)
    if mistaken_classes:
        return mistaken_classes
    groups = content.groups_in_use
    sums = ErrorSums.from_flat(np.concatenate([levels.error_sums for levels in groups]))
    if not sums.rows.any():
        return None
    with np.errstate(all="ignore"):
        if content.binary:
            return _lost_detail(content, groups) or _worse_brier_score(content, sums.total())
        return _worse_errors(content, groups, sums)


def _worse_errors(content: Content, groups: list[Levels], sums: ErrorSums) -> str | None:
    small_rows = _small_rows(sums)
    remedy = _remedy(content)
    if small_rows and not content.series:
        remedy += f" {_SERIES}"

    harm = _harm(sums.total(), _WORSE)
    if harm:
        return f"On held-out rows, calibration raises the {harm}. {remedy}"
    units = ""
    if content.score.is_scaled:  # The scale says which rows are small.
        units = "in each series' units " if content.series else "in units of the scale "
        sums = ErrorSums.from_flat(np.concatenate([each.scaled_error_sums for each in groups]))
        harm = _harm(sums.total(), _WORSE)
    # With counts that are mostly zero, the absolute error alone swings with the least shift.
    elif small_rows and _squared(small_rows).is_worse(_WORSE_FOR_SMALL_ROWS):
        harm = _harm(small_rows, _WORSE_FOR_SMALL_ROWS)
    if harm:
        return f"The centre harms the small rows: {units}it raises the {harm}. {remedy}"
    if small_rows and not content.series:
        return _blunted_rows(sums.total())
    return None


def _blunted_rows(total: ErrorSums) -> str | None:
    """Rows with small errors may share their levels with others, whose errors then hide theirs."""
    is_clear = total.raw_sharp - total.sharp > _STANDARD_ERRORS * np.sqrt(2 * total.raw_sharp)
    are_many = total.raw_sharp > _LEAST_SHARP_SHARE * total.rows
    if not (is_clear and are_many and total.raw_sharp > _WORSE_FOR_SMALL_ROWS * total.sharp):
        return None
    return (
        f"The centre harms the small rows: the model is within {SHARP:.0%} of the label on "
        f"{total.raw_sharp / total.rows:.0%} of the held-out rows, and the calibrated prediction "
        f"on {total.sharp / total.rows:.0%}. {_SERIES}"
    )


def _harm(total: ErrorSums, times: float) -> str | None:
    """Names the error that is clearly over `times` the raw one, if any is.

    A mean has a larger absolute error than a median of skewed labels, and rightly so. That is no
    harm, as long as its squared error is clearly smaller.
    """
    absolute = _absolute(total)
    squared = _squared(total)
    is_far_worse = total.rows >= _FEWEST_ROWS_FOR_FAR and absolute.is_far_worse(times)
    if (absolute.is_worse(times) or is_far_worse) and not squared.is_better():
        return f"mean absolute error {absolute}"
    if squared.is_worse(times**2):
        return f"mean squared error {squared}"
    return None


def _small_rows(sums: ErrorSums) -> ErrorSums | None:
    """The total of the levels whose raw errors are the least, if they are far below the mean."""
    filled = np.flatnonzero(sums.rows)
    by_error = filled[np.argsort(sums.raw_absolute[filled] / sums.rows[filled], kind="stable")]
    last = sums.rows[by_error].cumsum().searchsorted(_SMALL_SHARE * sums.rows.sum())
    small = sums.total(by_error[: last + 1])
    if _TIMES_SMALLER * _absolute(small).raw < _absolute(sums.total()).raw:
        return small
    return None


def _worse_brier_score(content: Content, total: ErrorSums) -> str | None:
    brier = _squared(total)
    if not brier.is_worse(_WORSE_BRIER):
        return None
    return f"On held-out rows, calibration raises the Brier score {brier}. {_remedy(content)}"


def _lost_detail(content: Content, groups: list[Levels]) -> str | None:
    """For a rare class: whether the level at its end blurs scores that still tell rows apart.

    The Brier score hardly shows it, since that level has so few of the rows.
    """
    pooled = content.groups[None]
    share_of_ones = pooled.sums.sum() / max(pooled.counts.sum(), 1)
    rarer_share = min(share_of_ones, 1 - share_of_ones)
    if content.options.center == "auto" or rarer_share > _RARE_SHARE:
        return None
    end, outermost = ("highest", -1) if share_of_ones < 0.5 else ("lowest", 0)
    by_group = [np.array(ErrorSums.from_flat(each.error_sums))[:, outermost] for each in groups]
    level = ErrorSums._make(np.transpose(by_group))  # with an entry for each group

    # The correlation, within each group, of the error `c` with `prediction - centre = c - r`.
    rows = np.maximum(level.rows, 1)
    error_spread = np.sum(level.squared - level.signed**2 / rows)
    raw_spread = np.sum(level.raw_squared - level.raw_signed**2 / rows)
    together = np.sum(level.products - level.signed * level.raw_signed / rows)
    gap_spread = error_spread - 2 * together + raw_spread
    correlation = (error_spread - together) / np.sqrt(error_spread * gap_spread)
    is_clear = correlation * level.rows.sum() ** 0.5 > _LOST_STANDARD_ERRORS
    if not (is_clear and correlation**2 > _LOST_SHARE):
        return None
    return (
        f"The rarer class is {rarer_share:.2%} of the labels, and the {end} scores lose their "
        f"detail: their level blurs scores that still tell its rows apart. Use {_AUTO}, whose "
        "levels can follow the rarer class."
    )


def _remedy(content: Content) -> str:
    if content.options.center in ("step", "smooth"):
        return f'Use {_AUTO}, or `center="model"`, which keeps the prediction and only shifts it.'
    return (
        "The levels' means are too noisy: give more rows or a larger `min_level_size`, or keep "
        'the raw predictions by scoring with `method="marginal"`.'
    )


def _absolute(total: ErrorSums) -> _Comparison:
    return _Comparison.of(total.rows, total.absolute, total.raw_absolute, total.absolute_gaps)


def _squared(total: ErrorSums) -> _Comparison:
    return _Comparison.of(total.rows, total.squared, total.raw_squared, total.squared_gaps)
