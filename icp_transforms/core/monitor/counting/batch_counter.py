"""Counts a batch of rows by group and slice of time, each against the calibrator that served it."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from icp_transforms.core.monitor.counting.batches import Batch
from icp_transforms.core.monitor.counting.grid import (
    RowRecords,
    Selection,
    bin_sums,
    join_entries,
    renumber,
    select,
)
from icp_transforms.core.monitor.counting.level_counter import LevelCounter
from icp_transforms.core.monitor.counts.counts import NO_COUNTS, Counts, merge, references_of
from icp_transforms.core.monitor.counts.sums import Entries
from icp_transforms.core.monitor.counts.unseen import Unseen, add_unseen
from icp_transforms.core.monitor.counts.watched import Watch
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.core.score.calibrator import FittedCalibrator, content_of
from icp_transforms.core.score.row_inputs import read_hints
from icp_transforms.errors import IcpError
from icp_transforms.values.keys import encode_groups
from icp_transforms.values.rows import Rows, null_key_reason

# Finds a calibrator by its id. None asks for the current one.
FindCalibrator: TypeAlias = Callable[[str | None], FittedCalibrator | None]

ROWS_AT_ONCE = 1 << 16  # of a table, so that its columns and their counts stay in the cache
_BATCH_BYTES = 256 * ROWS_AT_ONCE  # more than the arrays that counting them takes
_REMEMBERED_CALIBRATORS = 16
_POOLED_FIT = 0

# A runner makes many copies of a step, and a counter for thousands of groups is slow to build.
_level_counter = lru_cache(_REMEMBERED_CALIBRATORS)(LevelCounter)


class Counted(NamedTuple):
    counts: Counts  # merged
    batch: Batch  # says which rows were left out, and why


class _Groups(NamedTuple):
    """The groups of a batch."""

    codes: np.ndarray  # each row's position in `names`, or -1 for a null
    names: np.ndarray  # sorted
    fits: np.ndarray  # for each name, the position of the fit that serves it


class BatchCounter:
    """Turns rows into `Counts`.

    Attributes:
        times: The reader of the column of times, which learns their spelling from batch to batch.
    """

    def __init__(self, settings: MonitorSettings) -> None:
        self._settings = settings
        self.times = settings.time_reader(settings.timestamp or "")
        _keep_freed_memory()

    def __reduce__(self) -> tuple[object, ...]:
        return BatchCounter, (self._settings,)

    def count_all(self, rows: Rows, find: FindCalibrator, watch: Watch | None) -> Iterator[Counted]:
        """As `count`, for any number of rows, a batch at a time."""
        if 0 < len(rows) <= ROWS_AT_ONCE:
            yield self.count(rows, find, watch=watch)
            return
        for first in range(0, len(rows), ROWS_AT_ONCE):
            yield self.count(rows[first : first + ROWS_AT_ONCE], find, watch=watch)

    def count(
        self,
        rows: Rows,
        find: FindCalibrator,
        times: np.ndarray | None = None,
        watch: Watch | None = None,
    ) -> Counted:
        """Counts one batch.

        Args:
            rows: At least one.
            find: Gives the calibrator that a row names.
            times: Each row's time in microseconds, if no column holds it.
            watch: The baseline's watched columns, or None if there is no baseline.
        """
        batch = Batch(rows, self._settings, self.times if times is None else times)
        is_usable = batch.usable()
        parts = []
        for code, calibrator_id in enumerate([None, *batch.ids], start=-1):
            is_own = is_usable & (batch.id_codes == code)
            if not is_own.any():
                continue
            calibrator = find(calibrator_id)
            if calibrator is None and watch and watch.in_baseline:
                # A baseline may have been scored long ago, by a calibrator that is gone.
                calibrator = find(None)
            if calibrator is None:
                batch.reject(is_own, _no_calibrator_reason(calibrator_id))
            else:
                parts.append(self._count_against(calibrator, batch, is_own, watch))
        counts = parts[0] if len(parts) == 1 else merge(parts)
        return Counted(counts, batch)

    def _count_against(
        self, calibrator: FittedCalibrator, batch: Batch, is_own: np.ndarray, watch: Watch | None
    ) -> Counts:
        """The merged counts of the rows of a mask, but for those that this calibrator rejects."""
        schedule = self._settings.schedule
        counter = _level_counter(calibrator, self._settings.intervals, schedule)
        content = content_of(calibrator)
        hints = read_hints(batch, calibrator.hint_columns, content, batch.scored.predictions)
        groups = _read_groups(batch, calibrator, counter, is_own)
        if batch.reasons:
            is_own = is_own & batch.usable()
            if not is_own.any():
                return NO_COUNTS
        own = select(is_own)
        rows = batch.scored._replace(hints=hints).take(own)

        # A record is a pair of a slice and a group.
        slice_numbers, row_slices = renumber(schedule.slice_number(rows.times))
        if calibrator.group_by:
            row_groups = groups.codes[own]
            row_fits = groups.fits[row_groups]
            pairs, row_records = renumber(row_slices * len(groups.names) + row_groups)
        else:
            row_fits = None
            pairs = np.arange(len(slice_numbers))
            row_records = row_slices
        record_slices, record_groups = np.divmod(pairs, len(groups.names))
        records = RowRecords(row_records, record_count=len(pairs))

        levels, bins = counter.count(rows, row_fits, records, has_baseline=watch is not None)
        unseen: Unseen = {}
        if watch and not rows.is_label_only.all():
            events = select(~rows.is_label_only)
            watched_bins, unseen = _count_watched(watch, batch, own, events, records)
            bins += watched_bins

        fits = counter.fit_names[groups.fits[record_groups]]
        counts = Counts(
            groups=groups.names[record_groups],
            starts=schedule.start_of_slice(slice_numbers[record_slices]),
            fits=fits,
            levels=levels,
            bins=join_entries(bins),
            references=references_of(fits, counter.references),
            unseen=unseen,
        )
        has_rows = np.bincount(levels.records, minlength=len(counts)) > 0
        return counts if has_rows.all() else counts.take(has_rows)


def _keep_freed_memory() -> None:
    """Spares each batch asking the system for its memory anew, which is a quarter of its time.

    glibc keeps as much freed memory as twice the largest block that it has taken back. This block
    is never touched, so it costs nothing.
    """
    np.empty(_BATCH_BYTES, np.uint8)


def _no_calibrator_reason(calibrator_id: str | None) -> str:
    if calibrator_id:
        return f"the monitor has no calibrator {calibrator_id}, which scored this row"
    return "the monitor has no calibrator"


def _read_groups(
    batch: Batch, calibrator: FittedCalibrator, counter: LevelCounter, is_own: np.ndarray
) -> _Groups:
    """Also rejects those of the calibrator's own rows that have no group, or an unknown one."""
    if not calibrator.group_by:
        codes = np.zeros(batch.size, np.intp)
        return _Groups(codes, names=np.array([""], object), fits=np.array([_POOLED_FIT]))

    try:
        columns = [batch.required(name) for name in calibrator.group_by]
    except IcpError as error:
        advice = "The calibrator's groups are read from it. `group_by` names it in the fit."
        raise IcpError(f"{error} {advice}") from error
    codes, keys = encode_groups(columns)
    batch.reject(is_own & (codes < 0), null_key_reason(calibrator.group_by))
    fits = counter.scorer.group_indices(keys)  # -1 for a group that was not in the fit
    is_unseen = np.append(fits < 0, False)[codes]  # The last is for the code -1.
    # A row that was scored all the same got the pooled fit, and is judged by it.
    is_refused = is_own & is_unseen & ~batch.scored.came_scored
    if is_refused.any():
        for code in np.unique(codes[is_refused]):
            batch.reject(is_refused & (codes == code), f"group {keys[code]!r} was not in the fit")
    fits = np.maximum(fits, _POOLED_FIT)

    # Under the calibrator's own spelling, and sorted, so that the counts come out merged.
    spellings = [counter.groups[fit] or key for key, fit in zip(keys, fits.tolist(), strict=True)]
    names = np.array(spellings, object)
    order = names.argsort()
    sorted_codes = np.append(order.argsort(), -1)
    return _Groups(sorted_codes[codes], names[order], fits[order])


def _count_watched(
    watch: Watch, batch: Batch, own: Selection, events: Selection, records: RowRecords
) -> tuple[list[Entries], Unseen]:
    """The sums of each watched column, and the names of its unseen categories.

    Args:
        watch: The columns.
        batch: All the rows.
        own: Those of them that are being counted.
        events: Those among the own rows that are events, and not only labels.
        records: The record of each own row.
    """
    sums = []
    unseen_parts = []
    for column, first_slot in watch.with_first_slots():
        bins, values, unseen = column.place(batch.required(column.name), watch.in_baseline)
        if values is not None:
            values = values[own][events]
        sums.append(bin_sums(records, bins[own], first_slot=first_slot, rows=events, values=values))
        if unseen is not None:
            names = unseen[own][events]
            is_unseen = names != ""
            pairs = zip(records.numbers[events][is_unseen].tolist(), names[is_unseen], strict=True)
            for (record, name), rows in Counter(pairs).items():
                unseen_parts.append((record, Counter({(column.name, name): rows})))
    return sums, add_unseen(unseen_parts)
