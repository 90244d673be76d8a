"""Runs Python with the given arguments where a cloud client can reach nothing but an emulator.

    python -m tests.stores.isolate -m pytest -m system tests/stores

The process gets a network namespace that has only loopback, dummy credentials in place of any real
ones, and no look-ups of credentials or of a machine's metadata.
"""

import os
import socket
import subprocess
import sys

from tests.engines.isolate import NAMESPACES

SETTINGS = {
    "ICP_TEST_ISOLATED": "1",
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_CONFIG_FILE": os.devnull,
    "BOTO_CONFIG": os.devnull,
    "CLOUDSDK_CONFIG": os.devnull,
    "NO_GCE_CHECK": "true",
}
_CLOUD_PREFIXES = ("AWS_", "GOOGLE_", "GCE_", "GCLOUD_", "CLOUDSDK_", "STORAGE_EMULATOR")


def is_isolated():
    only_loopback = [name for _, name in socket.if_nameindex()] == ["lo"]
    return only_loopback and SETTINGS.items() <= os.environ.items()


if __name__ == "__main__":
    if subprocess.run(["unshare", *NAMESPACES, "ip", "link", "set", "lo", "up"]).returncode:
        sys.exit("The emulators need Linux user namespaces, unshare and ip to stay on loopback.")
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_CLOUD_PREFIXES) and not name.lower().endswith("_proxy")
    }
    shell = ["sh", "-c", 'ip link set lo up && "$@"; exit $?', "sh", sys.executable, *sys.argv[1:]]
    os.execvpe("unshare", ["unshare", *NAMESPACES, *shell], kept | SETTINGS)
