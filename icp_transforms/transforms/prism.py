"""What the stateful transforms need from Prism. Other runners ignore it."""

import apache_beam as beam
from apache_beam.options.pipeline_options import DebugOptions


def keep_bundles_whole(pipeline: beam.Pipeline) -> None:
    """Prism 2.77 runs both halves of a split bundle at once, and one's state is overwritten."""
    pipeline.options.view_as(DebugOptions).add_experiment("prism_disable_sdf_split")
