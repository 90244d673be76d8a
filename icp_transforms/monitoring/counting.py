"""Count a batch of rows by group and slice of time, each against the calibrator that served it."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from icp_transforms.core.calibrator import Calibrator
from icp_transforms.monitoring.batches import Batch
from icp_transforms.monitoring.counts import Counts, merge
from icp_transforms.monitoring.served import LevelCounter, renumber, where
from icp_transforms.monitoring.settings import MonitorSettings
from icp_transforms.values.keys import encode_groups
from icp_transforms.values.rows import Rows, null_key_reason

FindCalibrator = Callable[[str | None], Calibrator | None]  # by id; None asks for the current one
_REMEMBERED_CALIBRATORS = 16


class Counted(NamedTuple):
    counts: Counts
    batch: Batch  # says which rows were left out, and why


class BatchCounter:
    def __init__(self, settings: MonitorSettings) -> None:
        self._settings = settings
        counter = partial(LevelCounter, options=settings.intervals)
        self._counter_for = lru_cache(_REMEMBERED_CALIBRATORS)(counter)

    def __reduce__(self) -> tuple[object, ...]:
        return BatchCounter, (self._settings,)

    def count(self, rows: Rows, find: FindCalibrator, times: np.ndarray | None = None) -> Counted:
        """`times`, in microseconds, stands in for the timestamp column if there is none."""
        batch, parts = Batch(rows, self._settings, times), []
        usable = batch.usable()
        for code, name in enumerate([None, *batch.ids], -1):
            if not (own := usable & (batch.id_codes == code)).any():
                continue
            if (calibrator := find(name)) is None:
                wanted = f"calibrator {name}, which scored this row" if name else "calibrator"
                batch.reject(own, f"the monitor has no {wanted}")
            else:
                parts.append(self._count(batch, calibrator, own))
        return Counted(merge(parts), batch)

    def _count(self, batch: Batch, calibrator: Calibrator, own: np.ndarray) -> Counts:
        counter, length = self._counter_for(calibrator), self._settings.schedule.slice
        codes, groups, fits = np.zeros(batch.size, np.intp), [""], np.zeros(1, np.intp)
        if calibrator.group_by:
            codes, groups = encode_groups([batch.required(name) for name in calibrator.group_by])
            batch.reject(own & (codes < 0), null_key_reason(calibrator.group_by))
            fits = counter.scorer.group_indices(groups)
            # A row that was scored all the same got the pooled fit, and is judged by it.
            unseen = own & np.append(fits < 0, False)[codes] & ~batch.served.scored
            for code in np.unique(codes[unseen]):
                batch.reject(unseen & (codes == code), f"group {groups[code]!r} was not in the fit")
            own, fits = own & batch.usable(), fits.clip(0)
        if not own.any():
            return merge([])
        rows, codes = batch.served.take(where(own)), codes[where(own)]
        slices, records = renumber(rows.times // length)
        keys, records = renumber(records * len(groups) + codes)
        levels, bins = counter.count(rows, fits[codes] if calibrator.group_by else None, records)
        slice_of, group_of = np.divmod(keys, len(groups))
        names = np.array(groups, object)[group_of], slices[slice_of] * length
        counts = Counts(*names, counter.names[fits[group_of]], levels, bins, counter.references)
        return counts.take(np.unique(levels.records))
