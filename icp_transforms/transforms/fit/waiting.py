"""Where a fit's rows wait between its passes: in the runner, or else in a scratch folder."""

import pickle
from collections.abc import Iterable
from typing import Any, TypeAlias, TypeVar

import apache_beam as beam

from icp_transforms.io.scratch import Scratch
from icp_transforms.transforms.common.spilling import Spilled, spill_parts

_Key = TypeVar("_Key")
_Rows = TypeVar("_Rows")
Waiting: TypeAlias = _Rows | Spilled


def waiting_in(
    scratch: Scratch | None, batches: beam.PCollection, label: str = "Wait"
) -> beam.PCollection:
    """The batches as `Waiting` ones, for a step that cannot start until all of them are there."""
    if scratch is None:
        return batches
    return batches | label >> beam.Map(put_away, scratch).with_output_types(Any)


def put_away(rows: _Rows, scratch: Scratch | None) -> Waiting[_Rows]:
    [(_, waiting)] = put_each_away([(None, rows)], scratch)
    return waiting


def put_each_away(
    pieces: Iterable[tuple[_Key, _Rows]], scratch: Scratch | None
) -> Iterable[tuple[_Key, Waiting[_Rows]]]:
    """For the keyed pieces of one batch, which share a file."""
    if scratch is None:
        return pieces
    pickled = ((key, pickle.dumps(rows, pickle.HIGHEST_PROTOCOL)) for key, rows in pieces)
    return spill_parts(pickled, scratch)


def take_back(waiting: Waiting[_Rows]) -> _Rows:
    if isinstance(waiting, Spilled):
        return pickle.loads(waiting.read())
    return waiting
