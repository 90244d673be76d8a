"""Run a pipeline for a command: a named runner, quiet logs, and errors a user can read."""

import argparse
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems
from apache_beam.metrics import MetricsFilter
from apache_beam.options.pipeline_options import (
    DirectOptions,
    GoogleCloudOptions,
    PipelineOptions,
    StandardOptions,
)
from apache_beam.runners.runner import PipelineResult, PipelineState

from icp_transforms.errors import IcpError
from icp_transforms.io.beam_internals import workers_listening_on
from icp_transforms.jobs.runners.host import Host
from icp_transforms.jobs.runners.image import warn_of_other_versions
from icp_transforms.transforms.common.counters import NAMESPACE

# Beam's own default tries to download a runner.
LOCAL_RUNNER = "apache_beam.runners.portability.fn_api_runner.FnApiRunner"

_STEP_SUFFIX = re.compile(r" \[while running '.*", re.DOTALL)
_REMOTE_ERROR = re.compile(r"icp_transforms\.[\w.]*Error: (.*)")


class _LoopbackOptions(PipelineOptions):
    @classmethod
    def _add_argparse_args(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--loopback_host", help="the address on which LOOPBACK workers listen")


def _loopback_host(options: PipelineOptions) -> Host:
    given = options.view_as(_LoopbackOptions).loopback_host
    if given is None:
        return Host()
    host = Host.resolve(given)
    host.warn_if_open("LOOPBACK workers")
    return host


def pipeline_options(beam_args: Sequence[str]) -> PipelineOptions:
    options = PipelineOptions(list(beam_args))
    standard = options.view_as(StandardOptions)
    if standard.runner in (None, "FnApiRunner"):
        standard.runner = LOCAL_RUNNER
    return options


def begin_batch(beam_args: Sequence[str]) -> None:
    """The first step of a job whose launcher reads the input's headers and publishes the output."""
    options = pipeline_options(beam_args)
    FileSystems.set_options(options)  # such as --s3_endpoint_url, which the launcher needs too
    if options.view_as(GoogleCloudOptions).template_location:
        raise IcpError(
            "a batch job publishes its output when it ends, which a template cannot wait for: "
            "run it with --runner DataflowRunner and no --template_location"
        )


def is_local_runner(beam_args: Sequence[str]) -> bool:
    """Whether all the workers are on this machine, and no bundle is ever retried."""
    return pipeline_options(beam_args).view_as(StandardOptions).runner == LOCAL_RUNNER


def is_sequential(beam_args: Sequence[str]) -> bool:
    """Whether the pipeline runs on the local runner with one worker, which never retries."""
    workers = pipeline_options(beam_args).view_as(DirectOptions).direct_num_workers
    return is_local_runner(beam_args) and workers == 1


def run_pipeline(
    build: Callable[[beam.Pipeline], object], beam_args: Sequence[str] = (), wait: bool = True
) -> dict[str, int]:
    """Build and run a pipeline to its end, and return this package's counters by name."""
    options = pipeline_options(beam_args)
    warn_of_other_versions(options)
    host = _loopback_host(options)
    with _quiet_logs(), workers_listening_on(host.address, host.name):
        try:
            pipeline = beam.Pipeline(options=options)
        except ValueError as error:
            raise IcpError(f"Beam refused its options: {error}") from error
        build(pipeline)
        try:
            result = pipeline.run()
            if not wait or not getattr(result, "has_job", True):  # A dry run has no job.
                return Counter()
            state = result.wait_until_finish()
        except Exception as error:
            message = _user_message(error)
            if message:
                raise IcpError(message) from error
            raise
        if state in (PipelineState.FAILED, PipelineState.CANCELLED):
            raise IcpError(f"the pipeline ended in state {state}")
        return _counters_of(result)


def _counters_of(result: PipelineResult) -> Counter[str]:
    """Each of this package's counters, summed over the steps."""
    totals: Counter[str] = Counter()
    ours = result.metrics().query(MetricsFilter().with_namespace(NAMESPACE))
    for counter in ours["counters"]:
        # Prism reports a counter that is still zero as None.
        totals[counter.key.metric.name] += counter.result or 0
    return totals


def _user_message(error: BaseException) -> str | None:
    """The text of the IcpError behind a failure. From another process it arrives as a traceback."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, IcpError):
            return _STEP_SUFFIX.sub("", str(cause))
        cause = cause.__cause__ or cause.__context__
    remote = _REMOTE_ERROR.findall(str(error))
    if not remote:
        return None
    return _STEP_SUFFIX.sub("", remote[-1])


@contextmanager
def _quiet_logs() -> Iterator[None]:
    """Keep Beam's errors, except its tracebacks of the ones that are about to be explained."""

    def is_worth_showing(record: logging.LogRecord) -> bool:
        if record.name.startswith("icp_transforms"):
            return True
        if record.levelno < logging.ERROR:
            return logging.getLogger().isEnabledFor(logging.INFO)
        error = record.exc_info[1] if record.exc_info else None
        return not (isinstance(error, IcpError) or _REMOTE_ERROR.search(record.getMessage()))

    logging.basicConfig(format="%(message)s")
    handlers = list(logging.getLogger().handlers)
    for handler in handlers:
        handler.addFilter(is_worth_showing)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(is_worth_showing)
