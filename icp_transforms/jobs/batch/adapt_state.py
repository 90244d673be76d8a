"""The state that a run of `icp score --adapt` starts from, and the one that it leaves."""

import pyarrow as pa

from icp_transforms.core.adaptive.model import SHARDS, AdaptiveModel
from icp_transforms.core.adaptive.nightly import Start
from icp_transforms.core.adaptive.state import Leap, Ledger, Snapshot, State, decode_state
from icp_transforms.core.labels.seen import Seen
from icp_transforms.errors import IcpError
from icp_transforms.memory.state_files import StateFile
from icp_transforms.options.columns import IdColumn
from icp_transforms.transforms.adapt.remembered import still_labelled, still_waiting
from icp_transforms.transforms.adapt.rows import EventReader
from icp_transforms.transforms.adapt.run_files import RunFiles
from icp_transforms.values.wording import START_AFRESH


def state_before_run(file: StateFile | None, model: AdaptiveModel, reader: EventReader) -> State:
    """The file's content, or an empty state. Each of its snapshots has a ledger."""
    content = file.read() if file else None
    if file is None or content is None:
        return State(model, _carried_on(Snapshot({}), reader, path=""))
    state = decode_state(content, source=file.path)
    if state.model.terms.key != model.terms.key:
        raise IcpError(
            f"{file.path} was learnt with {state.model.describe()}, and this run has "
            f"{model.describe()}. {START_AFRESH}"
        )
    leap = state.leap
    if leap:
        leap = leap._replace(before=_carried_on(leap.before, reader, file.path))
    return State(model, _carried_on(state.now, reader, file.path), leap)


def state_after_run(state: State, start: Start, files: RunFiles, reader: EventReader) -> State:
    """`state` is the one before the run, whose workers have left their parts in `files`."""
    before = state.leap.before if state.leap and start.undoes_leap else state.now
    assert before.ledger is not None
    left = files.after_this_run
    adapters = dict(before.adapters)
    learnt = {shard: before.ledger.learnt.get(shard, Seen()) for shard in adapters}
    for shard in range(SHARDS):
        adapter = left.read_adapter(shard)
        if adapter is not None:
            adapters[shard] = adapter
            learnt[shard] = left.read_learnt(shard)

    labelled = left.labelled.read()
    if before.ledger.labelled is not None:
        labelled.append(before.ledger.labelled)
    ledger = before.ledger._replace(
        learnt=learnt, labelled=still_labelled(reader, labelled, adapters)
    )
    unlabelled = still_waiting(left.unlabelled.read(), adapters, learnt)
    now = Snapshot(adapters, start.latest, unlabelled, ledger)

    if start.leaps:
        return State(state.model, now, Leap(before, landed_at=start.events.first))
    if start.latest == state.now.latest:
        return State(state.model, now, state.leap)
    return State(state.model, now)


def _carried_on(snapshot: Snapshot, reader: EventReader, path: str) -> Snapshot:
    """With a ledger that knows events as this run does, and waiting events that it can join."""
    key = IdColumn.pick(reader.arguments)
    ledger = snapshot.ledger
    if ledger and ledger.key != key and ledger.key.issued:
        raise IcpError(
            f"{path} knows its events by {_columns_of(ledger.key)}, and this run by "
            f"{_columns_of(key)}. Give the same `id` and `issued`. {START_AFRESH}"
        )
    if ledger is None or ledger.key != key:
        ledger = Ledger(key, learnt={}, unknown_through=snapshot.latest)
    unlabelled = snapshot.unlabelled
    if unlabelled is not None:
        unlabelled = _joinable_now(unlabelled, reader, path)
    return snapshot._replace(unlabelled=unlabelled, ledger=ledger)


def _joinable_now(unlabelled: pa.Table, reader: EventReader, path: str) -> pa.Table:
    arguments = reader.arguments
    needed = [*arguments.id_columns, reader.timestamp, arguments.prediction, arguments.label]
    missing = [name for name in needed if name not in unlabelled.column_names]
    if missing:
        raise IcpError(
            f"The events that wait for labels in {path} have no column {missing[0]!r}. Name the "
            f"columns as the last run did. {START_AFRESH}"
        )
    if arguments.issued and arguments.issued not in unlabelled.column_names:
        # They were served as if each had been made at the time that it is for.
        return unlabelled.append_column(arguments.issued, unlabelled[reader.timestamp])
    return unlabelled


def _columns_of(key: IdColumn) -> str:
    issued = [key.issued] if key.issued else []
    return ", ".join([*key.id_columns, *issued])
