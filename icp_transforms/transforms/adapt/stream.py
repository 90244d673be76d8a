"""The stateful step of adaptation over an unbounded input: one key for each shard of groups."""

import logging
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple, cast

import apache_beam as beam
import numpy as np
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import (
    BagRuntimeState,
    BaseTimer,
    ReadModifyWriteRuntimeState,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)

from icp_transforms.core.adaptive.adapter import Adapter
from icp_transforms.core.adaptive.model import Terms, kept_periods
from icp_transforms.core.adaptive.state import decode_adapters, encode_adapters
from icp_transforms.errors import IcpError
from icp_transforms.io import storage
from icp_transforms.memory.state_files import load_shard, save_shard
from icp_transforms.options.adapt import AdaptArguments
from icp_transforms.transforms.adapt.parcels import Parcel, unpack
from icp_transforms.transforms.adapt.rows import count
from icp_transforms.transforms.adapt.shard import Shard
from icp_transforms.transforms.common.counters import increase
from icp_transforms.transforms.join.columns import unmatched
from icp_transforms.transforms.state.coder import StateCoder
from icp_transforms.transforms.state.journal import HEAD, JOURNAL, Entry, journalled
from icp_transforms.transforms.state.timers import wake_at, whole_milliseconds
from icp_transforms.values.keys import positions_by_value
from icp_transforms.values.table_bytes import table_from_bytes

_LOG = logging.getLogger(__name__)
_TOO_LATE = "the interval that its event got is forgotten: it came after the horizon"
_LIVE_MICROSECONDS = 60 * 10**6  # after its end, a period's events may just be slow to arrive
_ENTRY_CODER: StateCoder[Entry] = StateCoder("adapt shard", 1)


class JobTiming(NamedTuple):
    """What the streaming job knows of its source, in microseconds.

    Attributes:
        reach: A redeployed job reads events again for this much longer than the horizon.
        max_delay: The watermark trails the newest event by this much.
    """

    reach: int = 0
    max_delay: int = 0


def _decoded(data: bytes, version: int) -> dict[str, Adapter]:
    return decode_adapters(data)


