import pytest

from tests.engines.servers import Flink, Kafka, Prism


@pytest.fixture(scope="module", params=[Flink, Prism])
def engine(request, tmp_path_factory):
    with request.param(tmp_path_factory.mktemp("engine")) as server:
        yield server


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    with Kafka(tmp_path_factory.mktemp("kafka")) as broker:
        yield broker
