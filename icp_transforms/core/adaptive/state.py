"""The adaptive state as bytes: a ZIP of JSON and Arrow. docs/stored-files.md specifies it."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pyarrow as pa

from icp_transforms.core.adaptive.adapter import BEGINNING, Adapter, Aim, Knowledge
from icp_transforms.core.adaptive.adjustment import Adjustment, Tally
from icp_transforms.core.adaptive.corrections import Corrections
from icp_transforms.core.adaptive.forecasts import Forecasts
from icp_transforms.core.adaptive.grouped_levels import GroupedLevels
from icp_transforms.core.adaptive.model import AdaptiveModel
from icp_transforms.core.labels.seen import Seen
from icp_transforms.core.score.calibrator import FittedCalibrator
from icp_transforms.errors import CalibratorFileError
from icp_transforms.options.adapt import AdaptiveOptions
from icp_transforms.options.columns import IdColumn
from icp_transforms.values.table_bytes import table_from_bytes, table_to_bytes

FORMAT = "icp-adaptive-state"
FORMAT_VERSION = 1
_LEDGER_VERSION = 2  # Only a file with a `Ledger` has it, so earlier releases open the others.

_Content = TypeVar("_Content")
_Name = TypeVar("_Name", int, str)  # of an adapter: its shard, or its model's key
_Header: TypeAlias = dict[str, Any]  # a JSON object

# What reading a damaged archive can raise.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    pa.ArrowException,
    LookupError,
    TypeError,
    ValueError,
    OSError,
    EOFError,
    RuntimeError,
)
_ADAPTERS_SCHEMA = pa.schema(
    {"name": pa.string(), "header": pa.string(), "numbers": pa.large_binary()}
)
_NUMBER = np.dtype("<f8")
_FASTEST_COMPRESSION = 1
_OPTIONS_SINCE_0_3 = ("time_zone", "whole", "positive")


class Ledger(NamedTuple):
    """What `icp score` has learnt from, so that it learns no label twice.

    Attributes:
        key: The columns by which it knows an event.
        learnt: By shard, the identities of the events whose labels it has learnt.
        unknown_through: Events up to this time may have been learnt before there was a ledger.
        labelled: The ids and times of recent events that have had their labels.
    """

    key: IdColumn
    learnt: Mapping[int, Seen]
    unknown_through: int
    labelled: pa.Table | None = None


class Snapshot(NamedTuple):
    """The state at one moment."""

    adapters: Mapping[int, Adapter]  # by shard
    latest: int = BEGINNING  # the newest event's time
    unlabelled: pa.Table | None = None  # the events of a batch job that wait for their labels
    ledger: Ledger | None = None


class Leap(NamedTuple):
    """A batch job's run that lay far after the one before. If it was misdated, it is undone."""

    before: Snapshot
    landed_at: int  # the time of that run's oldest event


class State(NamedTuple):
    """A state file's content."""

    model: AdaptiveModel
    now: Snapshot
    leap: Leap | None = None


def encode_state(state: State) -> bytes:
    options = state.model.options.as_dict()
    for name in _OPTIONS_SINCE_0_3:
        if not options[name]:  # Earlier releases refuse an option that they do not know.
            del options[name]
    header: _Header = {"options": options}
    members = {"calibrator.icp": state.model.calibrator.to_bytes()}
    snapshots = {"now": state.now}
    if state.leap:
        snapshots["before"] = state.leap.before
        header["leap"] = state.leap.landed_at
    for name, snapshot in snapshots.items():
        header[name] = snapshot.latest
        members[f"{name}.arrows"] = encode_adapters(snapshot.adapters)
        if snapshot.unlabelled is not None:
            members[f"{name}-unlabelled.arrows"] = table_to_bytes(snapshot.unlabelled)
        if snapshot.ledger:
            header["version"] = _LEDGER_VERSION
            header[f"{name}-ledger"] = _ledger_header(snapshot.ledger)
            members |= _ledger_members(snapshot.ledger, name)
    return _zip(header, members)


