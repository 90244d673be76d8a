"""Timers that can be set again and again without reading any state."""

from time import time

from apache_beam.transforms.userstate import BaseTimer
from apache_beam.utils.timestamp import Timestamp

HELD_BACK_SECONDS = 5  # of the wall clock: the longest that any step keeps output in its state
MILLISECOND = 1000  # in microseconds. Runners keep watermarks and timers no finer.


def whole_milliseconds(microseconds: int) -> int:
    """Rounded down, and still in microseconds."""
    return microseconds // MILLISECOND * MILLISECOND


def wake_at(timer: BaseTimer, microseconds: int) -> None:
    """Fires once the watermark has reached this time. The time itself is the timer's tag."""
    # A timer fires only when the watermark has *passed* it.
    just_before = Timestamp(micros=whole_milliseconds(microseconds - 1))
    timer.set(just_before, dynamic_timer_tag=str(microseconds))


def wake_soon(timer: BaseTimer) -> None:
    """Fires at the wall clock's next multiple of `HELD_BACK_SECONDS`, however often it is set."""
    next_mark = (time() // HELD_BACK_SECONDS + 1) * HELD_BACK_SECONDS
    timer.set(Timestamp(next_mark), dynamic_timer_tag=str(next_mark))


def wake_if_silent(timer: BaseTimer, seconds: float = HELD_BACK_SECONDS) -> None:
    """Fires after so many seconds of the wall clock, unless it is set again before."""
    timer.set(Timestamp(time() + seconds))
