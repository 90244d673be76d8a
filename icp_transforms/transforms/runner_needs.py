"""What the stateful transforms need from Prism and from Beam's in-process runner."""

import apache_beam as beam
from apache_beam.options.pipeline_options import DebugOptions

from icp_transforms.io.beam_internals import hold_watermark_for_timers


def prepare_runner(pipeline: beam.Pipeline) -> None:
    """Other runners are not affected."""
    # Prism 2.77 runs both halves of a split bundle at once, and one's state is overwritten.
    pipeline.options.view_as(DebugOptions).add_experiment("prism_disable_sdf_split")
    hold_watermark_for_timers()