def _ledger_header(ledger: Ledger) -> _Header:
    return {
        "key": ledger.key.as_dict(),
        "shards": sorted(ledger.learnt),
        "unknown_through": ledger.unknown_through,
    }


def _ledger_members(ledger: Ledger, name: str) -> dict[str, bytes]:
    members = {}
    for shard in sorted(ledger.learnt):
        members[f"{name}-learnt-{shard}.arrows"] = ledger.learnt[shard].to_bytes()
    if ledger.labelled is not None:
        members[f"{name}-labelled.arrows"] = table_to_bytes(ledger.labelled)
    return members


def decode_state(data: bytes, source: str) -> State:
    """Reads what `encode_state` gave, or raises a `CalibratorFileError` that names `source`."""
    return _unzip(data, source, _read_state)


def encode_shard(adapter: Adapter) -> bytes:
    """One adapter alone, in the same kind of archive as a whole state."""
    return _zip({}, {"shard.arrows": encode_adapters({0: adapter})})


def decode_shard(data: bytes, source: str) -> Adapter:
    """Reads what `encode_shard` gave, or raises a `CalibratorFileError` that names `source`."""
    return _unzip(data, source, _read_shard)


def encode_adapters(adapters: Mapping[_Name, Adapter]) -> bytes:
    """An Arrow stream with a row for each adapter: its name, a JSON header and its numbers."""
    rows = [_adapter_row(name, adapters[name]) for name in sorted(adapters)]
    return table_to_bytes(pa.Table.from_pylist(rows, _ADAPTERS_SCHEMA))


def decode_adapters(data: bytes) -> dict[Any, Adapter]:
    """Reads what `encode_adapters` gave. The keys are the names that it was given."""
    adapters = {}
    for row in table_from_bytes(data).to_pylist():
        name = json.loads(row["name"])
        adapters[name] = _read_adapter(json.loads(row["header"]), row["numbers"])
    return adapters


def _adapter_row(name: int | str, adapter: Adapter) -> dict[str, str | bytes]:
    """The numbers are all its arrays, flattened in turn. The header tells their shapes."""
    served_periods = sorted(adapter.served)
    waiting_keys = sorted(adapter.waiting)
    header = {
        "version": FORMAT_VERSION,
        "sizes": adapter.grouped.sizes.tolist(),
        "aim": adapter.aim,
        "clocks": [adapter.advanced_to, adapter.kept_from, adapter.learnt_through],
        "served": served_periods,
        "waiting": waiting_keys,
    }
    if adapter.kept_longer:
        header["kept_longer"] = sorted(adapter.kept_longer.items())
    if adapter.serves_forecasts:
        header["serves_forecasts"] = True
    arrays = [*adapter.knowledge.forecasts, *adapter.knowledge.corrections]
    for period in served_periods:
        arrays.extend(adapter.served[period])
    for key in waiting_keys:
        arrays.extend(adapter.waiting[key])
    numbers = np.concatenate(arrays, axis=None, dtype=_NUMBER)
    return {"name": json.dumps(name), "header": json.dumps(header), "numbers": numbers.tobytes()}


def _read_adapter(header: _Header, data: bytes) -> Adapter:
    """Reads the arrays in the order that `_adapter_row` wrote them."""
    if header["version"] > FORMAT_VERSION:
        raise CalibratorFileError(
            "The adaptive state is a newer release's: upgrade icp-transforms."
        )
    numbers = io.BytesIO(data)

    def next_array(shape: tuple[int, ...]) -> np.ndarray:
        size = _NUMBER.itemsize * math.prod(shape)
        return np.frombuffer(numbers.read(size), _NUMBER).reshape(shape)

    rates, clip, cycle = header["aim"]
    aim = Aim(tuple(rates), tuple(clip) if clip else None, cycle)
    grouped = GroupedLevels(np.array(header["sizes"]))
    adapter = Adapter.start(grouped, aim)
    adapter.advanced_to, adapter.kept_from, adapter.learnt_through = header["clocks"]
    adapter.kept_longer = dict(header.get("kept_longer", []))
    adapter.serves_forecasts = header.get("serves_forecasts", False)

    blank = adapter.knowledge  # It has the shapes of the saved one.
    forecasts = Forecasts._make(next_array(array.shape) for array in blank.forecasts)
    corrections = Corrections._make(next_array(array.shape) for array in blank.corrections)
    adapter.knowledge = Knowledge(forecasts, corrections)

    adjustment_shape = (len(Adjustment._fields), grouped.level_count)
    for period in header["served"]:
        adapter.served[period] = Adjustment._make(next_array(adjustment_shape))
    tally_shape = (len(Tally._fields), grouped.level_count)
    for due, period in header["waiting"]:
        adapter.waiting[due, period] = Tally._make(next_array(tally_shape))
    return adapter


