import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to

from icp_transforms import JoinLabels


def at(seconds, id, **fields):
    return beam.window.TimestampedValue({"id": id, **fields}, seconds)


def test_labels_come_late_early_twice_never_and_past_the_horizon():
    stream = (
        Stream()
        .add_elements([at(0, "late"), at(0, "never"), at(0, "slow"), at(1, "early", label=1)])
        .advance_watermark_to(2)
        .add_elements([at(3, "early"), at(5, "late", label=2), at(5, "bad", label="x")])
        .advance_watermark_to(6)
        .add_elements([at(7, "late", label=3)])
        .advance_watermark_to(50)
        .add_elements([at(50, "slow", label=4)])
        .advance_watermark_to(100)
        .advance_watermark_to_infinity()
    )
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions([], streaming=True)) as pipeline:
        events, labels = pipeline | stream | beam.Partition(lambda row, _: int("label" in row), 2)
        joined = events | JoinLabels(labels, horizon="10s")
        timed = joined | beam.Map(
            lambda row, time=beam.DoFn.TimestampParam: (row["id"], row.get("label"), int(time))
        )
        passed_on = [("late", None, 0), ("never", None, 0), ("slow", None, 0), ("early", None, 3)]
        assert_that(timed, equal_to([*passed_on, ("late", 2, 0), ("early", 1, 3)]), "Joined")
        unmatched = joined.unmatched | beam.Map(lambda each: each.row["label"])
        assert_that(unmatched, equal_to([3, 4]), "Unmatched")
        reasons = joined.rejected | beam.Map(lambda each: each.reason)
        assert_that(reasons, equal_to(["label is not a number"]), "Rejected")


def test_a_label_beyond_the_horizon_is_set_aside_while_its_event_is_held():
    stream = Stream().add_elements([at(0, "a", label=1), at(11, "a")])
    stream.advance_watermark_to_infinity()
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions([], streaming=True)) as pipeline:
        events, labels = pipeline | stream | beam.Partition(lambda row, _: int("label" in row), 2)
        joined = events | JoinLabels(labels, horizon="10s")
        assert_that(joined, equal_to([{"id": "a"}]), "Joined")
        reason = "the label's time is further from its event's than the horizon"
        assert_that(joined.unmatched, equal_to([({"id": "a", "label": 1}, reason)]), "Unmatched")
