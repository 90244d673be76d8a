import logging
import uuid

import pytest

from icp_transforms.io.storage import gcs
from tests.stores import emulators
from tests.stores.isolate import is_isolated

_EMULATORS = {
    "s3": (emulators.start_s3, "AWS_ENDPOINT_URL"),
    "gs": (emulators.start_gs, "STORAGE_EMULATOR_HOST"),
}


@pytest.fixture(scope="session", autouse=True)
def isolated():
    if not is_isolated():
        pytest.fail(
            "Cloud clients start only on loopback, with dummy credentials: "
            "python -m tests.stores.isolate -m pytest -m system tests/stores",
            pytrace=False,
        )


@pytest.fixture(scope="session")
def proxies(isolated):
    """Both stores, which every client in this process and its children is pointed at."""
    logging.getLogger("werkzeug").setLevel("ERROR")
    found, stops = {}, []
    with pytest.MonkeyPatch.context() as patch:
        for scheme, (start, variable) in _EMULATORS.items():
            stops.append(start(port := emulators.free_port()))
            found[scheme] = emulators.Proxy(scheme, port)
            patch.setenv(variable, found[scheme].url)
        # A lasting fault is given up on sooner than it would be in earnest.
        patch.setenv("AWS_MAX_ATTEMPTS", "3")
        patch.setattr(gcs, "RETRY_SECONDS", 1.5)
        # Beam's own Google clients would look for credentials whatever they are pointed at.
        patch.setattr("apache_beam.internal.gcp.auth.get_service_credentials", lambda _: None)
        yield found
    for stop in (*stops, *(proxy.shutdown for proxy in found.values())):
        stop()


@pytest.fixture(params=_EMULATORS)
def store(request, proxies):
    proxies[request.param].reset()
    return proxies[request.param]


@pytest.fixture
def bucket(store):
    """The address of a new, empty bucket."""
    return emulators.make_bucket(store, f"icp-{uuid.uuid4().hex[:12]}")
