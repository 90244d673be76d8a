"""The options of an interval."""

import math
from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, model_validator

from icp_transforms.options.base import REQUIRED, Options, option
from icp_transforms.options.columns import AddedColumns, PredictionColumn
from icp_transforms.options.kinds import Several, proportion


def _alphas(alpha: Any) -> float | tuple[float, ...]:
    if isinstance(alpha, str) or not hasattr(alpha, "__len__"):
        return proportion(alpha)
    alphas = tuple(map(proportion, alpha))
    if not alphas or len(set(alphas)) < len(alphas):
        raise ValueError(f"must hold at least one miss rate, and no repeats; got {alpha!r}")
    return alphas


def _outcome_range(clip: Any) -> tuple[float, float]:
    try:
        low, high = clip
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise ValueError(f"takes the lowest and then the highest outcome; got {clip!r}")
    return low, high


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
    unseen_group: Literal["reject", "pooled"] = option(
        "reject", "what a row gets when its group was not in the fit"
    )


class IntervalOptions(BoundOptions, title="intervals"):
    """Those of `Calibrator.predict`."""

    mean_range: bool = option(False, "add TICP's range of self-calibrated means")

    @model_validator(mode="after")
    def _mean_range_is_for_ticp(self) -> Self:
        if self.mean_range and self.method != "ticp":
            raise ValueError('`mean_range` is the range of TICP\'s means: use `method="ticp"`')
        return self

    def bound_columns(self) -> list[tuple[str, str]]:
        """With a list of alphas, each one's pair of columns, named for its coverage.

        >>> IntervalOptions(alpha=[0.1, 0.025]).bound_columns()
        [('lower_90', 'upper_90'), ('lower_97_5', 'upper_97_5')]
        """
        alphas = self.alpha if isinstance(self.alpha, tuple) else ()
        percents = [(100 - 100 * Decimal(str(alpha))).normalize() for alpha in alphas]
        suffixes = [f"{percent:f}".replace(".", "_") for percent in percents]
        return [(f"lower_{suffix}", f"upper_{suffix}") for suffix in suffixes]

    def columns(self) -> list[str]:
        """Every column that scoring adds to a row, in order."""
        names = ["calibrated", "lower", "upper", "level", "guarantee", "calibrator_id"]
        names += [name for pair in self.bound_columns() for name in pair]
        return names + (["mean_lower", "mean_upper"] if self.mean_range else [])


class PredictArguments(IntervalOptions, AddedColumns, PredictionColumn):
    """Those that `PredictIntervals` shares with the jobs that score."""


class CalibratorFile(Options):
    calibrator: str = option(REQUIRED, "a file from icp fit", "PATH")
