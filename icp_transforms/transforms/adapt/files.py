"""What the workers of `icp score --adapt` do."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from math import inf

import numpy as np
import pyarrow as pa
from apache_beam.pvalue import TaggedOutput

from icp_transforms.core.adaptive.adapter import Adapter
from icp_transforms.core.adaptive.model import AdaptiveModel
from icp_transforms.core.adaptive.nightly import Clock, Start
from icp_transforms.options.adapt import AdaptArguments
from icp_transforms.transforms.adapt.periods_on_disk import Piece, ServedPiece, Spill, in_batches
from icp_transforms.transforms.adapt.remembered import LearntOnce, sightings_of, to_keep
from icp_transforms.transforms.adapt.replay import is_forgotten, replay
from icp_transforms.transforms.adapt.rows import (
    EventReader,
    added_columns,
    count,
    count_scored,
    is_event_table,
    rejections,
    with_columns,
)
from icp_transforms.transforms.adapt.run_files import RunFiles
from icp_transforms.transforms.common.files import position_of
from icp_transforms.transforms.common.followed_file import FollowedFile
from icp_transforms.transforms.common.outputs import REJECTED
from icp_transforms.values.rows import RowCheck

_FORGOTTEN = "its period is older than any that the adaptive state remembers"


class FileSteps:
    """Each public method is one step of the pipeline, in its order.

    A `start` says where the run starts from, which is known once every event's time has been seen.
    """

    def __init__(self, arguments: AdaptArguments, files: RunFiles, clock: Clock) -> None:
        self._arguments = arguments
        self._has_state = bool(arguments.state)
        self._reader = EventReader(arguments)
        self._files = files
        self._clock = clock
        self._calibrator = FollowedFile(files.calibrator_path, None)

    @property
    def _model(self) -> AdaptiveModel:
        return self._reader.model(self._calibrator.current())

    def spill_events(
        self, table: pa.Table, as_asked: Callable[[pa.Table], pa.Table], has_ids: bool
    ) -> Iterator[tuple[int, Spill] | TaggedOutput]:
        """Gives (shard, spill). Tags "time_spans", "rejected", "id_samples" and "joinable"."""
        placed = self._reader.place(self._model, RowCheck(as_asked(table)))
        for rejected in rejections(placed.check, table):
            yield TaggedOutput(REJECTED, rejected)
        yield TaggedOutput("time_spans", self._clock.time_spans(placed.rows["time"]))
        # Without ids, a series too has one outcome at a time.
        id_names = (
            self._arguments.id_columns if has_ids else self._model.scorer.content.score.series
        )
        sightings = None
        if id_names or self._has_state:
            joinable = self._reader.joinable(self._model, placed, with_ids=has_ids)
            sightings = self._sightings(joinable)
            if has_ids:
                yield TaggedOutput("joinable", joinable)
            if id_names and not self._arguments.issued:
                yield TaggedOutput("id_samples", self._reader.sample_ids(joinable, id_names))
        usable = table.filter(placed.check.usable()) if placed.check.reasons else table
        yield from self._files.spills.spill(position_of(table), placed.rows, sightings, usable)

    def earlier_events(self, start: Start, with_labelled: bool) -> Iterator[pa.Table]:
        """The events that wait for a label, and if asked the ids and times of labelled ones."""
        snapshot = self._files.snapshot_at(start)
        yield from snapshot.unlabelled.read()
        if with_labelled:
            for labelled in snapshot.labelled.read():
                any_label = pa.repeat(0.0, len(labelled))
                yield labelled.append_column(self._arguments.label, any_label)

    def new_events(self, joinable: pa.Table, start: Start) -> pa.Table:
        """Without those that are waiting already, or else may have had their labels unrecorded."""
        unknown_through = self._files.snapshot_at(start).read_unknown_through()
        return joinable.filter(self._reader.times_of(joinable) > unknown_through)

    def spill_labelled(self, joined: pa.Table) -> list[tuple[int, Spill]]:
        """Gives (shard, spill) for copies of the events that the join has labelled."""
        if not is_event_table(joined):
            return []
        copies = self._reader.newly_labelled(joined)
        rows = self._reader.place_labelled(self._model, copies).rows
        sightings = self._sightings(copies)
        content = hashlib.sha256(rows.tobytes())  # A retry gives the same name.
        if sightings is not None:
            content.update(sightings.tobytes())
        return self._files.spills.spill(content.hexdigest(), rows, sightings, table=None)

    def keep_events(self, joined: pa.Table, start: Start) -> None:
        """Leaves for the launcher the events that a later run may have a label for."""
        if is_event_table(joined):
            unlabelled, labelled = to_keep(self._reader, self._model, joined, start.latest)
            self._files.after_this_run.unlabelled.add(unlabelled)
            self._files.after_this_run.labelled.add(labelled)

    def replay_shard(
        self, shard_spills: tuple[int, Iterable[Spill]], start: Start
    ) -> Iterator[tuple[str, ServedPiece]]:
        """Plays one shard through, and leaves its state for the launcher."""
        shard = shard_spills[0]
        # Of two labels for one event the first counts, so an event's own must come before a copy's.
        spills = sorted(shard_spills[1], key=lambda spill: (spill.are_copies, spill.name))
        snapshot = self._files.snapshot_at(start)
        adapter = snapshot.read_adapter(shard) or self._model.terms.new_adapter(shard)
        once = None
        if self._has_state:
            once = LearntOnce(snapshot.read_learnt(shard), snapshot.read_unknown_through())

        last_period = self._model.schedule.period_number(start.latest)
        batches = in_batches(spills, after=-inf, through=last_period)
        yield from self._replay_batches(adapter, once, batches, start, name=f"{shard}")
        if once:
            once.learnt.keep_only(adapter.remembers_period)
            self._files.after_this_run.write_adapter(shard, adapter)
            self._files.after_this_run.write_learnt(shard, once.learnt)
        # Events far after the rest are scored too, but the state must not learn of their times.
        strays = in_batches(spills, after=last_period, through=inf)
        yield from self._replay_batches(adapter, None, strays, start, name=f"{shard}-strays")

    def collect(
        self, spill_pieces: tuple[str, Iterable[ServedPiece]]
    ) -> Iterator[pa.Table | TaggedOutput]:
        """Gives one of the input's tables with its intervals, and tags "rejected"."""
        spill_name, pieces = spill_pieces
        table, rows, served = self._files.spills.collect(spill_name, pieces)
        is_too_old = is_forgotten(served)
        if is_too_old.any():
            check = RowCheck(table)
            check.reject(is_too_old, _FORGOTTEN)
            for rejected in rejections(check, table):
                yield TaggedOutput(REJECTED, rejected)
            table = table.filter(~is_too_old)
            rows = rows[~is_too_old]
            served = served[~is_too_old]
        count_scored(rows)
        added = added_columns(self._model.terms, rows, served, self._arguments.prefix)
        yield with_columns(table, added)

    def _sightings(self, joinable: pa.Table) -> np.ndarray | None:
        return sightings_of(self._reader, self._model, joinable) if self._has_state else None

    def _replay_batches(
        self,
        adapter: Adapter,
        once: LearntOnce | None,
        batches: Iterable[list[Piece]],
        start: Start,
        name: str,
    ) -> Iterator[tuple[str, ServedPiece]]:
        for number, pieces in enumerate(batches):
            rows = [self._files.spills.rows_of(piece) for piece in pieces]
            for piece, piece_rows in zip(pieces, rows, strict=True):
                if once:
                    self._carry_on(adapter, once, piece, piece_rows, start)
                count("adapt_labels", ~np.isnan(piece_rows["label"]))
            served = replay(adapter, rows, self._model.options)
            yield from self._files.spills.keep_served(f"{name}-{number}", pieces, served)

    def _carry_on(
        self, adapter: Adapter, once: LearntOnce, piece: Piece, rows: np.ndarray, start: Start
    ) -> None:
        """Readies a piece's `ROW` records, and the adapter, for a run that is one of many."""
        are_copies = piece.spill.are_copies
        rows["label"][~adapter.remembers(rows["period"])] = np.nan
        once.strike_out(rows, self._files.spills.sightings_of(piece), are_copies=are_copies)
        if are_copies:
            return
        # However long the run, it can be run again, or another can bring more of its periods.
        adapter.keep(rows["period"], until=self._model.schedule.period_number(start.events.last))
        if self._arguments.issued:
            adapter.await_labels(rows)
