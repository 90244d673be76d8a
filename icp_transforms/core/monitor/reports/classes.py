"""With 0/1 labels, intervals can keep their promise and still leave out nearly every 1."""

from scipy import special

from icp_transforms.core.monitor.checks.misses import NOTABLE_MISS_RATIO

_BEYOND_CHANCE = 0.01


def positives_warning(*, ones: int, coverage: float, target: float) -> str | None:
    """What to tell the user, if so many labels of 1 are clearly covered less than the target."""
    if 1 - coverage <= NOTABLE_MISS_RATIO * (1 - target):
        return None
    covered = round(ones * coverage)
    if special.bdtr(covered, ones, target) > _BEYOND_CHANCE:
        return None
    return (
        f"The positives are not covered: {covered:,} of {ones:,} labels of 1 were in their "
        f"interval, against a target of {100 * target:.3g}%. To cover each class, score with "
        "`label_set` and `by_class`."
    )
