import apache_beam as beam
import numpy as np
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to

from icp_transforms import MonitorCoverage
from icp_transforms.transforms.monitor_count import with_watermark
from tests.monitoring.events import HOUR, START, events, fit


def test_counts_that_miss_their_window_without_their_rows_are_output_as_late():
    table = with_watermark(events([1.0, 2.0], [1.0, None]), START * 10**6)
    stream = Stream().add_elements([0]).advance_watermark_to(START + 2 * HOUR).add_elements([1])
    stream.advance_watermark_to_infinity()
    monitor = MonitorCoverage(fit(np.random.default_rng(0), 200), window="1h")
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions([], streaming=True)) as pipeline:
        reports = pipeline | stream | beam.Map(lambda _: table) | monitor
        assert_that(reports | beam.Map(lambda report: report["events"]), equal_to([2]), "Reports")
        late = {"period_start": "2024-01-01T00:00:00Z", "group": None, "events": 2, "labelled": 1}
        assert_that(reports.late, equal_to([late]), "Late")
