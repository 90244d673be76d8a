"""The monitor's options, checked once."""

from dataclasses import dataclass, field
from datetime import timedelta
from numbers import Real
from typing import Any

from icp_transforms.core.options import IntervalOptions
from icp_transforms.errors import IcpError
from icp_transforms.monitoring.change_points import resolve_detector
from icp_transforms.monitoring.schedule import LONGEST_WINDOW, Schedule
from icp_transforms.values.durations import parse_duration

Duration = str | timedelta | float
MOST_SLICES = 10_000  # in one window


@dataclass(frozen=True)
class MonitorSettings:
    """The keywords that `CoverageMonitor` and `MonitorCoverage` share; they document them."""

    window: Duration
    period: Duration | None = None
    false_alarm_rate: float = 0.01
    prediction: str = "prediction"
    label: str = "label"
    timestamp: str | None = "timestamp"
    date_order: str | None = None
    prefix: str = ""
    change_detector: Any = "default"
    method: Any = "sicp"
    alpha: float | None = None
    side: Any = "symmetric"
    clip: tuple[float, float] | None = None
    unseen_group: Any = "reject"

    schedule: Schedule = field(init=False)
    intervals: IntervalOptions = field(init=False)

    def __post_init__(self) -> None:
        rate = self.false_alarm_rate
        if not isinstance(rate, Real) or not 1e-8 <= rate < 1:
            raise IcpError(f"false_alarm_rate must be at least 1e-8 and below 1, not {rate!r}")
        if self.change_detector != "default":  # the default would import river, which is slow
            resolve_detector(self.change_detector)
        intervals = IntervalOptions(
            method=self.method,
            alpha=self.alpha,
            side=self.side,
            clip=self.clip,
            unseen_group=self.unseen_group,
        )
        object.__setattr__(self, "intervals", intervals)
        object.__setattr__(self, "schedule", self._checked_schedule())

    def _checked_schedule(self) -> Schedule:
        window = parse_duration(self.window)
        period = window if self.period is None else parse_duration(self.period)
        if not 0 < window <= LONGEST_WINDOW:
            raise IcpError(f"the window must be above zero and at most 100 years: {self.window!r}")
        if not 0 < period <= window:
            raise IcpError(
                f"the period ({self.period}) must be above zero and no longer than the window "
                f"({self.window}), or some events would be in no window"
            )
        schedule = Schedule(window, period)
        if window // schedule.slice > MOST_SLICES:
            raise IcpError(
                f"a window of {self.window} every {self.period} needs {window // schedule.slice:,} "
                f"slices and the limit is {MOST_SLICES:,}: choose a longer period that divides it"
            )
        return schedule
