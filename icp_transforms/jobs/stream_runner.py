"""Checks what the streaming job will need, then starts it on its runner."""

import sys
import threading
import warnings
from collections.abc import Sequence
from functools import partial

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions

from icp_transforms.core.calibrator import Calibrator
from icp_transforms.core.scoring import Scorer
from icp_transforms.errors import IcpError
from icp_transforms.io.connectors.feed import Feed, InOneShard
from icp_transforms.io.connectors.local import ReadFeedLocally
from icp_transforms.io.connectors.polling import ReadFeed
from icp_transforms.jobs.runner import run_pipeline
from icp_transforms.jobs.stream import Stream
from icp_transforms.jobs.stream_console import show_stream, stopping_on_signal, summary
from icp_transforms.jobs.stream_settings import StreamJob
from icp_transforms.options.intervals import IntervalOptions
from icp_transforms.values.durations import parse_delay

_IN_PROCESS = "BundleBasedDirectRunner"
_LOCAL_NAMES = (None, "DirectRunner", "FnApiRunner", _IN_PROCESS)
_DEFAULT_FLAGS = {
    # Flink polls a source once a bundle, and cannot recover it without checkpoints.
    "flink": ["--checkpointing_interval=10000", "--max_bundle_time_mills=100"],
    # The launcher, which may also be the worker, would hang up on Prism after a minute.
    "prism": ["--job_server_timeout=100000000"],
}


def run_stream(
    job: StreamJob, beam_args: Sequence[str] = (), stop: threading.Event | None = None
) -> str:
    """Runs until the runner ends the job or, in this process, until Ctrl-C or `stop`."""
    calibrator = Calibrator.load(job.calibrator)
    if warning := Scorer(calibrator, IntervalOptions.pick(job)).infinite_warning():
        warnings.warn(warning, stacklevel=1)
    for key, address in job.addresses.items():
        address.prepare(key, job)
    runner = PipelineOptions(list(beam_args)).view_as(StandardOptions).runner
    if runner in _LOCAL_NAMES:
        return _run_in_process(job, calibrator, beam_args, stop or threading.Event())
    engine = runner.rpartition(".")[2].lower().removesuffix("runner")
    if engine == "portable":  # Only Flink has this flag. Prism's settings are right on any engine.
        engine = "flink" if any(flag.startswith("--parallelism") for flag in beam_args) else "prism"
    read = partial(
        _read_on_prism if engine == "prism" else ReadFeed, max_delay=parse_delay(job.max_delay)
    )
    run_pipeline(
        lambda pipeline: pipeline | Stream(job, calibrator, read),
        [*_DEFAULT_FLAGS.get(engine, []), *beam_args, "--streaming"],
        wait=engine != "dataflow",  # A template's launcher must exit.
    )
    return "Handed the job to Dataflow." if engine == "dataflow" else "The job has ended."


def _read_on_prism(feed: Feed, max_delay: int) -> ReadFeed:
    """Prism takes the watermark of the last shard it polled, not that of the slowest."""
    return ReadFeed(InOneShard(feed), max_delay, acknowledge_seconds=0)


def _run_in_process(
    job: StreamJob, calibrator: Calibrator, beam_args: Sequence[str], stop: threading.Event
) -> str:
    if job.addresses["input"].HAS_OWN_CLOCK:
        raise IcpError("Pub/Sub input needs Dataflow: add -- --runner DataflowRunner")
    sources: list[ReadFeedLocally] = []

    def read(feed: Feed) -> ReadFeedLocally:
        sources.append(ReadFeedLocally(feed, parse_delay(job.max_delay), stop))
        return sources[0]

    def build(pipeline: beam.Pipeline) -> None:
        show_stream(pipeline | Stream(job, calibrator, read))
        print(f"Reading {job.input}. Ctrl-C writes out what is open, and stops.", file=sys.stderr)

    with stopping_on_signal(stop):
        run_pipeline(build, [*beam_args, f"--runner={_IN_PROCESS}", "--streaming"])
    sources[0].finish()
    return summary()
