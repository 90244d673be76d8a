import os
import subprocess
import sys

import pytest

from icp_transforms import IcpError
from icp_transforms.memory.state_files import claim_state

HOLDER = """
import sys
from icp_transforms.io.locks import try_lock
with try_lock(sys.argv[1]) as is_ours:
    print(is_ours, flush=True)
    sys.stdin.read()
"""


def test_a_run_is_refused_while_another_lives_and_not_once_that_is_killed(tmp_path):
    path = str(tmp_path / "state")
    command = [sys.executable, "-c", HOLDER, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"True\n"
        with pytest.raises(IcpError, match="Another run is using"), claim_state(path):
            pass
        holder.kill()
    with claim_state(path) as state:
        assert state.read() is None
        state.replace(b"first")
    assert os.listdir(tmp_path) == ["state"]


def test_a_link_is_the_same_state_as_its_target(tmp_path):
    (tmp_path / "state").write_bytes(b"first")
    (tmp_path / "link").symlink_to("state")
    with claim_state(str(tmp_path / "link")) as state:
        with pytest.raises(IcpError, match="Another run"), claim_state(str(tmp_path / "state")):
            pass
        state.read()
        state.replace(b"second")
    assert (tmp_path / "state").read_bytes() == b"second"
