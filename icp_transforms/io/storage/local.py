"""The local disk."""

import glob
import os
import shutil
import uuid
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from stat import S_ISREG
from typing import IO

from icp_transforms.io.storage.base import HIDDEN, UNFINISHED_SUFFIX, Entry


class LocalDisk:
    """A rename is atomic here, for a file and for a folder."""

    def stat(self, path: str) -> Entry | None:
        try:
            status = os.stat(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        if not S_ISREG(status.st_mode):
            return None
        return Entry(path, status.st_size, status.st_mtime)

    def list_files(self, folder: str, hidden: bool) -> list[Entry]:
        """Links to folders are followed last, so a folder is listed once and by its own name."""
        found = []
        top = os.path.realpath(folder)
        waiting = deque([(folder, top)])  # each folder's path, and the same without links
        listed = set()
        while waiting:
            path, real_path = waiting.popleft()
            if real_path in listed:
                continue
            listed.add(real_path)
            for child in _children(path):
                if child.name.startswith(HIDDEN) and not hidden:
                    continue
                if child.is_dir(follow_symlinks=False):
                    waiting.appendleft((child.path, os.path.join(real_path, child.name)))
                elif entry := self.stat(child.path):
                    found.append(entry)
                elif child.is_dir():
                    target = os.path.realpath(child.path)
                    leads_back_up = Path(top).is_relative_to(target)
                    if not leads_back_up:
                        waiting.append((child.path, target))
        return found

    def glob(self, pattern: str, hidden: bool) -> list[Entry]:
        found = []
        for path in glob.glob(pattern, recursive=True):
            if entry := self.stat(path):
                found.append(entry)
            elif hidden or not Path(path).name.startswith(HIDDEN):
                found += self.list_files(path, hidden)
        return found

    def open(self, path: str) -> IO[bytes]:
        return open(path, "rb")

    def read(self, path: str, start: int, limit: int) -> bytes:
        with open(path, "rb") as file:
            if start:
                file.seek(start)
            # Python sets the whole limit aside before it reads.
            return file.read(limit if limit < os.fstat(file.fileno()).st_size else -1)

    @contextmanager
    def create(self, path: str, durable: bool) -> Iterator[IO[bytes]]:
        target = Path(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.parent / f".{uuid.uuid4().hex}{UNFINISHED_SUFFIX}"
        try:
            with draft.open("wb") as file:
                yield file
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    def move(self, source: str, target: str) -> None:
        Path(target).parent.mkdir(parents=True, exist_ok=True)
        os.replace(source, target)

    def replace_folder(self, source: str, target: str, earlier: Sequence[str]) -> None:
        aside = f"{source}.earlier"
        if os.path.exists(target):
            os.rename(target, aside)
        try:
            os.rename(source, target)
        finally:  # Whatever went wrong, the only output must not be lost with the scratch files.
            if not os.path.exists(target) and os.path.exists(aside):
                os.rename(aside, target)

    def delete(self, path: str) -> None:
        if os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        else:
            with suppress(FileNotFoundError, NotADirectoryError):
                os.unlink(path)


def _children(folder: str) -> list[os.DirEntry[str]]:
    """In name order. There are none if the folder has gone, as it may while it is listed."""
    with suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as children:
        return sorted(children, key=lambda child: child.name)
    return []
