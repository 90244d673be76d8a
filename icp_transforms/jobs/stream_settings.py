"""The `stream` section of a config."""

from functools import cached_property
from typing import Any, Literal

from pydantic import Field, field_validator, model_validator

from icp_transforms.core.options import IntervalOptions
from icp_transforms.io.connectors.addresses import Address, Folder, PubSubPath, parse_address
from icp_transforms.jobs.keys import ScoringSection
from icp_transforms.monitoring.settings import MonitorSettings
from icp_transforms.values.durations import parse_delay, parse_duration

SOURCES = ("input", "labels")
SINKS = ("output", "reports", "dead_letters")
_MONITOR_KEYS = {"window", "period", "false_alarm_rate", "prediction", "label", "timestamp"}


class StreamJob(ScoringSection):
    """docs/streaming.md describes each key."""

    calibrator: str
    refresh: str | None = "30s"
    input: str
    labels: str | None = None
    output: str
    reports: str
    dead_letters: str

    window: str
    period: str | None = None
    max_delay: str = "10s"
    allowed_lateness: str | None = None
    horizon: str | None = None
    false_alarm_rate: float = 0.01

    label: str = "label"
    timestamp: str = "timestamp"
    id: str = "id"
    date_order: Literal["dmy", "mdy"] | None = None
    alpha: float | tuple[float, ...] | None = None
    mean_range: bool = False

    kafka: dict[str, str | int | bool] = Field(default_factory=dict)
    timestamp_attribute: str | None = None

    @field_validator("kafka", mode="before")
    @classmethod
    def _may_be_empty(cls, settings: Any) -> Any:
        return {} if settings is None else settings  # when its only line is commented out

    @field_validator(*SOURCES, *SINKS)
    @classmethod
    def _is_address(cls, text: str | None) -> str | None:
        if text is not None:
            parse_address(text)
        return text

    @field_validator("refresh", "window", "period", "horizon")
    @classmethod
    def _is_duration(cls, text: str | None) -> str | None:
        if text is not None:
            parse_duration(text)
        return text

    @field_validator("max_delay", "allowed_lateness")
    @classmethod
    def _is_delay(cls, text: str | None) -> str | None:
        parse_delay(text)
        return text

    @model_validator(mode="after")
    def _fits_together(self) -> "StreamJob":
        IntervalOptions(**self.interval_options())
        MonitorSettings(**self.monitor_options())
        if len({self.prediction, self.label, self.timestamp, self.id}) < 4:
            raise ValueError("prediction, label, timestamp and id must be four different fields")
        if (self.labels is None) != (self.horizon is None):
            raise ValueError("labels and horizon, how long to wait for one, go together")
        if self.horizon and self.lateness < parse_duration(self.horizon):
            raise ValueError("allowed_lateness must be at least the horizon, or labels are late")
        self._check_addresses()
        return self

    def _check_addresses(self) -> None:
        addresses = self.addresses
        if self.labels and type(addresses["labels"]) is not type(addresses["input"]):
            raise ValueError("input and labels must both be folders, Kafka topics or Pub/Sub")
        if self.timestamp_attribute and not isinstance(addresses["input"], PubSubPath):
            raise ValueError("timestamp_attribute is for Pub/Sub input")
        for name, address in addresses.items():
            if name in SINKS and isinstance(address, PubSubPath) and not address.is_topic:
                raise ValueError(f"{name} must be a topic, not a subscription")
            for other in addresses.keys() - {name}:
                if _holds(address, addresses[other]):
                    raise ValueError(
                        f"{other} must be apart from {name}, not the same or inside it"
                    )

    @cached_property
    def addresses(self) -> dict[str, Address]:
        texts = {name: getattr(self, name) for name in (*SOURCES, *SINKS)}
        return {name: parse_address(text) for name, text in texts.items() if text is not None}

    @property
    def lateness(self) -> int:
        """In microseconds."""
        return parse_delay(self.allowed_lateness or self.horizon)

    def monitor_options(self) -> dict[str, Any]:
        """The monitor judges the interval that a row carries, so it needs no interval options."""
        return self.model_dump(include={*_MONITOR_KEYS, "prefix", "unseen_group"})


def _holds(outer: Address, inner: Address) -> bool:
    if isinstance(outer, Folder) and isinstance(inner, Folder):
        return f"{inner.path}/".startswith(f"{outer.path}/")
    return outer == inner