class Adapt(beam.DoFn):
    """Serves parcels, and settles a period's labels when the watermark has passed it.

    A live event is served at once. An old one, as in a backlog, is held until the watermark
    reaches its period, so that it gains from all the labels that came before it.

    With a `state` folder, each adapter is also copied there as its periods begin and settle, and
    a job with no state starts from the copy.
    """

    # Release 0.2.0 kept all in this one value. It is moved to the journal when first met.
    UNJOURNALLED = ReadModifyWriteStateSpec(
        "adapters", StateCoder("adapt", 1, encode_adapters, _decoded)
    )
    SETTLE = TimerSpec("settle", TimeDomain.WATERMARK)
    _UNJOURNALLED = beam.DoFn.StateParam(UNJOURNALLED)
    _SETTLE = beam.DoFn.TimerParam(SETTLE)

    def __init__(self, arguments: AdaptArguments, timing: JobTiming) -> None:
        self._arguments = arguments
        self._max_delay = timing.max_delay
        self._schedule = arguments.schedule()
        self._kept = kept_periods(arguments) + self._schedule.periods_to_cover(timing.reach)

    def process(
        self,
        element: tuple[int, Parcel],
        head: ReadModifyWriteRuntimeState = HEAD,
        journal: BagRuntimeState = JOURNAL,
        unjournalled: ReadModifyWriteRuntimeState = _UNJOURNALLED,
        settle: BaseTimer = _SETTLE,
    ) -> Iterator[Any]:
        number, parcel = element
        key = parcel.terms.key
        outputs = []
        with _kept_shard(head, journal, unjournalled) as shard:
            timers_set = _all_ends(shard)
            if key not in shard.adapters:
                shard.adapters[key] = self._resumed(parcel.terms, number)
            adapter = shard.adapters[key]
            frozen_periods = len(adapter.served)
            ready = self._hold_old_rows(parcel, shard, settle)
            if ready is not None:
                outputs = self._serve(ready, adapter)
            for period in _ends(adapter) - timers_set:
                wake_at(settle, self._schedule.start_of_period(period))
            if len(adapter.served) > frozen_periods:
                self._copy(key, number, adapter)
        yield from outputs

    @on_timer(SETTLE)
    def settle(
        self,
        number: int = beam.DoFn.KeyParam,
        moment: str = beam.DoFn.DynamicTimerTagParam,
        head: ReadModifyWriteRuntimeState = HEAD,
        journal: BagRuntimeState = JOURNAL,
        unjournalled: ReadModifyWriteRuntimeState = _UNJOURNALLED,
        settle: BaseTimer = _SETTLE,
    ) -> Iterator[Any]:
        watermark = int(moment)
        outputs = []
        period = self._schedule.period_number(watermark)
        with _kept_shard(head, journal, unjournalled) as shard:
            adapters = shard.adapters
            timers_set = _all_ends(shard)
            for adapter in adapters.values():
                adapter.advance(period)
            for parcel in shard.release(watermark):
                outputs += self._serve(parcel, adapters[parcel.terms.key])
            for key, adapter in adapters.items():
                adapter.forget(period - self._kept)
                self._copy(key, number, adapter)
            for end in _all_ends(shard) - timers_set:
                wake_at(settle, self._schedule.start_of_period(end))
            _retire_replaced(shard)
        yield from outputs

    def _hold_old_rows(self, parcel: Parcel, shard: Shard, settle: BaseTimer) -> Parcel | None:
        """Gives the rest of the parcel, if there is any."""
        adapter = shard.adapters[parcel.terms.key]
        rows = parcel.rows
        live_from = self._schedule.period_number(time.time_ns() // 1000 - _LIVE_MICROSECONDS)
        # The watermark may get no further than these very rows take it.
        sure_watermark = whole_milliseconds(int(rows["time"].max()) - self._max_delay)
        is_ready = np.ones(len(rows), bool)
        for period, positions in positions_by_value(rows["period"]):
            has_begun = period <= adapter.advanced_to or period in adapter.served
            if period < live_from and not has_begun:
                until = min(self._schedule.start_of_period(period), sure_watermark)
                shard.hold(parcel.take(positions), until)
                wake_at(settle, until)
                is_ready[positions] = False
        if not is_ready.any():
            return None
        return parcel.take(np.flatnonzero(is_ready))

    def _serve(self, parcel: Parcel, adapter: Adapter) -> list[object]:
        """Gives the rows their intervals, and takes in their labels."""
        outputs: list[object] = []
        is_remembered = adapter.remembers(parcel.rows["period"])
        if parcel.are_copies and not is_remembered.all():
            copies = table_from_bytes(cast(bytes, parcel.content))
            outputs += unmatched(copies.filter(~is_remembered).to_pylist(), _TOO_LATE)
            parcel = parcel.take(np.flatnonzero(is_remembered))
        rows = parcel.rows
        count("unlearnt_labels", ~np.isnan(rows["label"]) & ~adapter.remembers(rows["period"]))
        if self._arguments.issued and not parcel.are_copies:
            adapter.await_labels(rows)
        served = adapter.serve(rows)
        adapter.learn(rows)
        if len(rows):
            outputs += unpack(parcel, served, self._arguments)
        return outputs

    def _resumed(self, terms: Terms, number: int) -> Adapter:
        """The copy that an earlier job left, or else a new adapter."""
        path = self._path(terms.key, number)
        if path and storage.stat(path):
            return load_shard(path)
        return terms.new_adapter(number)

    def _copy(self, key: str, number: int, adapter: Adapter) -> None:
        """Writes the adapter to the `state` folder, if there is one."""
        path = self._path(key, number)
        if path is None:
            return
        # The next job reads the open period again, and must count none of its labels twice.
        learnt_through = max(adapter.advanced_to, adapter.learnt_through)
        try:
            save_shard(path, replace(adapter, waiting={}, learnt_through=learnt_through))
        except IcpError as error:
            increase("adapt_state_failures")
            _LOG.warning("A new job would resume from an older adaptive state: %s", error)

    def _path(self, key: str, number: int) -> str | None:
        folder = self._arguments.state
        if not folder:
            return None
        return f"{folder.rstrip('/')}/{key}-{number}.icp"


def _kept_shard(
    head: ReadModifyWriteRuntimeState,
    journal: BagRuntimeState,
    unjournalled: ReadModifyWriteRuntimeState,
) -> AbstractContextManager[Shard]:
    def create() -> Shard:
        adapters = unjournalled.read()
        if adapters:
            unjournalled.clear()
        return Shard(adapters)

    return journalled(create, _ENTRY_CODER, head, journal)


def _retire_replaced(shard: Shard) -> None:
    """A calibrator that was replaced a horizon ago has no label left to wait for."""
    in_use = shard.held_keys | {key for key, each in shard.adapters.items() if each.served}
    if in_use:
        shard.adapters = {key: each for key, each in shard.adapters.items() if key in in_use}


def _all_ends(shard: Shard) -> set[int]:
    return {period for adapter in shard.adapters.values() for period in _ends(adapter)}


def _ends(adapter: Adapter) -> set[int]:
    """The periods at whose start there is something to settle."""
    ends = {period + 1 for period in adapter.served} | {due for due, _ in adapter.waiting}
    return {period for period in ends if period > adapter.advanced_to}
