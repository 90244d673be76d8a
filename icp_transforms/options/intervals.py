"""The options of an interval."""

import math
from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, model_validator

from icp_transforms.options.base import REQUIRED, Options, option
from icp_transforms.options.columns import AddedColumns, PredictionColumn
from icp_transforms.options.kinds import Several, proportion


def _is_several(given: object) -> bool:
    is_single = isinstance(given, str) or getattr(given, "ndim", None) == 0
    return hasattr(given, "__len__") and not is_single


def _alphas(alpha: Any) -> float | tuple[float, ...]:
    if not _is_several(alpha):
        return proportion(alpha)
    alphas = tuple(map(proportion, alpha))
    if not alphas or len(set(alphas)) < len(alphas):
        raise ValueError(f"must hold at least one miss rate, and no repeats; got {alpha!r}")
    return alphas


def _outcome_range(clip: Any) -> tuple[float, float]:
    """An end that is None becomes infinite."""
    try:
        low, high = clip
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise ValueError(f"takes the lowest and then the highest outcome; got {clip!r}")
    return low, high


def _quantiles(given: Any) -> tuple[float, ...]:
    if given is None:
        return ()
    quantiles = tuple(map(proportion, given if _is_several(given) else [given]))
    if len(set(quantiles)) < len(quantiles):
        raise ValueError(f"must hold no repeats; got {given!r}")
    return quantiles


def _threshold(given: Any) -> float | str:
    """A number, or else the name of a column."""
    try:
        number = float(given)
    except (TypeError, ValueError):
        if isinstance(given, str) and given:
            return given
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"must be a finite number or a column, not {given!r}")
    return number


def _percent(share: Decimal) -> str:
    """As part of a column's name: 0.975 is "97_5"."""
    return f"{(100 * share).normalize():f}".replace(".", "_")


_Quantiles = Annotated[tuple[float, ...], PlainValidator(_quantiles), Several()]
_Threshold = Annotated[float | str, PlainValidator(_threshold)]
_Alphas = Annotated[float | tuple[float, ...], PlainValidator(_alphas), Several()]
_Range = Annotated[tuple[float, float], PlainValidator(_outcome_range), Several(2)]


class BoundOptions(Options, title="intervals"):
    """All that decides a row's bounds."""

    method: Literal["sicp", "ticp", "marginal"] = option(
        "sicp", "split or transductive isotonic, or plain split conformal"
    )
    alpha: _Alphas | None = option(
        None,
        "the miss rate, 0.1 for 90% intervals; give several for more columns (default: the fit's)",
        "A",
    )
    side: Literal["symmetric", "equal_tailed", "lower", "upper"] = option(
        "symmetric", "the interval's shape; lower and upper give that bound only"
    )
    clip: _Range | None = option(None, "the outcome's known range", ("LOW", "HIGH"))
    whole: bool = option(False, "for labels such as counts, give whole bounds and quantiles")
    unseen_group: Literal["reject", "pooled"] = option(
        "reject", "what a row gets when its group was not in the fit"
    )


class LevelOptions(BoundOptions, title="intervals"):
    """Those of `Calibrator.describe`."""

    mean_range: bool = option(False, "add TICP's range of self-calibrated means")


class IntervalOptions(LevelOptions, title="more columns"):
    """Those of `Calibrator.predict`."""

    quantiles: _Quantiles = option((), "add these quantiles of the label, such as 0.1 0.5 0.9", "Q")
    threshold: _Threshold | None = option(
        None, "add the probability that the label is above this number or column", "VALUE"
    )
    label_set: bool = option(False, "for 0/1 labels, add those that the interval holds")
    by_class: bool = option(False, "make the label sets cover each class, however rare one is")
    probability_range: bool = option(False, "for 0/1 labels, add TICP's range for the probability")
    mark_out_of_range: bool = option(
        False, "add a column that marks predictions outside the calibration range"
    )

    @model_validator(mode="after")
    def _ranges_are_for_ticp(self) -> Self:
        for name in ("mean_range", "probability_range"):
            if getattr(self, name) and self.method != "ticp":
                raise ValueError(f'`{name}` is the range of TICP\'s means: use `method="ticp"`')
        return self

    @model_validator(mode="after")
    def _classes_are_for_sets(self) -> Self:
        if self.by_class and not self.label_set:
            raise ValueError("`by_class` is for label sets: add `label_set=True`")
        if self.by_class and (self.side != "symmetric" or self.method == "marginal"):
            raise ValueError('`by_class` makes its own sets: drop `side` or `method="marginal"`')
        return self

    @model_validator(mode="after")
    def _whole_bounds_have_a_whole_range(self) -> Self:
        ends = self.clip or ()
        if self.whole and any(end % 1 for end in ends if math.isfinite(end)):
            raise ValueError("with `whole`, the ends of `clip` must be whole numbers too")
        return self

    def bound_columns(self) -> list[tuple[str, str]]:
        """With a list of alphas, each one's pair of columns, named for its coverage.

        >>> IntervalOptions(alpha=[0.1, 0.025]).bound_columns()
        [('lower_90', 'upper_90'), ('lower_97_5', 'upper_97_5')]
        """
        alphas = self.alpha if isinstance(self.alpha, tuple) else ()
        suffixes = [_percent(1 - Decimal(str(alpha))) for alpha in alphas]
        return [(f"lower_{suffix}", f"upper_{suffix}") for suffix in suffixes]

    def quantile_columns(self) -> list[str]:
        """
        >>> IntervalOptions(quantiles=[0.025, 0.5]).quantile_columns()
        ['quantile_2_5', 'quantile_50']
        """
        return [f"quantile_{_percent(Decimal(str(each)))}" for each in self.quantiles]

    def columns(self) -> list[str]:
        """Every column that scoring adds to a row, in order."""
        names = ["calibrated", "lower", "upper", "level", "guarantee", "calibrator_id"]
        for pair in self.bound_columns():
            names += pair
        if self.mean_range:
            names += ["mean_lower", "mean_upper"]
        names += self.quantile_columns()
        if self.threshold is not None:
            names.append("exceedance")
        if self.label_set:
            names.append("label_set")
        if self.probability_range:
            names += ["probability_lower", "probability_upper"]
        if self.mark_out_of_range:
            names.append("out_of_range")
        return names


class PredictArguments(IntervalOptions, AddedColumns, PredictionColumn):
    """Those that `PredictIntervals` shares with the jobs that score."""


class CalibratorFile(Options):
    calibrator: str = option(REQUIRED, "a file from icp fit", "PATH")
