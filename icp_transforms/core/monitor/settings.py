"""The monitor's options, with what follows from them."""

from functools import cached_property
from typing import Self

from pydantic import field_validator

from icp_transforms.core.monitor.change_points import resolve_detector
from icp_transforms.options.intervals import IntervalOptions
from icp_transforms.options.monitor import MonitorArguments
from icp_transforms.values.schedule import Schedule


class MonitorSettings(MonitorArguments):
    """Those of `CoverageMonitor`, checked."""

    @field_validator("change_detector")
    @classmethod
    def _is_detector(cls, detector: object) -> object:
        # Resolving the default would import river, which is slow.
        if detector == "default":
            return detector
        return resolve_detector(detector)

    def without_baseline(self) -> Self:
        """To send to workers, which must not be sent the baseline's rows."""
        distinct_columns = tuple(dict.fromkeys(self.watch))
        return self.model_copy(update={"baseline": None, "watch": distinct_columns})

    @cached_property
    def schedule(self) -> Schedule:
        return self.windows()

    @cached_property
    def intervals(self) -> IntervalOptions:
        """As in scored rows, the first of several alphas is the one that is monitored."""
        alpha = self.alpha[0] if isinstance(self.alpha, tuple) else self.alpha
        return IntervalOptions.pick(self.as_dict() | {"alpha": alpha})
