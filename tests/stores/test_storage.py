import numpy as np
import pytest

from icp_transforms import IcpError
from icp_transforms.io import storage
from icp_transforms.io.storage.remote import ObjectStore
from tests.adaptive import streams
from tests.adaptive.runs import Scorer
from tests.io.storage_rules import StorageRules
from tests.stores.emulators import CUT_SHORT

pytestmark = pytest.mark.system

DATA = np.random.default_rng(0).bytes(20 << 20)


class TestObjectStores(StorageRules):
    @pytest.fixture
    def root(self, bucket):
        return bucket


def test_a_small_file_costs_one_request_each_way(store, bucket):
    storage.write_atomically(f"{bucket}/file", b"0123456789")
    assert storage.read_bytes(f"{bucket}/file", 3, start=2) == b"234"
    assert store.count(pattern="file") == 2
    assert store.size("get") == 3


def test_a_large_file_is_fetched_once_in_few_requests_and_its_head_cheaply(store, bucket):
    storage.write_atomically(f"{bucket}/draft", DATA)
    storage.move(f"{bucket}/draft", f"{bucket}/file")
    with storage.open_raw(f"{bucket}/file") as file:
        start = file.read(4)
        assert store.size("get") == 64 << 10
        assert start + b"".join(iter(lambda: file.read(10_000), b"")) == DATA
    assert store.size("get") == len(DATA)
    assert store.count("get") <= 10


@pytest.mark.parametrize(
    ("kind", "status"),
    [("put", 503), ("copy", 503), ("list", 500), ("head", 503), ("get", 503), ("get", CUT_SHORT)],
)
def test_a_passing_failure_is_retried(store, bucket, kind, status):
    fault = store.fail(kind, status=status, times=1)
    storage.write_atomically(f"{bucket}/draft", DATA[:100_000])
    storage.move(f"{bucket}/draft", f"{bucket}/in/file")
    (entry,) = storage.match(f"{bucket}/in")
    with storage.open_raw(entry.path) as file:
        assert file.read() == DATA[:100_000]
    assert fault.hits == 1


@pytest.mark.parametrize(("status", "error"), [(403, PermissionError), (503, OSError)])
def test_a_lasting_failure_is_never_taken_for_an_absent_file(store, bucket, status, error):
    store.fail("list|head|get", status=status)
    for action in (storage.list_files, storage.stat, storage.read_bytes):
        with pytest.raises(error, match=rf"HTTP {status}\): '{bucket}/in"):
            action(f"{bucket}/in")


def test_an_absent_bucket_is_named(store):
    with pytest.raises(FileNotFoundError, match="no-such-bucket"):
        storage.match(f"{store.scheme}://no-such-bucket/in")
    with pytest.raises(IcpError, match=r"Cannot write .*no-such-bucket/file: .*HTTP 404"):
        storage.write_atomically(f"{store.scheme}://no-such-bucket/file", b"x")


def test_a_file_that_is_rewritten_at_once_with_the_same_size_has_a_new_entry(bucket):
    storage.write_atomically(f"{bucket}/file", b"one")
    before = storage.list_files(bucket)
    assert storage.list_files(bucket) == before == [storage.stat(f"{bucket}/file")]
    storage.write_atomically(f"{bucket}/file", b"two")
    assert storage.list_files(bucket) != before


@pytest.mark.parametrize("store", ["s3"], indirect=True)  # The other emulator ignores conditions.
def test_a_file_that_is_replaced_while_it_is_read_is_not_mixed(bucket):
    storage.write_atomically(f"{bucket}/file", DATA[:200_000])
    with storage.open_raw(f"{bucket}/file") as file:
        file.read(10)
        storage.write_atomically(f"{bucket}/file", DATA[-200_000:])
        with pytest.raises(OSError, match="replaced while it was being read"):
            file.read()


@pytest.mark.parametrize("store", ["s3"], indirect=True)
@pytest.mark.parametrize("exists", [False, True])
def test_the_store_itself_refuses_a_write_that_lost_the_race(bucket, exists, monkeypatch):
    if exists:
        storage.write_atomically(f"{bucket}/state", b"earlier")
    entry = storage.stat(f"{bucket}/state")
    stat = ObjectStore.stat

    def overtaken(self, path):
        monkeypatch.setattr(ObjectStore, "stat", stat)
        storage.write_atomically(path, b"theirs")
        return entry

    monkeypatch.setattr(ObjectStore, "stat", overtaken)
    assert not storage.write_over(f"{bucket}/state", b"ours", entry)
    assert storage.read_bytes(f"{bucket}/state") == b"theirs"


@pytest.mark.parametrize("store", ["gs"], indirect=True)
def test_cloud_storage_is_sent_the_condition_and_its_refusal_is_understood(store, bucket):
    assert storage.write_over(f"{bucket}/state", b"first", None)
    assert store.count("put", r"ifGenerationMatch=0\b") == 1
    entry = storage.stat(f"{bucket}/state")
    store.fail("put", f"ifGenerationMatch={entry.version}", status=412)
    assert not storage.write_over(f"{bucket}/state", b"second", entry)
    assert storage.write_over(f"{bucket}/state", b"first", entry)  # as when an answer was lost


def test_nights_carry_their_state_on_in_the_store(bucket, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    score, frame = Scorer(streams.fit(), capsys), streams.events(days=2, a_day=20)
    for rows, learnt in [(frame[:25], 25), (frame[10:], 15), (frame, 0)]:
        labels = rows[["id", "label"]]
        score(rows.drop(columns="label"), "--state", f"{bucket}/state.icp", labels=labels)
        assert score.learnt == learnt
    assert [entry.path for entry in storage.list_files(bucket, hidden=True)] == [
        f"{bucket}/state.icp"
    ]
