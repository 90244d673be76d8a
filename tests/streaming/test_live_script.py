"""Fails when a release of Beam changes the private classes that the in-process job needs."""

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.utils.timestamp import Timestamp

from icp_transforms.io.connectors.live_script import PlayLive, Step


def test_a_window_closes_while_the_script_is_still_being_written(tmp_path):
    def steps():
        yield Step([], Timestamp(5))
        yield Step([1, 2], Timestamp(12))
        for _ in range(1000):
            if (tmp_path / "0").exists():
                yield Step([4], Timestamp(13))
                return
            yield Step([], Timestamp(12))

    def write(numbers, window=beam.DoFn.WindowParam):
        (tmp_path / str(int(window.start))).write_text(str(sum(numbers[1])))

    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"])) as pipeline:
        (
            pipeline
            | PlayLive(steps())
            | beam.WindowInto(beam.window.FixedWindows(10))
            | beam.WithKeys(0)
            | beam.GroupByKey()
            | beam.Map(write)
        )
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"0": "3", "10": "4"}
