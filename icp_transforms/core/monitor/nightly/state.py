"""The state of `icp monitor`, and its bytes: a ZIP of JSON, counts and Arrow tables."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any, TypeAlias

import orjson
import pyarrow as pa
from pydantic import TypeAdapter

from icp_transforms.core.labels.seen import Seen
from icp_transforms.core.monitor.counts.counts import Counts
from icp_transforms.core.monitor.nightly.ledger import CountedRows
from icp_transforms.core.monitor.nightly.open_windows import OpenWindows, Progress
from icp_transforms.core.monitor.nightly.rows import Waiting
from icp_transforms.errors import IcpError
from icp_transforms.values.schedule import Schedule
from icp_transforms.values.table_bytes import table_from_bytes, table_to_bytes
from icp_transforms.values.wording import START_AFRESH

SharedOptions: TypeAlias = dict[str, str]  # by name, those that all runs of one state must share

_FORMAT = "icp-monitor-state"
_VERSION = 1
_FASTEST_COMPRESSION = 1
_FINDERS = pa.schema({"group": pa.string(), "state": pa.binary()})
_DAMAGE = (zipfile.BadZipFile, zlib.error, pa.ArrowException, LookupError, ValueError, OSError)


@dataclass
class MonitorState:
    """`calibrators` are the bytes, by id, of those that served the events that wait."""

    terms: SharedOptions
    windows: OpenWindows
    ledger: CountedRows = field(default_factory=CountedRows)
    waiting: Waiting = field(default_factory=Waiting)
    calibrators: dict[str, bytes] = field(default_factory=dict)


def encode_state(state: MonitorState) -> bytes:
    """Equal states give equal bytes."""
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w") as archive:
        for name, data in _members(state):
            undated = zipfile.ZipInfo(name)
            archive.writestr(undated, data, zipfile.ZIP_DEFLATED, _FASTEST_COMPRESSION)
    return sink.getvalue()


def decode_state(
    data: bytes, source: str, terms: SharedOptions, schedule: Schedule
) -> MonitorState:
    """Reads what `encode_state` gave. Raises `IcpError` unless it was kept on the same terms."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_header(orjson.loads(archive.read("header.json")), source, terms)
            return _read(archive, terms, schedule)
    except IcpError:
        raise
    except _DAMAGE as error:
        raise IcpError(
            f"{source} is not a state of `icp monitor`, or is damaged: {error}"
        ) from error


def _members(state: MonitorState) -> Iterator[tuple[str, bytes]]:
    windows = state.windows
    header = {"format": _FORMAT, "version": _VERSION, "terms": state.terms}
    yield "header.json", orjson.dumps(header)
    progress = TypeAdapter(Progress).dump_python(windows.progress, mode="json")
    yield "progress.json", orjson.dumps(progress, option=orjson.OPT_SORT_KEYS)
    yield "counts", windows.counts.to_bytes()
    groups = sorted(windows.finders)
    finders = pa.table([groups, [windows.finders[group] for group in groups]], schema=_FINDERS)
    yield "finders.arrows", table_to_bytes(finders)
    for each in fields(CountedRows):
        yield f"ledger/{each.name}.arrows", getattr(state.ledger, each.name).to_bytes()
    for each in fields(Waiting):
        for number, table in enumerate(getattr(state.waiting, each.name)):
            yield f"waiting/{each.name}/{number}.arrows", table_to_bytes(table)
    for id, calibrator in sorted(state.calibrators.items()):
        yield f"calibrators/{id}", calibrator


def _check_header(header: dict[str, Any], source: str, terms: SharedOptions) -> None:
    if header["format"] != _FORMAT:
        raise IcpError(f"{source} is the state of another command. Give each its own `state`.")
    if header["version"] > _VERSION:
        raise IcpError(f"{source} is a newer release's state: upgrade icp-transforms.")
    for name, then in header["terms"].items():
        if terms.get(name) != then:
            raise IcpError(
                f"{source} was kept with `{name}` as {then}, and this run has {terms.get(name)}. "
                f"{START_AFRESH}"
            )


def _read(archive: zipfile.ZipFile, terms: SharedOptions, schedule: Schedule) -> MonitorState:
    def within(folder: str) -> dict[str, bytes]:
        names = [name for name in archive.namelist() if name.startswith(folder)]
        return {name.removeprefix(folder): archive.read(name) for name in names}

    finders = table_from_bytes(archive.read("finders.arrows")).to_pylist()
    windows = OpenWindows(
        schedule,
        progress=TypeAdapter(Progress).validate_json(archive.read("progress.json")),
        counts=Counts.from_bytes(archive.read("counts")),
        finders={row["group"]: row["state"] for row in finders},
    )
    seen = [
        Seen.from_bytes(archive.read(f"ledger/{each.name}.arrows")) for each in fields(CountedRows)
    ]
    tables = [
        [table_from_bytes(data) for data in within(f"waiting/{each.name}/").values()]
        for each in fields(Waiting)
    ]
    return MonitorState(
        terms, windows, CountedRows(*seen), Waiting(*tables), within("calibrators/")
    )
