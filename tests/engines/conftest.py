import pytest

from tests.engines.jobs import CALIBRATOR
from tests.engines.servers import QUICK_START, Cluster, Kafka, Prism


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("flink")) as server:
        yield server


@pytest.fixture
def flink(cluster):
    yield cluster
    cluster.cancel_jobs()


@pytest.fixture(params=["flink", "prism"])
def engine(request, tmp_path_factory):
    if request.param == "flink":
        yield request.getfixturevalue("flink")
    else:
        with Prism(tmp_path_factory.mktemp("prism")) as server:
            yield server


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    with Kafka(tmp_path_factory.mktemp("kafka"), **QUICK_START) as broker:
        yield broker


@pytest.fixture
def stream(tmp_path):
    """A config's `stream` section that writes to folders, and lacks only its input."""
    CALIBRATOR.save(tmp_path / "model.icp")
    folders = {name: str(tmp_path / name) for name in ("output", "reports", "dead_letters")}
    return folders | {"calibrator": str(tmp_path / "model.icp"), "window": "1h"}
