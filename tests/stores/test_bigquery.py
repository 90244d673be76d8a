"""BigQuery cannot run here. This goes as far as the Dataflow graph, with Beam's own connectors."""

import pytest
from apache_beam.runners.dataflow.dataflow_runner import DataflowRunner

from pipelines import bigquery_intervals

pytestmark = pytest.mark.system


def test_the_program_translates_for_dataflow(proxies, monkeypatch):
    graphs, run_pipeline = [], DataflowRunner.run_pipeline

    def translate(runner, *arguments, **options):
        result = run_pipeline(runner, *arguments, **options)
        graphs.append(runner.proto_pipeline)
        return result

    monkeypatch.setattr(DataflowRunner, "run_pipeline", translate)
    flags = "--runner=DataflowRunner --project=shop-1 --region=us-central1 --dry_run=True --no_auth"
    flags += " --temp_location=gs://shop/temp --sdk_container_image=icp-transforms"
    bigquery_intervals.main(
        ["shop-1.ml.labelled", "shop-1.ml.events", "shop-1.icp", *flags.split()]
    )
    steps = [step.unique_name for step in graphs[0].components.transforms.values()]
    for table in bigquery_intervals.TABLES:
        assert f"Write {table}/BigQueryBatchFileLoads" in steps
    assert any(step.startswith("ReadEvents/Read") for step in steps)