def _zip(header: _Header, members: dict[str, bytes]) -> bytes:
    header = {"format": FORMAT, "version": FORMAT_VERSION, **header}
    header_text = json.dumps(header, default=timedelta.total_seconds)
    members = {"header.json": header_text.encode(), **members}
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w") as archive:
        for name, data in members.items():
            undated = zipfile.ZipInfo(name)  # So equal states are equal files.
            archive.writestr(undated, data, zipfile.ZIP_DEFLATED, _FASTEST_COMPRESSION)
    return sink.getvalue()


def _unzip(
    data: bytes, source: str, read: Callable[[zipfile.ZipFile, _Header], _Content]
) -> _Content:
    """What `read` makes of the archive and its header, if this release knows its version."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            header = json.loads(archive.read("header.json"))
            if header["version"] <= _LEDGER_VERSION:
                return read(archive, header)
    except _DAMAGE as error:
        is_calibrator = data.startswith(b"ARROW") and b"icp-calibrator v" in data
        cause = "it is a calibrator" if is_calibrator else str(error)
        message = f"{source} is not an adaptive state, or is damaged: {cause}."
        raise CalibratorFileError(message) from error
    raise CalibratorFileError(
        f"{source} has format version {header['version']}, newer than the {_LEDGER_VERSION} that "
        "this release reads. Upgrade icp-transforms."
    )


def _read_shard(archive: zipfile.ZipFile, header: _Header) -> Adapter:
    return decode_adapters(archive.read("shard.arrows"))[0]


def _read_state(archive: zipfile.ZipFile, header: _Header) -> State:
    calibrator = FittedCalibrator.from_bytes(archive.read("calibrator.icp"))
    model = AdaptiveModel(calibrator, AdaptiveOptions(**header["options"]))
    now = _read_snapshot(archive, header, "now")
    # Version 1 kept the state before every run, with that run's first time and number of events.
    landed_at = header["last_run"][0] if "last_run" in header else header.get("leap")
    if landed_at is None or not BEGINNING < header["before"] < landed_at - model.far:
        return State(model, now)
    return State(model, now, Leap(_read_snapshot(archive, header, "before"), landed_at))


def _read_snapshot(archive: zipfile.ZipFile, header: _Header, name: str) -> Snapshot:
    return Snapshot(
        adapters=decode_adapters(archive.read(f"{name}.arrows")),
        latest=header[name],
        unlabelled=_table_if_there(archive, f"{name}-unlabelled.arrows"),
        ledger=_read_ledger(archive, header, name),
    )


def _read_ledger(archive: zipfile.ZipFile, header: _Header, name: str) -> Ledger | None:
    fields = header.get(f"{name}-ledger")
    if fields is None:
        return None
    learnt = {
        shard: Seen.from_bytes(archive.read(f"{name}-learnt-{shard}.arrows"))
        for shard in fields["shards"]
    }
    labelled = _table_if_there(archive, f"{name}-labelled.arrows")
    return Ledger(IdColumn(**fields["key"]), learnt, fields["unknown_through"], labelled)


def _table_if_there(archive: zipfile.ZipFile, member: str) -> pa.Table | None:
    if member not in archive.namelist():
        return None
    return table_from_bytes(archive.read(member))
