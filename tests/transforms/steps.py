"""The three stateful steps of a stream, each behind the step that feeds it, run by hand."""

import numpy as np
import pandas as pd
import pyarrow as pa
from apache_beam.utils.timestamp import Timestamp

from icp_transforms.core.monitor.counting.batch_counter import BatchCounter
from icp_transforms.core.monitor.judge import Judge
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.options.adapt import AdaptArguments
from icp_transforms.transforms.adapt.parcels import PackEvents
from icp_transforms.transforms.adapt.stream import Adapt, JobTiming
from icp_transforms.transforms.common.calibrator_source import resolve_calibrator
from icp_transforms.transforms.join.bucket_rows import EventsToBuckets, LabelsToBuckets
from icp_transforms.transforms.join.columns import JoinColumns
from icp_transforms.transforms.join.copies import JoinOutputs
from icp_transforms.transforms.join.stream import _MatchInBuckets
from icp_transforms.transforms.join.ticks import Ticks
from icp_transforms.transforms.monitor.stream import StreamSettings, _ToBuckets, _WindowsOfBucket
from icp_transforms.values.schedule import Schedule
from tests.transforms.stateful import Worker, bundle

SECOND = 10**6
ONE_HOUR = 3600 * SECOND
HORIZON = 600 * SECOND


class Join(Worker):
    def __init__(self, monkeypatch, window=None, buckets=2):
        self._spread = Ticks(HORIZON, window and Schedule.every(window)), buckets
        outputs = JoinOutputs(JoinColumns(("id",), "label", "timestamp"), (), None)
        super().__init__(_MatchInBuckets(self._spread[0], outputs), monkeypatch)

    def take(self, step, table, seconds, keep=None):
        times = pa.array(np.full(len(table), seconds * SECOND), pa.timestamp("us", "UTC"))
        dofn = step(JoinColumns(("id",), "label", "timestamp"), keep, *self._spread)
        self.send(bundle(dofn, [table.append_column("timestamp", times)], Timestamp(0)), None)

    def events(self, seconds, ids):
        self.take(EventsToBuckets, pa.table({"id": ids}), seconds)

    def labels(self, seconds, ids, label=1.0):
        self.take(LabelsToBuckets, pa.table({"id": ids, "label": [label] * len(ids)}), seconds)

    def copies(self):
        rows = [row for copy in self.outputs.pop(None, []) for row in copy.value.to_pylist()]
        return sorted((row["id"], row["timestamp"].timestamp(), row["label"]) for row in rows)


class Windows(Worker):
    def __init__(self, monkeypatch, calibrator, hours_late=1, idle=None, saved=None, **options):
        settings = MonitorSettings(**{"window": "1h"} | options)
        self.judge, self._counter = Judge(settings), BatchCounter(settings)
        self._calibrator, self._to_buckets = calibrator, _ToBuckets(8, idle)
        self._to_buckets.setup()
        stream = StreamSettings(hours_late * ONE_HOUR, idle, saved=saved or {})
        self.arguments = settings, stream, self.judge
        super().__init__(_WindowsOfBucket(*self.arguments), monkeypatch)

    def parcels(self, table):
        counts = self._counter.count(table, lambda _: self._calibrator).counts
        return bundle(self._to_buckets, [counts], Timestamp(0))

    def take(self, table):
        self.send(self.parcels(table), self.judge)

    def reports(self):
        return [report for due in self.outputs.pop(None, []) for report in self.judge.reports(*due)]

    def revisions(self):
        return [(report["revision"], report["labelled"]) for report in self.reports()]


class Adapting(Worker):
    def __init__(self, monkeypatch, calibrator, max_delay=0, **options):
        arguments = AdaptArguments(**options)
        self._pack = PackEvents(arguments, resolve_calibrator(calibrator)[0], joins=False)
        super().__init__(Adapt(arguments, JobTiming(max_delay=max_delay)), monkeypatch)

    def take(self, frame):
        table = pa.Table.from_pandas(frame, preserve_index=False)
        self.send(bundle(self._pack, [table], None, Timestamp(0)))

    def served(self):
        """The rows that have come out since the last call, by id."""
        frames = [each.value.to_pandas() for each in self.outputs.pop(None, [])]
        return pd.concat(frames).sort_values("id") if frames else pd.DataFrame()
