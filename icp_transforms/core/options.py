"""The settings of a fit and of an interval, checked once for every entry point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

from icp_transforms.errors import IcpError

METHODS = ("sicp", "ticp", "marginal")
SIDES = ("symmetric", "equal_tailed", "lower", "upper")
CENTERS = ("step", "smooth")
UNSEEN_GROUP_POLICIES = ("reject", "pooled")
DEFAULT_MAX_BYTES = 32_000_000
LARGEST_MAX_BYTES = 1_000_000_000


@dataclass(frozen=True)
class FitOptions:
    """See `Calibrator.fit`."""

    alpha: float = 0.1
    min_level_size: int | str = "auto"
    seed: int = 0
    center: str = "step"
    fit_fraction: float | None = None
    max_bytes: int = DEFAULT_MAX_BYTES

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "alpha": _proportion("alpha", self.alpha),
            "seed": _integer("seed", self.seed, 0, 2**63 - 1),
            "max_bytes": _integer("max_bytes", self.max_bytes, 10_000, LARGEST_MAX_BYTES),
        }
        if self.min_level_size != "auto":
            name = 'min_level_size, unless "auto",'
            checked["min_level_size"] = _integer(name, self.min_level_size, 1, 2**63 - 1)
        if self.fit_fraction is not None:
            checked["fit_fraction"] = _proportion("fit_fraction", self.fit_fraction)
        _choice("center", self.center, CENTERS)
        self.__dict__.update(checked)


@dataclass(frozen=True)
class IntervalOptions:
    """See `Calibrator.predict`."""

    method: str = "sicp"
    alpha: float | Sequence[float] | None = None
    side: str = "symmetric"
    clip: tuple[float | None, float | None] | None = None
    unseen_group: str = "reject"
    mean_range: bool = False

    def __post_init__(self) -> None:
        _choice("method", self.method, METHODS)
        _choice("side", self.side, SIDES)
        _choice("unseen_group", self.unseen_group, UNSEEN_GROUP_POLICIES)
        if self.mean_range and self.method != "ticp":
            raise IcpError('mean_range is the range of TICP\'s means: use it with method="ticp".')
        self.__dict__.update(alpha=_alphas(self.alpha), clip=_outcome_range(self.clip))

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


def _alphas(alpha: Any) -> float | tuple[float, ...] | None:
    if alpha is None:
        return None
    if isinstance(alpha, str) or not hasattr(alpha, "__len__"):
        return _proportion("alpha", alpha)
    alphas = tuple(_proportion("alpha", each) for each in alpha)
    if not alphas or len(set(alphas)) < len(alphas):
        raise IcpError(f"A list of alphas needs at least one, and no repeats; got {alpha!r}.")
    return alphas


def _outcome_range(clip: Any) -> tuple[float, float] | None:
    if clip is None:
        return None
    try:
        low, high = clip
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise IcpError(f"clip takes (lowest, highest), with None for an open end; got {clip!r}.")
    return low, high


def _proportion(name: str, value: Any) -> float:
    if isinstance(value, Real | Decimal) and 0 < float(value) < 1:
        # Through text, so that a float32 0.1 stays 0.1.
        return float(value if isinstance(value, Fraction) else str(value))
    raise IcpError(f"{name} must be a number strictly between 0 and 1, not {value!r}.")


def _integer(name: str, value: Any, lowest: int, highest: int) -> int:
    if isinstance(value, Integral) and lowest <= int(value) <= highest:
        return int(value)
    span = f"from {lowest:,} to {highest:,}" if highest < 2**62 else f"of at least {lowest}"
    raise IcpError(f"{name} must be a whole number {span}, not {value!r}.")


def _choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if value not in choices:
        raise IcpError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")
