"""The options of adaptive intervals."""

from typing import Self

from pydantic import model_validator

from icp_transforms.options.base import Options, option
from icp_transforms.options.columns import (
    TIMESTAMP,
    AddedColumns,
    IdColumn,
    LabelColumn,
    PositiveLabel,
    PredictionColumn,
    TimeColumn,
)
from icp_transforms.options.intervals import BoundOptions, IntervalOptions
from icp_transforms.options.kinds import Delay, Duration, OneOrMore
from icp_transforms.options.reading import DateOrder
from icp_transforms.values.durations import parse_delay, parse_duration
from icp_transforms.values.schedule import Schedule

HORIZON_PERIODS = 30  # by default, for adaptation and for the monitor's state

_TITLE = "adaptation"
_LABEL_DELAY = option(None, "how long after its event a label is known", "LENGTH")
_HORIZON = option(
    None,
    f"how long an event waits for its label (default: {HORIZON_PERIODS} periods and the delay)",
    "LENGTH",
)


class AdaptiveOptions(BoundOptions, DateOrder, PositiveLabel):
    """Those of `AdaptiveCalibrator`."""

    period: Duration = option("1d", "how often the intervals change", "LENGTH")
    label_delay: Delay | None = _LABEL_DELAY
    horizon: Duration | None = _HORIZON

    def schedule(self) -> Schedule:
        """The periods, within each of which the intervals stay as they are."""
        return Schedule.of(self.period, zone=self.time_zone)

    def lengths(self) -> tuple[int, int, int]:
        """The period, the label delay and the horizon, in microseconds."""
        period = parse_duration(self.period)
        delay = parse_delay(self.label_delay)
        horizon = parse_delay(self.horizon) or HORIZON_PERIODS * period + delay
        return period, delay, horizon

    @model_validator(mode="after")
    def _can_adapt(self) -> Self:
        if isinstance(self.alpha, tuple):
            raise ValueError("adaptive intervals take one `alpha`: run once for each")
        _, delay, horizon = self.lengths()
        if horizon < delay:
            raise ValueError("`horizon` must be at least `label_delay`, or no label would count")
        return self


class AdaptArguments(AdaptiveOptions, AddedColumns, IdColumn, LabelColumn, PredictionColumn):
    """Those of `AdaptIntervals`."""

    timestamp: str | None = TIMESTAMP
    state: str | None = option(None, "a folder that keeps what was learnt, for the next job")

    @model_validator(mode="after")
    def _has_two_times(self) -> Self:
        self.check_issued(self.timestamp)
        return self


class AdaptOptions(Options, title=_TITLE):
    """What a job takes in order to adapt."""

    adapt: Duration | None = option(
        None,
        "adapt the intervals to the labels, once a period of this length, such as 1d",
        "LENGTH",
    )
    label_delay: Delay | None = _LABEL_DELAY

    def adapt_arguments(self) -> AdaptArguments:
        """The job's options, as `AdaptIntervals` names them."""
        given = self.as_dict() | {"period": self.adapt}
        read = given.get("read")  # A job on files keeps `date_order` and `time_format` there.
        if read:
            given = read.as_dict() | given
        return AdaptArguments.pick(given)

    def _need_adapt(self) -> tuple[str, ...]:
        """The options that mean nothing without `adapt`."""
        return ("label_delay", "state")

    @model_validator(mode="after")
    def _suits_adaptation(self) -> Self:
        if self.adapt is None:
            for name in self._need_adapt():
                if getattr(self, name, None):
                    raise ValueError(f'`{name}` is for adaptive intervals: add `adapt="1d"`')
            return self
        for_fixed_only = IntervalOptions.model_fields.keys() - BoundOptions.model_fields.keys()
        for name in sorted(for_fixed_only):
            value = getattr(self, name, None)
            is_given = value is not None and value is not False and value != ()  # 0 is given.
            if is_given:
                raise ValueError(f"`{name}` describes the fixed intervals: drop it, or `adapt`")
        self.adapt_arguments()  # They have checks of their own.
        return self


class StreamAdaptOptions(AdaptOptions, title=_TITLE):
    """The streaming job's."""

    state: str | None = option(None, "a folder that keeps what was learnt, for the next job")


class BacktestOptions(AdaptOptions, IdColumn, TimeColumn):
    """What `icp evaluate` takes for a backtest in the order of time."""

    def _need_adapt(self) -> tuple[str, ...]:
        return (*super()._need_adapt(), "issued")


class _ReplayFiles(AdaptOptions, title=_TITLE):
    labels: OneOrMore = option((), "files of labels, joined to the events by id", "PATH")
    horizon: Duration | None = _HORIZON
    state: str | None = option(None, "carry on from this file, and update it", "PATH")

    def _need_adapt(self) -> tuple[str, ...]:
        return (*super()._need_adapt(), "labels", "horizon")


class ReplayOptions(_ReplayFiles, IdColumn, LabelColumn, TimeColumn):
    """What `icp score` takes in order to adapt."""
