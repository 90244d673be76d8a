"""The event times at which a bucket of a stream's join decides its labels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from icp_transforms.values.schedule import Schedule

_SECOND = 10**6
_STEPS = [seconds * _SECOND for seconds in (1, 5, 15, 30, 60)]  # Each divides a minute.
_STEPS_A_HORIZON = 64  # at least, unless the horizon is under a minute


@dataclass(frozen=True)
class Ticks:
    """Each tick costs a timer and a pass over the bucket, so rows get as few as will do.

    A batch of rows gets one tick just after its newest row, which keeps a live stream prompt. It
    also gets one at each *deadline* that it spans: a time by which a later step needs the labels.

    Attributes:
        horizon: In microseconds.
        windows: They end with its periods, and close a horizon later at the soonest. If it is not
            known, they are taken to end on whole minutes, or more often for a short horizon.
        periods: Adaptation learns as each begins.
    """

    horizon: int
    windows: Schedule | None = None
    periods: Schedule | None = None

    def after(self, times: np.ndarray | Sequence[int]) -> list[int]:
        """The ticks that decide rows of these times, in order."""
        if not len(times):
            return []
        moments = np.asarray(times, np.int64)
        steps = Schedule.every(self._step)
        prompt = self._next_closing(moments.max(), steps)
        deadlines = self._next_closing(moments, self.windows or steps)
        if self.periods:
            deadlines = np.minimum(deadlines, self.periods.next_period_start(moments))
        return np.unique(np.minimum(deadlines, prompt)).tolist()

    @property
    def _step(self) -> int:
        fitting = [step for step in _STEPS if step * _STEPS_A_HORIZON <= self.horizon]
        return max(fitting, default=_STEPS[0])

    def _next_closing(self, times: np.ndarray, schedule: Schedule) -> np.ndarray:
        """The first time after each that is a horizon past the end of a period."""
        return schedule.next_period_start(times - self.horizon) + self.horizon
