import apache_beam as beam
import pyarrow as pa
from apache_beam.testing.util import assert_that, equal_to

from icp_transforms.jobs.runner import run_pipeline
from icp_transforms.transforms.join_label_tables import JoinLabelTables


def check_join(events, labels, joined, unmatched=(), **options):
    def build(pipeline):
        label_tables = pipeline | "Labels" >> beam.Create(labels)
        join = JoinLabelTables(label_tables, id="id", label="label", shards=5, **options)
        tables = pipeline | "Events" >> beam.Create(events) | join
        rows = tables | beam.FlatMap(lambda t: [(r["id"], r.get("label")) for r in t.to_pylist()])
        assert_that(rows, equal_to(joined), "Joined")
        left = tables.unmatched | beam.Map(lambda each: each.row["label"])
        assert_that(left, equal_to(unmatched), "Unmatched")

    run_pipeline(build)


def test_ids_meet_across_tables_shards_and_types():
    events = [pa.table({"id": range(start, start + 20)}) for start in (0, 20)]
    labels = pa.table({"id": [str(n) for n in range(40)], "label": range(100, 140)})
    check_join(events, [labels[::2], labels[1::2]], [(n, n + 100) for n in range(40)])


def test_an_events_own_label_stands_and_a_second_label_is_set_aside():
    events = pa.table({"id": ["own", "twice", "never"], "label": [7, None, None]})
    labels = pa.table({"id": ["own", "twice", "twice"], "label": [1, 3, 2]})
    check_join([events], [labels], [("own", 7), ("twice", 2), ("never", None)], [1, 3])
