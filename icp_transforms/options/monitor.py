"""The options of the monitor."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, model_validator

from icp_transforms.options.adapt import HORIZON_PERIODS
from icp_transforms.options.base import REQUIRED, Options, option
from icp_transforms.options.buckets import BucketCount
from icp_transforms.options.columns import (
    TIMESTAMP,
    AddedColumns,
    IdColumn,
    LabelColumn,
    PredictionColumn,
    TimeColumn,
)
from icp_transforms.options.intervals import BoundOptions, CalibratorFile
from icp_transforms.options.kinds import Delay, Duration, OneOrMore, Proportion, whole_number
from icp_transforms.options.reading import DateOrder, InputFiles, TimeZone
from icp_transforms.values.durations import parse_duration
from icp_transforms.values.schedule import Schedule

USUAL_PATIENCE = 50

_LEAST_HORIZON = "7d"
_MOST_SLICES = 10_000  # in one window
_LEAST_FALSE_ALARM_RATE = 1e-8  # Shared among the checks, it must stay above the least p-value.


def _testable(rate: float) -> float:
    if rate < _LEAST_FALSE_ALARM_RATE:
        raise ValueError(f"must be at least 1e-8, not {rate!r}")
    return rate


class WindowOptions(TimeZone, title="windows"):
    window: Duration = option(REQUIRED, "a window's length, such as 15m, 1d or 1mo", "LENGTH")
    period: Duration | None = option(
        None, "how often a window starts (default: no overlap)", "LENGTH"
    )
    false_alarm_rate: Annotated[Proportion, AfterValidator(_testable)] = option(
        0.01, "the chance that a healthy window has any alert", "RATE"
    )

    def windows(self) -> Schedule:
        return Schedule.of(self.window, self.period, self.time_zone)

    @model_validator(mode="after")
    def _period_suits_window(self) -> Self:
        schedule = self.windows()
        if schedule.period > schedule.window:
            raise ValueError(
                f"the period ({self.period}) must be no longer than the window ({self.window}), "
                "or some events would be in no window"
            )
        slices = schedule.window // schedule.slices.period
        if slices > _MOST_SLICES:
            raise ValueError(
                f"a window of {self.window} every {self.period} needs {slices:,} slices and the "
                f"limit is {_MOST_SLICES:,}: choose a longer period that divides it"
            )
        return self


class IncidentOptions(Options, title="incidents"):
    tolerated_loss: Proportion | None = option(
        None,
        "how far coverage may stay below its target without an incident, such as 0.025 for 87.5% "
        "against 90% (default: a quarter of alpha, or more with few calibration rows)",
        "SHARE",
    )
    patience: Annotated[int, whole_number(2)] = option(
        USUAL_PATIENCE,
        "at worst, one false incident in about N windows; more is quieter and slower",
        "N",
    )


class BaselineOptions(Options, title="baseline"):
    baseline: OneOrMore = option(
        (),
        "healthy timestamped events, such as the calibration file, to judge windows against",
        "PATH",
    )
    watch: OneOrMore = option((), "input columns to test against the baseline", "COLUMN")

    @model_validator(mode="after")
    def _watch_has_baseline(self) -> Self:
        if self.watch and not self.has_baseline():
            raise ValueError("`watch` compares columns with a baseline: give `baseline` too")
        return self

    def has_baseline(self) -> bool:
        if isinstance(self.baseline, tuple | None):
            return bool(self.baseline)
        return True  # A data frame has no truth value.


class MonitorOptions(
    BoundOptions,
    IncidentOptions,
    BaselineOptions,
    WindowOptions,
    AddedColumns,
    LabelColumn,
    PredictionColumn,
):
    """What the monitor takes at every entry point. Bounds are made for rows that have none."""


class MonitorArguments(MonitorOptions, DateOrder):
    """Those of `CoverageMonitor` and `MonitorCoverage`."""

    timestamp: str | None = TIMESTAMP
    baseline: Any = option(None, "healthy timestamped events: a path, rows or a PCollection")
    change_detector: Any = option("default", "a river drift detector, or None")


class StreamArguments(BucketCount):
    """Those of `MonitorCoverage` alone."""

    allowed_lateness: Delay = option(0, "how long after a window's end a row still counts")
    idle_timeout: Duration | None = option(
        None, "report the open windows once no row has come for this long by the clock", "LENGTH"
    )


class MonitorJob(MonitorOptions, IdColumn, TimeColumn, InputFiles, CalibratorFile):
    """The flags of `icp monitor`, and the keys of a config's `monitor`."""

    output: str = option(REQUIRED, "a .jsonl or .parquet file, or a folder", "PATH")
    labels: OneOrMore = option((), "files of labels, joined to the events by id", "PATH")
    earlier_calibrators: OneOrMore = option(
        (), "other calibrators that scored some of the rows", "PATH"
    )
    state: str | None = option(
        None, "carry on from this file and update it, so that many runs add up to one", "PATH"
    )
    horizon: Duration | None = option(
        None,
        f"with a state, how long a window takes late rows (default: {HORIZON_PERIODS} periods, "
        f"and at least {_LEAST_HORIZON})",
        "LENGTH",
    )
    fail_on_incident: bool = option(False, "exit with 1 while an incident stands")

    def horizon_length(self) -> int:
        """In microseconds."""
        if self.horizon is not None:
            return parse_duration(self.horizon)
        return max(HORIZON_PERIODS * self.windows().period, parse_duration(_LEAST_HORIZON))

    @model_validator(mode="after")
    def _horizon_has_state(self) -> Self:
        if self.horizon is not None and self.state is None:
            raise ValueError("`horizon` says when a state forgets a window: give `state` too")
        return self
