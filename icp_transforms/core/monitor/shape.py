"""The fields of a report and of a change point. docs/reports.md says what each one means."""

from collections.abc import Sequence
from typing import Annotated, NotRequired, Optional, get_args, get_origin, get_type_hints

from pydantic import BeforeValidator, ConfigDict, with_config
from typing_extensions import TypedDict

from icp_transforms.core.monitor.report_times import utc_text

REPORT_VERSION = 1  # Fields may be added within a version; none is changed or removed.
# Nine tenths of a report, and read only to be drawn. The rest is its *summary*.
DETAIL_FIELDS = ("levels", "prediction_mix")


Time = Annotated[str, BeforeValidator(utc_text)]  # ISO 8601 in UTC, ending in "Z"


class Measures(TypedDict):
    """What is known of a whole window, and of each of its levels."""

    events: int
    labelled: int
    coverage: float | None
    expected_coverage: float | None
    expected_low: float | None
    expected_high: float | None
    mean_width: float | None
    infinite_share: float | None
    bias: float | None
    calibration_error: float | None


# Spelt as a call, because "from" cannot be the name of an attribute.
_Span = TypedDict("_Span", {"level": int, "from": float | None, "to": float | None})


class Level(_Span, Measures):
    value: float | None
    lower: float | None
    upper: float | None
    calibration_share: float | None
    p_value: float | None
    alert: bool


class PredictionMix(TypedDict):
    edges: list[float]
    expected: list[float]
    observed: list[float]


class Feature(TypedDict):
    column: str
    direction: str | None
    p_value: float | None
    alert: bool


class Watched(TypedDict):
    column: str
    kind: str


class Adaptation(TypedDict):
    share: float
    shift: float | None
    width_ratio: float | None


class Probability(TypedDict):
    observed: float | None
    predicted: float | None
    brier: float | None
    # Reports that version 0.2 wrote lack these.
    expected_ones: NotRequired[float | None]
    expected_brier: NotRequired[float | None]
    coverage_of_ones: NotRequired[float | None]
    coverage_of_zeros: NotRequired[float | None]
    warning: NotRequired[str | None]


class Ranks(TypedDict):
    """The mean of a window's ranks, its standard error, and how far they cluster in time."""

    mean: float | None
    error: float | None
    clustering: float | None


class Correlation(TypedDict):
    labels: Ranks
    predictions: Ranks


class _Heading(TypedDict):
    version: int
    window_start: Time
    window_end: Time
    group: str | None
    revision: int
    calibrator_id: str
    calibrator_ids: list[str]
    false_alarm_rate: float


class Summary(_Heading, Measures):
    """A report without its `DETAIL_FIELDS`."""

    p_values: dict[str, float | None]
    alerts: list[str]
    messages: list[str]
    time_zone: NotRequired[str | None]  # only if one was given
    # Reports that version 0.1 wrote lack these.
    test: NotRequired[str]
    promised_rate: NotRequired[float | None]
    baseline_windows: NotRequired[int | None]
    warnings: NotRequired[list[str]]
    target_coverage: NotRequired[float | None]
    features: NotRequired[list[Feature]]
    adaptation: NotRequired[Adaptation | None]
    probability: NotRequired[Probability | None]
    correlation: NotRequired[Correlation | None]
    # And those of version 0.2 lack these.
    promised_coverage: NotRequired[float | None]
    calibration_rows: NotRequired[int | None]
    mae: NotRequired[float | None]
    rmse: NotRequired[float | None]
    raw_mae: NotRequired[float | None]
    raw_rmse: NotRequired[float | None]
    expected_mae: NotRequired[float | None]
    expected_rmse: NotRequired[float | None]
    interval_score: NotRequired[float | None]
    watched: NotRequired[list[Watched] | None]
    tolerated_loss: NotRequired[float | None]
    overlap: NotRequired[float | None]
    patience: NotRequired[int | None]


@with_config(ConfigDict(allow_inf_nan=False))
class Report(Summary):
    levels: list[Level]
    prediction_mix: PredictionMix


class IncidentRecord(TypedDict):
    """docs/reports.md says what each field means."""

    check: str
    group: str | None
    start: Time
    raised: Time
    ended: Time | None
    coverage: float | None
    message: str
    advice: str


class ChangePoint(TypedDict):
    version: int
    time: Time
    group: str | None
    signal: str
    direction: str
    message: str


def field_types(*names: str) -> dict[str, object]:
    """The types of some flat fields of a report, spelt as Beam's schemas need them."""
    hints = get_type_hints(Report)
    return {name: _for_beam(hints[name]) for name in names}


def _for_beam(hint: type) -> object:
    arguments = get_args(hint)
    if not arguments:
        return hint
    # Beam turns Optional into a nullable field, and `| None` into an opaque one.
    wrapper = Sequence if get_origin(hint) is list else Optional
    return wrapper[arguments[0]]
