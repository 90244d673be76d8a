"""The scratch files that the launcher of `icp score --adapt` shares with its workers."""

import json
import uuid

import pyarrow as pa

from icp_transforms.core.adaptive.adapter import Adapter
from icp_transforms.core.adaptive.nightly import Span, Start
from icp_transforms.core.adaptive.state import Snapshot
from icp_transforms.core.labels.seen import Seen
from icp_transforms.io import storage
from icp_transforms.io.scratch import Scratch
from icp_transforms.memory.state_files import load_shard, save_shard
from icp_transforms.transforms.adapt.periods_on_disk import SpillFiles
from icp_transforms.values.table_bytes import table_from_bytes, table_to_bytes


class TableFiles:
    """Tables that any number of workers add to. A retried step may add one twice."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch

    def add(self, table: pa.Table | None) -> None:
        if table is not None and len(table):
            self._scratch.write(uuid.uuid4().hex, table_to_bytes(table))

    def read(self) -> list[pa.Table]:
        paths = self._scratch.finished_files()
        return [table_from_bytes(storage.read_bytes(path)) for path in paths]


class SnapshotFiles:
    """A `Snapshot` as scratch files, so that each worker reads and writes only its own shard.

    Attributes:
        unlabelled: The events that wait for a label.
        labelled: The ids and times of those that have had one.
    """

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self.unlabelled = TableFiles(scratch.subfolder("unlabelled"))
        self.labelled = TableFiles(scratch.subfolder("labelled"))

    def write(self, snapshot: Snapshot) -> None:
        for shard, adapter in snapshot.adapters.items():
            self.write_adapter(shard, adapter)
        self.unlabelled.add(snapshot.unlabelled)
        if snapshot.ledger:
            for shard, learnt in snapshot.ledger.learnt.items():
                self.write_learnt(shard, learnt)
            self.labelled.add(snapshot.ledger.labelled)
            self._scratch.write("unknown_through", b"%d" % snapshot.ledger.unknown_through)

    def write_adapter(self, shard: int, adapter: Adapter) -> None:
        save_shard(self._scratch.path(str(shard)), adapter)

    def read_adapter(self, shard: int) -> Adapter | None:
        if not self._scratch.has(str(shard)):
            return None
        return load_shard(self._scratch.path(str(shard)))

    def write_learnt(self, shard: int, learnt: Seen) -> None:
        self._scratch.write(f"{shard}.learnt", learnt.to_bytes())

    def read_learnt(self, shard: int) -> Seen:
        if not self._scratch.has(f"{shard}.learnt"):
            return Seen()
        return Seen.from_bytes(self._scratch.read(f"{shard}.learnt"))

    def read_unknown_through(self) -> int:
        """As in `Ledger`, for a run that has a state."""
        return int(self._scratch.read("unknown_through"))


class RunFiles:
    """What the launcher of one run and its workers leave for each other.

    Attributes:
        calibrator_path: The launcher saves the calibrator there.
        after_last_run: The state that the launcher found.
        before_leap: What that had been before its `Leap`, if it has one.
        after_this_run: The workers leave there the shards that had rows, and the events.
        spills: The rows, on their way between workers.
    """

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self.calibrator_path = scratch.path("calibrator.icp")
        self.after_last_run = SnapshotFiles(scratch.subfolder("after-last-run"))
        self.before_leap = SnapshotFiles(scratch.subfolder("before-leap"))
        self.after_this_run = SnapshotFiles(scratch.subfolder("after-this-run"))
        self.spills = SpillFiles(scratch.subfolder("spills"))

    def snapshot_at(self, start: Start) -> SnapshotFiles:
        return self.before_leap if start.undoes_leap else self.after_last_run

    def write_start(self, start: Start) -> None:
        self._scratch.write("start.json", json.dumps(start._asdict()).encode())

    def read_start(self) -> Start:
        fields = json.loads(self._scratch.read("start.json"))
        fields["events"] = Span(*fields["events"])
        fields["strays"] = Span(*fields["strays"])
        return Start(**fields)
