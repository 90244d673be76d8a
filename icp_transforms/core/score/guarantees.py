"""The promises that a scored row can get."""

from enum import StrEnum


class Guarantee(StrEnum):
    """A value of the `guarantee` column. docs/guarantees.md says what each one promises."""

    LEVEL = "level"
    MARGINAL = "marginal"
    POOLED = "pooled"
    POOLED_MARGINAL = "pooled_marginal"
    ADAPTIVE = "adaptive"
    POOLED_ADAPTIVE = "pooled_adaptive"
    SMALL_ADAPTIVE = "small_adaptive"
    CLASS = "class"
    POOLED_CLASS = "pooled_class"

    @property
    def is_marginal(self) -> bool:
        """Whether the interval came from all levels together."""
        return self.endswith(Guarantee.MARGINAL)

    @property
    def when_pooled(self) -> "Guarantee":
        """What it becomes for a row of a group or a series that the fit never saw."""
        if self.is_adaptive:
            return Guarantee.POOLED_ADAPTIVE
        if self in CLASS_GUARANTEES:
            return Guarantee.POOLED_CLASS
        return Guarantee.POOLED_MARGINAL if self.is_marginal else Guarantee.POOLED

    @property
    def is_adaptive(self) -> bool:
        return self.endswith(Guarantee.ADAPTIVE)


# Those of a calibrator that does not adapt. Code 0, the first, is what most rows get.
FIXED_GUARANTEES = (
    Guarantee.LEVEL,
    Guarantee.MARGINAL,
    Guarantee.POOLED,
    Guarantee.POOLED_MARGINAL,
)
CLASS_GUARANTEES = (Guarantee.CLASS, Guarantee.POOLED_CLASS)  # in their place, with `by_class`
