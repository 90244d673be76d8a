"""The stateful step of adaptation over an unbounded input: one key for each shard of groups."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import apache_beam as beam
import numpy as np
from apache_beam.metrics import Metrics
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer

from icp_transforms.core.adaptive.adapter import Adapter
from icp_transforms.core.adaptive.model import Terms, kept_periods
from icp_transforms.core.adaptive.state import (
    decode_adapters,
    encode_adapters,
    load_shard,
    save_shard,
)
from icp_transforms.errors import IcpError
from icp_transforms.io import storage
from icp_transforms.io.counters import NAMESPACE
from icp_transforms.io.stream_state import StateCoder
from icp_transforms.io.table_bytes import table_from_bytes, table_to_bytes
from icp_transforms.options.adapt import AdaptArguments
from icp_transforms.transforms.adapt_parcels import Parcel, unmatched, unpack
from icp_transforms.transforms.adapt_rows import count
from icp_transforms.transforms.timers import wake_at

_LOG = logging.getLogger(__name__)
_TOO_LATE = "the interval that its event got is forgotten: it came after the horizon"


def _decoded(data: bytes, version: int) -> dict[str, Adapter]:
    return decode_adapters(data)


class Adapt(beam.DoFn):
    """Serves a parcel at once, and settles a period's labels when the watermark has passed it.

    The state holds an adapter for each calibrator in use, under its model's key. With a `state`
    folder, each is also copied there twice a period, and a job with no state starts from the copy.
    """

    ADAPTERS = ReadModifyWriteStateSpec(
        "adapters", StateCoder("adapt", 1, encode_adapters, _decoded)
    )
    SETTLE = TimerSpec("settle", TimeDomain.WATERMARK)
    _ADAPTERS = beam.DoFn.StateParam(ADAPTERS)
    _SETTLE = beam.DoFn.TimerParam(SETTLE)

    def __init__(self, arguments: AdaptArguments, reach: int) -> None:
        self._arguments = arguments
        self._period = arguments.lengths()[0]
        self._kept = kept_periods(arguments) + math.ceil(reach / self._period)

    def process(
        self, element: tuple[int, Parcel], state: Any = _ADAPTERS, settle: Any = _SETTLE
    ) -> Iterator[Any]:
        shard, parcel = element
        adapters, key = state.read() or {}, parcel.terms.key
        ends = _ends(adapters[key]) if key in adapters else set()  # whose timers are set
        adapter = adapters[key] = adapters.get(key) or self._resumed(parcel.terms, shard)
        if parcel.are_copies and not (known := adapter.remembers(parcel.rows)).all():
            copies = table_from_bytes(cast(bytes, parcel.content))
            yield from unmatched(copies.filter(~known), _TOO_LATE)
            content = table_to_bytes(copies.filter(known))
            parcel = parcel._replace(rows=parcel.rows[known], content=content)
        rows, frozen = parcel.rows, len(adapter.served)
        count("unlearnt_labels", ~np.isnan(rows["label"]) & ~adapter.remembers(rows))
        served = adapter.serve(rows)
        adapter.learn(rows)
        for period in _ends(adapter) - ends:
            wake_at(settle, period * self._period)
        state.write(adapters)
        if len(adapter.served) > frozen:
            self._copy(key, shard, adapter)
        if len(rows):
            yield from unpack(parcel, served, self._arguments)

    @on_timer(SETTLE)
    def settle(
        self,
        shard: Any = beam.DoFn.KeyParam,
        time: Any = beam.DoFn.DynamicTimerTagParam,
        state: Any = _ADAPTERS,
    ) -> None:
        adapters, period = state.read(), int(time) // self._period
        for key, adapter in adapters.items():
            adapter.advance(period)
            adapter.forget(period - self._kept)
            self._copy(key, shard, adapter)
        # A calibrator that was replaced a horizon ago has no label left to wait for.
        state.write({key: each for key, each in adapters.items() if each.served} or adapters)

    def _resumed(self, terms: Terms, shard: int) -> Adapter:
        path = self._path(terms.key, shard)
        return load_shard(path) if path and storage.stat(path) else terms.new_adapter(shard)

    def _copy(self, key: str, shard: int, adapter: Adapter) -> None:
        if path := self._path(key, shard):
            # The next job reads the open period again, and must count none of its labels twice.
            learnt_through = max(adapter.clock, adapter.learnt_through)
            try:
                save_shard(path, replace(adapter, waiting={}, learnt_through=learnt_through))
            except IcpError as error:
                Metrics.counter(NAMESPACE, "adapt_state_failures").inc()
                _LOG.warning("A new job would resume from an older adaptive state: %s", error)

    def _path(self, key: str, shard: int) -> str | None:
        folder = self._arguments.state
        return folder and f"{folder.rstrip('/')}/{key}-{shard}.icp"


def _ends(adapter: Adapter) -> set[int]:
    """The periods at whose start there is something to settle."""
    ends = {period + 1 for period in adapter.served} | {due for due, _ in adapter.waiting}
    return {period for period in ends if period > adapter.clock}
