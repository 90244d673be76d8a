"""All our uses of Beam's private names. Its test tells when a release of Beam has changed one.

Importing this loads no Beam.
"""

# ruff: noqa: SLF001
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import apache_beam as beam
    from apache_beam.options.pipeline_options import PipelineOptions
    from apache_beam.testing.test_stream import Event


def file_system_options() -> "PipelineOptions | None":
    """What `FileSystems.set_options` was last given, which has no getter."""
    module = sys.modules.get("apache_beam.io.filesystems")
    return module.FileSystems._pipeline_options if module else None


def play_live(
    begin: "beam.pvalue.PBegin", events: Callable[["Event"], Iterator["Event"]]
) -> "beam.PCollection":
    """A test stream whose script is written as it is played, for the in-process runner.

    That runner moves no watermark for a splittable DoFn, but it does for a test stream.

    Args:
        begin: The pipeline's start.
        events: Writes the script. It gets an event that changes nothing, to yield while it has
            no other: that gives the runner's one thread to its timers.
    """
    from apache_beam.runners.direct.test_stream_impl import _TestStream, _WatermarkController

    script = _TestStream({None})
    script._events = events(script._test_stream_start()[0])
    return begin | script | _WatermarkController(None)


def hold_watermark_for_timers() -> None:
    """Makes the in-process runner's later steps wait for our timers, as other runners' do.

    Otherwise a window could close while a step before it is still matching its labels.
    """
    import apache_beam as beam
    from apache_beam.runners.direct import transform_evaluator as evaluators
    from apache_beam.transforms.timeutil import TimeDomain
    from apache_beam.utils.timestamp import TIME_GRANULARITY

    class Holding(evaluators._ParDoEvaluator):
        def finish_bundle(self) -> object:
            result = super().finish_bundle()
            if type(self._applied_ptransform.transform.dofn).__module__.startswith(
                "icp_transforms."
            ):
                for key, state in result.partial_keyed_state.items():
                    holds = (
                        time - TIME_GRANULARITY
                        for timers in state.timers.values()
                        for (_, domain, _), time in timers.items()
                        if domain == TimeDomain.WATERMARK
                    )
                    result.keyed_watermark_holds[key] = min(holds, default=None)
            return result

    evaluators.TransformEvaluatorRegistry._test_evaluators_overrides.setdefault(beam.ParDo, Holding)
