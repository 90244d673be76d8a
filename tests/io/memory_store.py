"""A store in this process's memory, for tests of the remote rules that need no cloud client."""

import io
import uuid

from apache_beam.io.filesystem import FileMetadata, FileSystem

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


def new_bucket():
    return f"memory://{uuid.uuid4().hex}"
