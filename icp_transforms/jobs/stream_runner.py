"""Checks what the streaming job will need, then starts it on its runner."""

import os
import sys
import threading
from collections.abc import Sequence

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions

from icp_transforms.core.calibrator import Calibrator
from icp_transforms.core.scoring import Scorer
from icp_transforms.errors import IcpError
from icp_transforms.io.connectors.addresses import Folder, KafkaTopic, PubSubPath
from icp_transforms.io.connectors.feed import Feed, InOneShard
from icp_transforms.io.connectors.kafka.clients import check_topic
from icp_transforms.io.connectors.local import ReadFeedLocally
from icp_transforms.io.connectors.polling import ReadFeed
from icp_transforms.jobs.runner import run_pipeline
from icp_transforms.jobs.stream import Stream
from icp_transforms.jobs.stream_console import show_stream, stopping_on_signal, summary
from icp_transforms.jobs.stream_settings import SOURCES, StreamJob
from icp_transforms.options.intervals import IntervalOptions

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
        _warn(warning)
    _prepare_addresses(job)
    _warn_of_replay(job)
    runner = PipelineOptions(list(beam_args)).view_as(StandardOptions).runner
    if runner in _LOCAL_NAMES:
        return _run_in_process(job, calibrator, beam_args, stop or threading.Event())
    engine = runner.rpartition(".")[2].lower().removesuffix("runner")
    if engine == "portable":  # Only Flink has this flag. Prism's settings are right on any engine.
        engine = "flink" if any(flag.startswith("--parallelism") for flag in beam_args) else "prism"
    read = _read_on_prism if engine == "prism" else ReadFeed
    run_pipeline(
        lambda pipeline: pipeline | Stream(job, calibrator, read),
        [*_DEFAULT_FLAGS.get(engine, []), *beam_args, "--streaming"],
        wait=engine != "dataflow",  # A template's launcher must exit.
    )
    return "Handed the job to Dataflow." if engine == "dataflow" else "The job has ended."


def _read_on_prism(feed: Feed, max_delay: int) -> ReadFeed:
    """Prism takes the watermark of the last shard it polled, not that of the slowest."""
    return ReadFeed(InOneShard(feed), max_delay, acknowledge_seconds=0)


def _prepare_addresses(job: StreamJob) -> None:
    for name, address in job.addresses.items():
        if isinstance(address, KafkaTopic):
            check_topic(address, job.kafka)
        elif isinstance(address, Folder) and "://" not in address.path:
            if name in SOURCES and not os.path.exists(address.path):
                _warn(f"{name}: there was no folder {address.path}, so an empty one is made")
            try:
                os.makedirs(address.path, exist_ok=True)
            except OSError as error:
                raise IcpError(f"{name}: cannot use {address.path}: {error.strerror}") from error


def _warn_of_replay(job: StreamJob) -> None:
    folders = [job.addresses[name] for name in ("input", "reports")]
    if all(isinstance(f, Folder) and "://" not in f.path and os.listdir(f.path) for f in folders):
        _warn(
            f"every file in {job.input} is scored, also those that an earlier job read, "
            f"and their reports in {job.reports} are replaced"
        )


def _warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)


def _run_in_process(
    job: StreamJob, calibrator: Calibrator, beam_args: Sequence[str], stop: threading.Event
) -> str:
    if isinstance(job.addresses["input"], PubSubPath):
        raise IcpError("Pub/Sub input needs Dataflow: add -- --runner DataflowRunner")
    sources: list[ReadFeedLocally] = []

    def read(feed: Feed, max_delay: int) -> ReadFeedLocally:
        sources.append(ReadFeedLocally(feed, max_delay, stop))
        return sources[0]

    def build(pipeline: beam.Pipeline) -> None:
        show_stream(pipeline | Stream(job, calibrator, read))
        print(f"Reading {job.input}. Ctrl-C writes out what is open, and stops.", file=sys.stderr)

    with stopping_on_signal(stop):
        run_pipeline(build, [*beam_args, f"--runner={_IN_PROCESS}", "--streaming"])
    sources[0].finish()
    return summary()
