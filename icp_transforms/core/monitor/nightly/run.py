"""One run's part: it counts what is new in its rows, and brings the state up to date."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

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
from icp_transforms.values.numbers import parse_numbers

_FLOAT32_ROUNDING = 1e-6  # A prediction that is sent again in another format is no new one.


class _Earlier:
    """A number that earlier runs had for each key. Both come in parts, and a key's first counts."""

    def __init__(self, keys: Iterable[np.ndarray], values: Iterable[np.ndarray]) -> None:
        all_keys = np.concatenate([np.zeros(0, np.uint64), *keys])
        self._keys, firsts = np.unique(all_keys, return_index=True)
        self._values = np.concatenate([np.zeros(0), *values])[firsts]

    def values_for(self, keys: np.ndarray) -> np.ndarray:
        """NaN for an unknown key."""
        if not len(self._keys):
            return np.full(len(keys), np.nan)
        places = self._keys.searchsorted(keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[places] == keys, self._values[places], np.nan)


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
        changed_events: How many came again with another prediction, while they waited for a label.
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
        self._prediction = settings.prediction
        self._calibrators = calibrators
        self._judge = judge
        self._joins_labels = joins_labels
        self.new_events = 0
        self.new_labels = 0
        self.changed_events = 0
        self.touched_windows: set[int] = set()

    def count(self, tables: Iterable[pa.Table], own_slices: Iterable[int]) -> None:
        """Takes checked rows, with any labels joined, and the starts of the input's own slices."""
        counts = RunningSum()
        medians = []
        weights = []
        known_labels = self._known_labels()
        known_predictions = self._known_predictions()
        for checked in tables:
            self._count_changed_events(checked, known_predictions)
            table = self._with_labels_of_twins(checked, known_labels)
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

    def _known_labels(self) -> _Earlier:
        tables = self._state.waiting.labelled
        labels = (table[self._names.label].to_numpy() for table in tables)
        return _Earlier(map(self._names.twin_keys, tables), labels)

    def _known_predictions(self) -> _Earlier:
        tables = self._state.waiting.events
        identities = (table[IDENTITY].to_numpy() for table in tables)
        return _Earlier(identities, map(self._predictions, tables))

    def _predictions(self, table: pa.Table) -> np.ndarray:
        return parse_numbers(table[self._prediction]).values

    def _count_changed_events(self, table: pa.Table, known: _Earlier) -> None:
        earlier = known.values_for(table[IDENTITY].to_numpy())
        is_known = ~np.isnan(earlier)
        if is_known.any():
            is_same = np.isclose(self._predictions(table), earlier, rtol=_FLOAT32_ROUNDING, atol=0)
            self.changed_events += int(np.sum(is_known & ~is_same))

    def _with_labels_of_twins(self, table: pa.Table, known: _Earlier) -> pa.Table:
        """A forecast may come after another horizon's has had their actual."""
        labels = table[self._names.label].to_numpy()
        is_waiting = np.isnan(labels) & table[HAS_ID].to_numpy()
        if not is_waiting.any():
            return table
        labels = np.where(is_waiting, known.values_for(self._names.twin_keys(table)), labels)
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
