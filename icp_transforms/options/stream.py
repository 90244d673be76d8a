"""The options of the streaming job, and of the job server that can run it."""

from typing import Annotated, Self

from pydantic import BeforeValidator, model_validator

from icp_transforms.options.adapt import StreamAdaptOptions
from icp_transforms.options.base import REQUIRED, Options, option
from icp_transforms.options.buckets import BucketCount
from icp_transforms.options.columns import IdColumn, TimeColumn
from icp_transforms.options.intervals import CalibratorFile, PredictArguments
from icp_transforms.options.kinds import Count, Delay, Duration, whole_number
from icp_transforms.options.monitor import MonitorOptions
from icp_transforms.options.reading import DateOrder
from icp_transforms.values.durations import parse_delay, parse_duration

SOURCES = ("input", "labels")
SINKS = ("output", "reports", "dead_letters")
LOOPBACK = "127.0.0.1"

# YAML gives null for a section whose only line is commented out.
_Settings = Annotated[dict[str, str | int | bool], BeforeValidator(lambda given: given or {})]


def _as_registry_settings(given: object) -> object:
    if isinstance(given, str):
        return {"url": given}
    if isinstance(given, dict) and "url" in given:
        return given
    raise ValueError("must be a URL, or the client's settings with a url among them")


_Registry = Annotated[dict[str, str | int | float | bool], BeforeValidator(_as_registry_settings)]


class StreamOptions(
    BucketCount,
    StreamAdaptOptions,
    PredictArguments,
    MonitorOptions,
    DateOrder,
    IdColumn,
    TimeColumn,
    CalibratorFile,
):
    """The keys of a config's `stream`."""

    input: str = option(REQUIRED, "the source of events")
    labels: str | None = option(None, "a source of late labels, of the same kind")
    output: str = option(REQUIRED, "the sink of scored events")
    reports: str = option(REQUIRED, "the sink of reports and change points")
    dead_letters: str = option(REQUIRED, "the sink of messages that could not be used")
    refresh: Duration | None = option("30s", "how often workers reread the calibrator")
    max_delay: Delay = option("10s", "how far an event may trail the newest and be on time")
    allowed_lateness: Delay | None = option(None, "how much longer it may still revise a report")
    horizon: Duration | None = option(None, "how long an event waits for its label")
    idle_timeout: Duration | None = option(
        None, "the silence after which open windows are reported"
    )
    partition_timeout: Delay = option("30s", "how long a quiet Kafka partition holds the clock")
    kafka: _Settings = option({}, "librdkafka's settings, for every client")
    schema_registry: _Registry | None = option(
        None, "the URL of a Schema Registry, or its client's settings"
    )
    timestamp_attribute: str | None = option(None, "the Pub/Sub attribute that holds the time")

    @property
    def lateness(self) -> int:
        """In microseconds."""
        return parse_delay(self.horizon if self.allowed_lateness is None else self.allowed_lateness)

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if len({self.prediction, self.label, self.timestamp, self.id}) < 4:
            raise ValueError("prediction, label, timestamp and id must be four different fields")
        self.check_issued(self.timestamp)
        if (self.labels is None) != (self.horizon is None):
            raise ValueError("labels and horizon, how long to wait for one, go together")
        if self.horizon and self.lateness < parse_duration(self.horizon):
            raise ValueError("allowed_lateness must be at least the horizon, or labels are late")
        if self.schema_registry and not self.input.startswith("kafka://"):
            raise ValueError("schema_registry is for Kafka input")
        return self


_Port = Annotated[int, whole_number(1, 65_535)]


class JobServerOptions(Options):
    """The flags of `icp job-server`."""

    folder: str = option("flink", "for the logs, checkpoints and savepoints", "PATH")
    jars: str | None = option(
        None, "where jars are kept (default: ~/.cache/icp-transforms)", "PATH"
    )
    host: str = option(
        LOOPBACK, "the address to listen on; whoever reaches it can run code", "HOST"
    )
    port: _Port = option(8099, "the job server's, to which jobs are sent", "N")
    rest_port: _Port = option(8081, "Flink's, at which jobs are listed and stopped", "N")
    slots: Count = option(2, "the highest parallelism, summed over the jobs", "N")
    heap: Count = option(2048, "the memory that holds the jobs' state", "MEGABYTES")
