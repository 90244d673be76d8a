"""What a stream keeps for one shard of groups: its adapters, and the parcels that wait."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from apache_beam.coders import FastPrimitivesCoder

from icp_transforms.core.adaptive.adapter import Adapter, Aim
from icp_transforms.core.adaptive.adjustment import ROW, Adjustment, Tally
from icp_transforms.core.adaptive.model import Terms
from icp_transforms.core.adaptive.state import decode_adapters, encode_adapters
from icp_transforms.options.intervals import IntervalOptions
from icp_transforms.transforms.adapt.parcels import Parcel
from icp_transforms.transforms.state.journal import Entry

_ELEMENTS_CODER = FastPrimitivesCoder()


class Shard:
    """It is kept in a journal, so a parcel costs what it changes, however long the horizon.

    An adapter never alters an array, but replaces it. So what has changed since the last save is
    whatever is no longer the same object.

    Attributes:
        adapters: One for each calibrator in use, under its model's key.
    """

    def __init__(self, adapters: Mapping[str, Adapter] | None = None) -> None:
        self.adapters = dict(adapters or {})
        self._saved: dict[str, Adapter] = {}  # the adapters as the journal has them
        self._held: dict[int, list[Parcel]] = {}  # by the watermark that releases them
        self._changes: list[Entry] = []  # to the held parcels

    def __len__(self) -> int:
        periods = sum(len(each.served) + len(each.waiting) for each in self.adapters.values())
        return periods + sum(map(len, self._held.values()))

    @property
    def nbytes(self) -> int:
        parcels = [parcel for each in self._held.values() for parcel in each]
        held = sum(parcel.rows.nbytes + len(parcel.content) for parcel in parcels)
        return held + sum(map(_adapter_bytes, self.adapters.values()))

    @property
    def held_keys(self) -> set[str]:
        """Of the adapters that are still to serve a held parcel."""
        return {parcel.terms.key for each in self._held.values() for parcel in each}

    def hold(self, parcel: Parcel, until: int) -> None:
        """Keeps the parcel until the watermark reaches that microsecond."""
        self._held.setdefault(until, []).append(parcel)
        self._changes.append(_held_entry(parcel, until))

    def release(self, watermark: int) -> list[Parcel]:
        """Gives up the parcels that were held until then, the earliest first."""
        times = sorted(time for time in self._held if time <= watermark)
        if times:
            self._changes.append({"released": watermark})
        return [parcel for time in times for parcel in self._held.pop(time)]

    def apply(self, entry: Entry) -> None:
        match entry:
            case {"held": until}:
                self._held.setdefault(until, []).append(_parcel_in(entry))
            case {"released": watermark}:
                self._held = {t: parcels for t, parcels in self._held.items() if t > watermark}
            case {"retired": key}:
                del self.adapters[key], self._saved[key]
            case {"adapter": key}:
                self.adapters[key] = _changed(self.adapters.get(key), entry)
                self._saved[key] = _shallow_copy(self.adapters[key])

    def take_changes(self) -> list[Entry]:
        changes = self._changes
        self._changes = []
        changes += [{"retired": key} for key in self._saved if key not in self.adapters]
        for key, adapter in self.adapters.items():
            changes += _adapter_entries(key, adapter, self._saved.get(key))
        self._saved = {key: _shallow_copy(adapter) for key, adapter in self.adapters.items()}
        return changes

    def snapshot(self) -> list[Entry]:
        entries = [_held_entry(each, time) for time in self._held for each in self._held[time]]
        for key, adapter in self.adapters.items():
            entries += _adapter_entries(key, adapter, saved=None)
        return entries


def _shallow_copy(adapter: Adapter) -> Adapter:
    return replace(adapter, served=dict(adapter.served), waiting=dict(adapter.waiting))


def _adapter_bytes(adapter: Adapter) -> int:
    records = [*adapter.knowledge, *adapter.served.values(), *adapter.waiting.values()]
    return sum(array.nbytes for record in records for array in record)


def _adapter_entries(key: str, adapter: Adapter, saved: Adapter | None) -> Iterator[Entry]:
    """The entries that turn `saved` into `adapter`."""
    if saved is None or _has_advanced(adapter, saved):
        yield {
            "adapter": key,
            "learnt": encode_adapters({key: replace(adapter, served={}, waiting={})}),
            "keeps_served": list(adapter.served),
            "keeps_waiting": list(adapter.waiting),
        }
    for period, adjustment in adapter.served.items():
        if saved is None or saved.served.get(period) is not adjustment:
            yield {"adapter": key, "served": period, "numbers": _numbers(adjustment)}
    for due_and_period, tally in adapter.waiting.items():
        if saved is None or saved.waiting.get(due_and_period) is not tally:
            yield {"adapter": key, "waiting": due_and_period, "numbers": _numbers(tally)}


def _has_advanced(adapter: Adapter, saved: Adapter) -> bool:
    """Whether it has learnt or forgotten anything, or has moved on to another period."""
    return (
        adapter.knowledge is not saved.knowledge
        or adapter.advanced_to != saved.advanced_to
        or adapter.kept_from != saved.kept_from
        or adapter.kept_longer != saved.kept_longer
        or adapter.serves_forecasts != saved.serves_forecasts
        or not adapter.served.keys() >= saved.served.keys()
    )


def _changed(adapter: Adapter | None, entry: Entry) -> Adapter:
    """The adapter after one of `_adapter_entries`. The first of those is always "learnt"."""
    if adapter is None or "learnt" in entry:
        (learnt,) = decode_adapters(entry["learnt"]).values()
        if adapter is not None:
            served = set(entry["keeps_served"])
            waiting = set(map(tuple, entry["keeps_waiting"]))
            learnt.served = {at: each for at, each in adapter.served.items() if at in served}
            learnt.waiting = {at: each for at, each in adapter.waiting.items() if at in waiting}
        return learnt
    by_level = np.frombuffer(entry["numbers"], "<f8").reshape(-1, adapter.grouped.level_count)
    if "served" in entry:
        adapter.served[entry["served"]] = Adjustment(*by_level)
    else:
        due, period = entry["waiting"]
        adapter.waiting[due, period] = Tally(*by_level)
    return adapter


def _numbers(record: Adjustment | Tally) -> bytes:
    return np.array(record, "<f8").tobytes()


def _held_entry(parcel: Parcel, until: int) -> Entry:
    terms = parcel.terms
    # As text from Python's own JSON, which can spell the infinite end of a clip.
    aim_and_options = json.dumps([terms.aim, terms.options.as_dict()])
    return {
        "held": until,
        "terms": [terms.key, terms.calibrator_id, terms.alpha, aim_and_options],
        "sizes": terms.sizes.astype("<i4").tobytes(),
        "rows": parcel.rows.tobytes(),
        "content": _ELEMENTS_CODER.encode(parcel.content),
        "stamps": parcel.stamps.astype("<i8").tobytes(),
        "are_copies": parcel.are_copies,
        "key": _ELEMENTS_CODER.encode(parcel.key),
    }


def _parcel_in(entry: Entry) -> Parcel:
    key, calibrator_id, alpha, aim_and_options = entry["terms"]
    (rates, clip, cycle), options = json.loads(aim_and_options)
    terms = Terms(
        key=key,
        calibrator_id=calibrator_id,
        options=IntervalOptions(**options),
        alpha=alpha,
        aim=Aim(tuple(rates), clip and tuple(clip), cycle),
        sizes=np.frombuffer(entry["sizes"], "<i4"),
    )
    return Parcel(
        terms=terms,
        rows=np.frombuffer(entry["rows"], ROW),
        content=_ELEMENTS_CODER.decode(entry["content"]),
        stamps=np.frombuffer(entry["stamps"], "<i8"),
        are_copies=entry["are_copies"],
        key=_ELEMENTS_CODER.decode(entry["key"]),
    )
