"""Job configs: YAML files that are checked in full before anything starts."""

from typing import Any, Literal

import yaml

from icp_transforms.errors import IcpError
from icp_transforms.io.storage import read_bytes
from icp_transforms.jobs.stream.settings import StreamJob
from icp_transforms.options.base import Options
from icp_transforms.options.dashboard import ReportJob
from icp_transforms.options.fit import FitJob
from icp_transforms.options.monitor import MonitorJob
from icp_transforms.options.score import ScoreJob

_MAX_BYTES = 1 << 20  # A larger file is data that was named by mistake.


class Config(Options):
    """The jobs run in the order of these fields. Each one's keys are its command's flags."""

    version: Literal[1]
    fit: FitJob | None = None
    score: ScoreJob | None = None
    monitor: MonitorJob | None = None
    report: ReportJob | None = None
    stream: StreamJob | None = None
    beam: tuple[str, ...] = ()


class _Loader(yaml.SafeLoader):
    """PyYAML would let the second of two equal keys win without a word."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        if isinstance(node, yaml.MappingNode):  # PyYAML itself refuses anything else.
            _refuse_repeated_keys(node)
        return super().construct_mapping(node, deep)


def _refuse_repeated_keys(mapping: yaml.MappingNode) -> None:
    seen = set()
    for key, _ in mapping.value:
        if not isinstance(key, yaml.ScalarNode):
            continue
        if key.value in seen:
            raise ValueError(f"line {key.start_mark.line + 1} repeats the key {key.value!r}")
        seen.add(key.value)


def load_config(path: str) -> Config:
    return parse_config(read_bytes(path, _MAX_BYTES + 1), path)


def parse_config(content: bytes, source: str) -> Config:
    """`source` names the content in errors."""
    if len(content) > _MAX_BYTES:
        raise IcpError(f"{source} is over 1 MB, which is too large for a config.")
    try:
        document = yaml.load(content, _Loader)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise IcpError(f"{source} is not valid YAML: {_in_one_line(error)}") from error
    if not isinstance(document, dict) or "version" not in document:
        raise IcpError(f"{source} is not a config, which starts with the line `version: 1`.")
    try:
        config = Config(**{str(key): value for key, value in document.items()})
    except IcpError as error:
        raise IcpError(f"{source} is not a valid config. {error}") from error
    if not (config.fit or config.score or config.monitor or config.report or config.stream):
        raise IcpError(
            f"{source} names no job: add a fit, score, monitor, report or stream section."
        )
    return config


def _in_one_line(error: Exception) -> str:
    if isinstance(error, yaml.reader.ReaderError):
        return f"byte {error.position} is not text. Save the file as UTF-8."
    if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark:
        return f"line {error.problem_mark.line + 1}: {error.problem}"
    return str(error)
