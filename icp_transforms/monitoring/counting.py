"""Count a batch of rows by group and slice of time, each against the calibrator that served it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from icp_transforms.core.calibrator import Calibrator, levels_of
from icp_transforms.core.scoring import Scorer
from icp_transforms.monitoring.batches import Batch
from icp_transforms.monitoring.counts import Tally, merge
from icp_transforms.monitoring.served import LevelCounter, Served
from icp_transforms.monitoring.settings import MonitorSettings
from icp_transforms.values.keys import encode_groups, rows_by_code
from icp_transforms.values.rows import Rows, null_key_reason

FindCalibrator = Callable[[str | None], Calibrator | None]  # by id; None asks for the current one
_REMEMBERED_CALIBRATORS = 16


@dataclass(frozen=True)
class Counted:
    tallies: dict[tuple[str | None, int], Tally]  # by group and the start of the slice
    reasons: dict[int, str]  # why the row at a position was left out
    slices: np.ndarray  # each row's slice, by number


class _Prepared:
    """What is worth keeping about a calibrator from one batch to the next."""

    def __init__(self, calibrator: Calibrator, settings: MonitorSettings) -> None:
        self.levels = levels_of(calibrator)
        self.scorer = cache(lambda: Scorer(calibrator, settings.intervals))
        self.counter = cache(lambda key: LevelCounter(self.levels[key]))


class BatchCounter:
    def __init__(self, settings: MonitorSettings) -> None:
        self._settings = settings
        self._prepare = lru_cache(_REMEMBERED_CALIBRATORS)(lambda c: _Prepared(c, settings))

    def __reduce__(self) -> tuple[Any, ...]:
        return BatchCounter, (self._settings,)

    def count(self, rows: Rows, find: FindCalibrator, times: Any = None) -> Counted:
        """`times`, in microseconds, stands in for the timestamp column if there is none."""
        batch = Batch(rows, self._settings, times)
        tallies: dict[tuple[str | None, int], Tally] = {}
        for code, positions in _split(batch.id_codes + 1, batch.usable()):
            name = batch.ids[code - 1] if code else None
            calibrator = find(name)
            if calibrator is None:
                wanted = f"calibrator {name}, which scored this row" if name else "calibrator"
                batch.reject(np.arange(batch.size)[positions], f"the monitor has no {wanted}")
                continue
            for group, counter, served in self._by_group(batch, calibrator, positions):
                for number, counts in counter.count(served).items():
                    key = (group, number * self._settings.schedule.slice)
                    tallies[key] = merge([tallies.get(key, {}), {calibrator.id: counts}])
        return Counted(tallies, batch.reasons, batch.served.slices)

    def _by_group(
        self, batch: Batch, calibrator: Calibrator, positions: Any
    ) -> Iterator[tuple[str | None, LevelCounter, Served]]:
        prepared = self._prepare(calibrator)
        if not calibrator.group_by:
            yield None, prepared.counter(None), _served(batch, prepared, None, positions)
            return
        positions = np.arange(batch.size)[positions]
        codes, keys = encode_groups([batch.required(name) for name in calibrator.group_by])
        codes = codes[positions]
        batch.reject(positions[codes < 0], null_key_reason(calibrator.group_by))
        for code, members in _split(codes, codes >= 0):
            group, own = keys[code], positions[members]
            fitted = group if group in prepared.levels else None
            if fitted is None and self._settings.unseen_group == "reject":
                # A row that was scored all the same got the pooled fit, and is judged by it.
                batch.reject(own[~batch.scored[own]], f"group {group!r} was not in the fit")
                own = own[batch.scored[own]]
            if len(own):
                yield group, prepared.counter(fitted), _served(batch, prepared, fitted, own)


def _served(batch: Batch, prepared: _Prepared, group: str | None, positions: Any) -> Served:
    """Some of the batch's rows, with an interval for each one that came without."""
    rows, scored = batch.served.take(positions), batch.scored[positions]
    if not scored.all():
        unscored = ~scored if scored.any() else slice(None)
        scorer, predictions = prepared.scorer(), rows.predictions[unscored]
        groups = None if group is None else scorer.group_indices([group]).repeat(len(predictions))
        intervals = scorer.score(predictions, groups)
        rows.lower[unscored], rows.upper[unscored] = intervals.lower, intervals.upper
        rows.marginal[unscored] = scorer.options.method == "marginal"
    return rows


def _split(codes: np.ndarray, keep: np.ndarray) -> Iterator[tuple[int, Any]]:
    """An index for the kept rows of each code. The usual batch has one code, and is not copied."""
    if len(codes) and keep.all() and codes.min() == codes.max():
        yield int(codes[0]), slice(None)
        return
    kept = np.flatnonzero(keep)
    for code, members in rows_by_code(codes[kept]):
        yield code, kept[members]
