"""One run's part: it counts what is new in its rows, and brings the state up to date."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from icp_transforms.core.monitor.counting.batch_counter import BatchCounter
from icp_transforms.core.monitor.counting.batches import LABEL_ONLY
from icp_transforms.core.monitor.counts.counts import RunningSum
from icp_transforms.core.monitor.judge import Judge
from icp_transforms.core.monitor.nightly.early_labels import labels_to_hold
from icp_transforms.core.monitor.nightly.ledger import News
from icp_transforms.core.monitor.nightly.rows import (
    CALIBRATOR,
    HAS_ID,
    IDENTITY,
    MADE_AT,
    RowNames,
    compacted,
)
from icp_transforms.core.monitor.nightly.state import MonitorState
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.core.monitor.timeline import LONG_AGO
from icp_transforms.core.score.calibrator import FittedCalibrator


class _KnownLabels(NamedTuple):
    """Those that earlier runs joined."""

    keys: np.ndarray  # `RowNames.twin_keys`, sorted
    labels: np.ndarray


class NightlyRun:
    """Call `count` once, take the reports of `state.windows`, and then call `finish`.

    Args:
        state: The last run's, which is changed in place.
        settings: The monitor's.
        names: Of the rows' columns.
        calibrators: By id, all that a row may be judged against.
        judge: It holds the baseline, if there is one.
        joins_labels: Whether labels come in files of their own.

    Attributes:
        new_events: How many this run has counted.
        new_labels: Likewise.
        touched_windows: The starts of those that this run has rows for, new or not.
    """

    def __init__(
        self,
        state: MonitorState,
        settings: MonitorSettings,
        names: RowNames,
        calibrators: Mapping[str, FittedCalibrator],
        judge: Judge,
        *,
        joins_labels: bool,
    ) -> None:
        self._state = state
        self._schedule = settings.schedule
        self._counter = BatchCounter(settings)
        self._names = names
        self._calibrators = calibrators
        self._judge = judge
        self._joins_labels = joins_labels
        self.new_events = 0
        self.new_labels = 0
        self.touched_windows: set[int] = set()

    def count(self, tables: Iterable[pa.Table], own_slices: Iterable[int]) -> None:
        """Takes checked rows, with any labels joined, and the starts of the input's own slices."""
        counts = RunningSum()
        medians = []
        weights = []
        known = self._known_labels()
        for checked in tables:
            table = self._with_labels_of_twins(checked, known)
            news = self._state.ledger.admit(self._names.sightings(table, self._schedule))
            self._count_news(table, news, counts)
            self._keep_for_later(table, news)
            if news.is_new_event.any():
                medians.append(np.median(table[MADE_AT].to_numpy()[news.is_new_event]))
                weights.append(news.is_new_event.sum())

        run_time = None
        if medians:
            run_time = int(np.quantile(medians, 0.5, weights=weights, method="inverted_cdf"))
        self._state.windows.add(counts.total(), run_time)
        for start in {*own_slices, *counts.total().starts.tolist()}:
            self.touched_windows.update(self._schedule.windows_over(start))

    def finish(self, early_labels: list[dict[str, Any]], horizon: int) -> None:
        """Closes what lies behind the horizon. `early_labels` found no event in this run's join."""
        state = self._state
        waiting = state.waiting
        state.windows.close(self._judge, horizon)
        closed_until = state.windows.progress.closed_until
        if closed_until > LONG_AGO:
            self._forget_before(closed_until)
        waiting.events = compacted(map(self._still_unlabelled, waiting.events))
        waiting.labelled = compacted(waiting.labelled)
        if self._joins_labels:
            waiting.labels = labels_to_hold(early_labels, state, self._names, horizon)
        ids = waiting.calibrator_ids()
        state.calibrators = {id: self._calibrators[id].to_bytes() for id in ids}

    def _known_labels(self) -> _KnownLabels:
        tables = self._state.waiting.labelled
        keys = [np.zeros(0, np.uint64), *map(self._names.twin_keys, tables)]
        labels = [np.zeros(0), *(table[self._names.label].to_numpy() for table in tables)]
        distinct, firsts = np.unique(np.concatenate(keys), return_index=True)
        return _KnownLabels(distinct, np.concatenate(labels)[firsts])

    def _with_labels_of_twins(self, table: pa.Table, known: _KnownLabels) -> pa.Table:
        """A forecast may come after another horizon's has had their actual."""
        labels = table[self._names.label].to_numpy()
        is_waiting = np.isnan(labels) & table[HAS_ID].to_numpy()
        if not (len(known.keys) and is_waiting.any()):
            return table
        keys = self._names.twin_keys(table)
        places = known.keys.searchsorted(keys).clip(max=len(known.keys) - 1)
        labels = np.where(is_waiting & (known.keys[places] == keys), known.labels[places], labels)
        return _with_column(table, self._names.label, pa.array(labels, from_pandas=True))

    def _count_news(self, table: pa.Table, news: News, counts: RunningSum) -> None:
        self.new_events += int(news.is_new_event.sum())
        self.new_labels += int(news.is_new_label.sum())
        labels = pc.if_else(news.is_new_label, table[self._names.label], None)
        table = _with_column(table, self._names.label, labels)
        table = _with_column(table, LABEL_ONLY, pa.array(~news.is_new_event))
        table = table.filter(news.is_new_event | news.is_new_label)
        for id in pc.unique(table[CALIBRATOR]).to_pylist():
            own = table.filter(pc.equal(table[CALIBRATOR], id))
            find = partial(_always, self._calibrators[id])
            for counted in self._counter.count_all(own, find, self._judge.watch):
                counts.add(counted.counts)

    def _keep_for_later(self, table: pa.Table, news: News) -> None:
        waiting = self._state.waiting
        has_id = table[HAS_ID].to_numpy()
        waiting.events.append(table.filter(has_id & news.is_new_event & ~news.is_new_label))
        if self._joins_labels and has_id.any():
            names = self._names
            kept = table.select([*names.id_parts, names.timestamp, names.label])
            waiting.labelled.append(kept.filter(has_id & news.is_new_label))

    def _forget_before(self, closed_until: int) -> None:
        def still_open(table: pa.Table) -> pa.Table:
            return table.filter(self._names.times(table) >= closed_until)

        waiting = self._state.waiting
        waiting.events = [still_open(table) for table in waiting.events]
        waiting.labelled = [still_open(table) for table in waiting.labelled]
        self._state.ledger.forget_before(self._schedule.slice_number(closed_until))

    def _still_unlabelled(self, events: pa.Table) -> pa.Table:
        slices = self._schedule.slice_number(self._names.times(events))
        return events.filter(~self._state.ledger.labelled.has(slices, events[IDENTITY].to_numpy()))


def _always(calibrator: FittedCalibrator, calibrator_id: str | None) -> FittedCalibrator:
    return calibrator


def _with_column(table: pa.Table, name: str, column: pa.Array | pa.ChunkedArray) -> pa.Table:
    return table.set_column(table.column_names.index(name), name, column)
