"""What holds on every kind of storage. A subclass gives the fixture `root`, an empty folder."""

import os

import pytest

from icp_transforms import IcpError
from icp_transforms.io import storage
from icp_transforms.memory.state_files import StateFile

TREE = [
    "in/.draft.csv",
    "in/_logs/0.json",
    "in/_rejected.jsonl",
    "in/a.csv",
    "in/b [1].csv",
    "in/day=1/c.csv",
    "in/day=1/hour=2/d é.parquet",
    "input.csv",
]
VISIBLE = TREE[3:7]
MATCHES = {
    "in": VISIBLE,
    "in/": VISIBLE,
    "in/a.csv": ["in/a.csv"],
    "in/b [1].csv": ["in/b [1].csv"],
    "in/*.csv": ["in/a.csv", "in/b [1].csv"],
    "in/?.csv": ["in/a.csv"],
    "in/[!a]*.csv": ["in/b [1].csv"],
    "in/**/*.csv": VISIBLE[:3],
    "in/*/*.csv": ["in/day=1/c.csv"],
    "in/day=*": VISIBLE[2:],
    "in/*/": VISIBLE[2:],
    "in/*": TREE[2:7],
    "in/**": TREE[1:7],
    "i*.csv": ["input.csv"],
    "i": [],
    "in/a.csv/": [],
    "absent/*": [],
}


class StorageRules:
    @pytest.fixture
    def names(self, root):
        return lambda entries: [entry.path.removeprefix(f"{root}/") for entry in entries]

    def test_paths_folders_and_globs_match_alike(self, root, names):
        for name in TREE:
            storage.write_atomically(f"{root}/{name}", b"x")
        assert {each: names(storage.match(f"{root}/{each}")) for each in MATCHES} == MATCHES
        assert names(storage.match(f"{root}/in", hidden=True)) == TREE[:7]

    @pytest.mark.parametrize("data", [b"", b"0123456789"])
    def test_any_range_can_be_read(self, root, data):
        storage.write_atomically(path := f"{root}/file", data)
        assert storage.stat(path).size == len(data)
        assert storage.read_bytes(path) == storage.read_bytes(path, 1 << 30) == data
        for start, limit in [(0, 0), (0, 1), (3, 4), (8, 5), (10, 1), (20, 1)]:
            assert storage.read_bytes(path, limit, start) == data[start : start + limit]
        assert storage.read_bytes(path, start=4) == data[4:]

    def test_an_open_file_seeks_and_gives_lines(self, root):
        data = b"".join(b"line %d\n" % number for number in range(40_000))
        storage.write_atomically(f"{root}/file", data)
        with storage.open_raw(f"{root}/file") as file:
            assert list(file) == data.splitlines(keepends=True)
            assert (file.seek(-6, os.SEEK_END), file.read()) == (len(data) - 6, b"39999\n")
            assert (file.seek(5), file.read(300_000), file.tell()) == (5, data[5:300_005], 300_005)

    def test_an_absent_file_is_told_from_a_failure(self, root):
        storage.write_atomically(f"{root}/folder/file", b"x")
        assert storage.stat(f"{root}/absent") is storage.stat(f"{root}/folder") is None
        with pytest.raises(FileNotFoundError):
            storage.open_raw(f"{root}/absent")
        storage.delete(f"{root}/absent")

    def test_a_write_that_fails_leaves_the_earlier_file_and_nothing_else(self, root, names):
        def write_half():
            with storage.create(f"{root}/file") as file:
                file.write(b"half")
                raise OSError(28, "No space left on device")

        storage.write_atomically(f"{root}/file", b"earlier")
        with pytest.raises(IcpError, match=r"Cannot write .*/file: No space left on device\.$"):
            write_half()
        assert storage.read_bytes(f"{root}/file") == b"earlier"
        assert names(storage.list_files(root, hidden=True)) == ["file"]

    def test_moving_replaces_and_deleting_spares_a_longer_name(self, root, names):
        for name in ("a", "b", "out/x/y", "output"):
            storage.write_atomically(f"{root}/{name}", name.encode())
        storage.move(f"{root}/a", f"{root}/b")
        storage.delete(f"{root}/out")
        assert names(storage.list_files(root, hidden=True)) == ["b", "output"]
        assert storage.read_bytes(f"{root}/b") == b"a"

    @pytest.mark.parametrize("earlier", [None, b"earlier"])
    def test_of_two_runs_that_read_one_state_the_second_to_write_is_refused(self, root, earlier):
        if earlier:
            storage.write_atomically(f"{root}/state", earlier)
        first, second = StateFile(f"{root}/state"), StateFile(f"{root}/state")
        assert first.read() == second.read() == earlier
        first.replace(b"the first run's")
        with pytest.raises(IcpError, match="Another run has changed"):
            second.replace(b"the second run's")
        assert second.read() == b"the first run's"
        second.replace(b"of both")
        assert storage.read_bytes(f"{root}/state") == b"of both"
