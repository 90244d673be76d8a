"""The part of the monitor's output that the dashboards show, checked as it is read."""

from typing import Any, Literal, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, ValidationError, model_validator

from icp_transforms.errors import IcpError


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class _Coverage(_Record):
    events: int
    labelled: int
    coverage: float | None
    expected_coverage: float | None
    expected_low: float | None
    expected_high: float | None
    bias: float | None


class Level(_Coverage):
    level: int
    to: float | None
    value: float | None
    lower: float | None
    upper: float | None
    alert: bool


class PredictionMix(_Record):
    edges: list[float]
    expected: list[float]
    observed: list[float]


class Report(_Coverage):
    version: Literal[1]
    window_start: AwareDatetime
    window_end: AwareDatetime
    group: str | None
    revision: int
    calibrator_id: str
    mean_width: float | None
    infinite_share: float | None
    calibration_error: float | None
    p_values: dict[str, float | None]
    alerts: list[str]
    messages: list[str]
    levels: list[Level]
    prediction_mix: PredictionMix

    def rows_tested(self, test: str) -> int:
        return self.events if test == "prediction_shift" else self.labelled

    @model_validator(mode="after")
    def _each_alert_has_a_message(self) -> Self:
        if len(self.alerts) != len(self.messages):
            raise ValueError("alerts and messages differ in length")
        return self


class ChangePoint(_Record):
    version: Literal[1]
    time: AwareDatetime
    group: str | None
    signal: str
    message: str


def parse_record(fields: Any) -> Report | ChangePoint:
    if not isinstance(fields, dict) or not {"window_start", "signal"} & fields.keys():
        raise IcpError("not a report or change point from `icp monitor`")
    version = fields.get("version")
    if isinstance(version, int) and version > 1:
        raise IcpError(f"report version {version} needs a newer icp-transforms")
    try:
        return (ChangePoint if "signal" in fields else Report).model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(map(str, first["loc"])) or "report"
        raise IcpError(f"{field}: {first['msg']}") from None
