"""Dataflow cannot run here. These tests go as far as the job's graph, with the network shut."""

import json
import socket
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow.parquet as pq
import pytest
import yaml
from apache_beam.runners.dataflow.dataflow_runner import DataflowRunner

from icp_transforms.cli.main import main
from icp_transforms.io import storage
from pipelines import flex_template, streaming_inference
from tests.monitoring.events import draw, events, fit
from tests.streaming.fake_kafka import FakeKafka

CONFIGS = Path(__file__).parents[2] / "configs"
FLAGS = [
    *["--runner=DataflowRunner", "--project=my-project", "--region=us-central1", "--dry_run=True"],
    *["--temp_location=gs://my-bucket/temp", "--no_auth", "--sdk_container_image=icp-transforms"],
]


class Translated(BaseException):
    """Stops a batch job before it looks for output that no worker wrote."""


@pytest.fixture
def translate(monkeypatch, tmp_path):
    """A function that runs a launcher and gives the kinds of step in its Dataflow graph."""
    attempts, run_pipeline = [], DataflowRunner.run_pipeline

    def refuse(*address, **_):
        attempts.append(address)
        raise OSError("the network is shut")

    def translate_and_stop(runner, *arguments, **options):
        run_pipeline(runner, *arguments, **options)
        raise Translated(runner.proto_pipeline)

    def run(launch, arguments):
        with pytest.raises(Translated) as caught:
            launch(arguments)
        assert attempts == []
        return {step.spec.urn for step in caught.value.args[0].components.transforms.values()}

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(DataflowRunner, "run_pipeline", translate_and_stop)
    # Beam asks Cloud Storage about the temporary bucket's settings, only to warn about them.
    monkeypatch.setattr(
        "apache_beam.options.pipeline_options.GoogleCloudOptions._warn_if_soft_delete_policy_enabled",
        lambda *_: None,
    )
    monkeypatch.chdir(tmp_path)
    fit(np.random.default_rng(0), 500).save("model.icp")
    pq.write_table(events(*draw(np.random.default_rng(1), 500)), "events.parquet")
    return run


@pytest.mark.parametrize(
    "command",
    [
        "fit --output new.icp",
        "score --calibrator model.icp --output scored/",
        "monitor --calibrator model.icp --output reports.jsonl --window 1h",
    ],
)
def test_a_batch_job_translates(translate, command):
    steps = translate(main, [*command.split(), "--input", "events.parquet", "--", *FLAGS])
    assert "beam:transform:group_by_key:v1" in steps


def test_the_template_translates_the_example_with_its_parameters(translate, monkeypatch):
    files = {"gs://my-bucket/model.icp": "model.icp", "gs://b/job.yaml": CONFIGS / "dataflow.yaml"}
    disk = storage._store("")
    store = SimpleNamespace(read=lambda path, *span: disk.read(files[path], *span))
    monkeypatch.setattr(storage, "_remote", lambda *_: store)
    values = {"config": "gs://b/job.yaml", "sdk_container_image": "icp-transforms"}
    parameters = json.loads((CONFIGS / "flex_template.json").read_text())["parameters"]
    given = [f"--{each['name']}={values[each['name']]}" for each in parameters]
    steps = translate(flex_template.main, [*given, *FLAGS, "--template_location=gs://b/job"])
    assert {"beam:transform:pubsub_read:v1", "beam:transform:pubsub_write:v1"} <= steps


def test_the_kafka_job_translates(translate, monkeypatch):
    FakeKafka(monkeypatch, events=2, intervals=2)
    config = yaml.safe_load((CONFIGS / "streaming.yaml").read_text())
    config["stream"]["calibrator"] = "model.icp"
    Path("job.yaml").write_text(yaml.safe_dump(config))
    assert "beam:transform:impulse:v1" in translate(main, ["run", "job.yaml", "--", *FLAGS])


def test_the_streaming_inference_program_translates(translate):
    steps = translate(
        streaming_inference.main, ["m.pkl", "model.icp", "projects/my-project", *FLAGS]
    )
    assert "beam:transform:pubsub_read:v1" in steps
