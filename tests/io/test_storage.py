import io
import subprocess
import sys
import uuid

import pytest
from apache_beam.io.filesystem import FileMetadata, FileSystem
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

from icp_transforms import IcpError
from icp_transforms.io import storage
from icp_transforms.io.storage.beam_systems import options_in_force
from tests.io.storage_rules import StorageRules

OBJECTS = {}


class InMemory(FileSystem):
    """A Beam file system for memory://, with as much as the storage layer asks of one."""

    @classmethod
    def scheme(cls):
        return "memory"

    def has_dirs(self):
        return False

    def _list(self, dir_or_prefix):
        found = [path for path in list(OBJECTS) if path.startswith(dir_or_prefix)]
        return [self.metadata(path) for path in found]

    def metadata(self, path):
        return FileMetadata(path, len(OBJECTS[path]), 0.0)

    def create(self, path, *_, **__):
        class Upload(io.BytesIO):
            def __exit__(self, *_):
                OBJECTS[path] = self.getvalue()

        return Upload()

    def open(self, path, *_, **__):
        return io.BytesIO(OBJECTS[path])

    def rename(self, sources, targets):
        OBJECTS.update(zip(targets, map(OBJECTS.pop, sources), strict=True))

    def exists(self, path):
        return path in OBJECTS

    def delete(self, paths):
        for path in paths:
            del OBJECTS[path]

    join = split = mkdirs = copy = size = last_updated = checksum = None


class TestLocalDisk(StorageRules):
    @pytest.fixture
    def root(self, tmp_path):
        return str(tmp_path)


class TestAnyBeamFileSystem(StorageRules):
    @pytest.fixture
    def root(self):
        return f"memory://{uuid.uuid4().hex}"


def test_beam_still_keeps_its_options_where_they_are_looked_for():
    earlier, options = options_in_force(), PipelineOptions([])
    FileSystems.set_options(options)
    assert options_in_force() is options
    FileSystems.set_options(earlier)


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
