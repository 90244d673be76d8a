"""Job configs: YAML files that are checked in full before anything starts."""

from typing import Any, Literal

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError

from icp_transforms.core.options import FitOptions, IntervalOptions
from icp_transforms.errors import IcpError
from icp_transforms.io.storage import read_bytes
from icp_transforms.jobs.fit import FitJob
from icp_transforms.jobs.monitor import MonitorJob
from icp_transforms.jobs.score import ScoreJob
from icp_transforms.jobs.stream_settings import StreamJob
from icp_transforms.monitoring.settings import MonitorSettings

_MAX_BYTES = 1 << 20


class Config(BaseModel):
    """The jobs run in the order of these fields. Each one's keys are its command's flags."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    version: Literal[1]
    fit: FitJob | None = None
    score: ScoreJob | None = None
    monitor: MonitorJob | None = None
    stream: StreamJob | None = None
    beam: list[str] = []


class _Loader(yaml.SafeLoader):
    """PyYAML would let the second of two equal keys win without a word."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise ValueError(
                        f"line {key.start_mark.line + 1} repeats the key {key.value!r}"
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def load_config(path: str) -> Config:
    return parse_config(read_bytes(path, _MAX_BYTES + 1), path)


def parse_config(content: bytes, source: str) -> Config:
    if len(content) > _MAX_BYTES:
        raise IcpError(f"{source} is over 1 MB, which is too large for a config.")
    try:
        document = yaml.load(content, _Loader)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise IcpError(f"{source} is not valid YAML: {_in_one_line(error)}") from error
    if not isinstance(document, dict) or "version" not in document:
        raise IcpError(f"{source} is not a config, which starts with the line `version: 1`.")
    try:
        config = Config.model_validate(document)
    except ValidationError as error:
        problems = (
            f"{'.'.join(map(str, problem['loc']))}: " + problem["msg"].removeprefix("Value error, ")
            for problem in error.errors()
        )
        raise IcpError(f"{source} is not a valid config. {'; '.join(problems)}") from error
    if not (config.fit or config.score or config.monitor or config.stream):
        raise IcpError(f"{source} names no job: add a fit, score, monitor or stream section.")
    _check_values(config)
    return config


def _in_one_line(error: Exception) -> str:
    if isinstance(error, yaml.reader.ReaderError):
        return f"byte {error.position} is not text. Save the file as UTF-8."
    if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark:
        return f"line {error.problem_mark.line + 1}: {error.problem}"
    return str(error)


def _check_values(config: Config) -> None:
    """So that a later job's mistake does not wait for the earlier ones to finish."""
    if config.fit:
        FitOptions(**config.fit.model_dump(include=set(FitOptions.__dataclass_fields__)))
    for job in (config.score, config.monitor):
        if job:
            IntervalOptions(**job.interval_options())
    if config.monitor:
        timing = config.monitor.model_dump(include={"window", "period", "false_alarm_rate"})
        MonitorSettings(**timing)
