"""Mends Beam's in-process runner, through its private classes."""

import apache_beam as beam
from apache_beam.runners.direct.transform_evaluator import (
    TransformEvaluatorRegistry,
    _ParDoEvaluator,
)
from apache_beam.runners.direct.util import TransformResult
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.utils.timestamp import TIME_GRANULARITY


class _HoldingEvaluator(_ParDoEvaluator):
    def finish_bundle(self) -> TransformResult:
        result = super().finish_bundle()
        if type(self._applied_ptransform.transform.dofn).__module__.startswith("icp_transforms."):
            for key, state in result.partial_keyed_state.items():
                holds = (
                    time - TIME_GRANULARITY
                    for timers in state.timers.values()
                    for (_, domain, _), time in timers.items()
                    if domain == TimeDomain.WATERMARK
                )
                result.keyed_watermark_holds[key] = min(holds, default=None)
        return result


def hold_watermark_for_timers() -> None:
    """Makes later steps wait for what the timers of our DoFns give, as on every other runner.

    Otherwise a window could close while a step before it is still matching its labels.
    """
    overrides = TransformEvaluatorRegistry._test_evaluators_overrides  # noqa: SLF001
    overrides.setdefault(beam.ParDo, _HoldingEvaluator)
