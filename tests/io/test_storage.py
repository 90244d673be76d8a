import subprocess
import sys

import pytest

from icp_transforms import IcpError
from icp_transforms.io import storage
from tests.io import memory_store
from tests.io.storage_rules import StorageRules


class TestLocalDisk(StorageRules):
    @pytest.fixture
    def root(self, tmp_path):
        return str(tmp_path)


class TestAnyBeamFileSystem(StorageRules):
    @pytest.fixture
    def root(self):
        return memory_store.new_bucket()


def test_an_unknown_scheme_is_refused_and_makes_no_local_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(IcpError, match="Cannot write s4://bucket/file"):
        storage.write_atomically("s4://bucket/file", b"x")
    assert not list(tmp_path.iterdir())


def test_local_files_need_neither_beam_nor_a_cloud_client(tmp_path):
    program = (
        "import sys; from icp_transforms.io import storage; storage.match(sys.argv[1]);"
        "print({'apache_beam', 'boto3', 'google.auth'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program, tmp_path]).strip() == b"set()"


def test_a_linked_folder_is_listed_and_no_folder_twice(tmp_path):
    for name in ("lake/day=1/a.csv", "elsewhere/a.csv", "beside.csv"):
        storage.write_atomically(tmp_path / name, b"")
    links = {"day=2": "../elsewhere", "current": "day=1", "newest": "day=2", "up": "..", "x": "y"}
    for name, target in links.items():
        (tmp_path / "lake" / name).symlink_to(target)
    (tmp_path / "elsewhere/again").symlink_to(".")
    paths = [entry.path for entry in storage.match(tmp_path / "lake")]
    assert paths == [f"{tmp_path}/lake/day={day}/a.csv" for day in (1, 2)]
