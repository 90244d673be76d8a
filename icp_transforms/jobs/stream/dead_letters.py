"""Gathers what the job's steps set aside, and writes it as dead letters."""

import logging
from collections.abc import Callable, Iterable
from typing import Any

import apache_beam as beam

from icp_transforms.jobs.stream.replay import is_not_replayed
from icp_transforms.jobs.stream.settings import StreamJob
from icp_transforms.transforms.common.counters import increase
from icp_transforms.transforms.connectors.encoding import Outgoing, encode_dead_letter
from icp_transforms.values.rows import Rejected
from icp_transforms.values.schedule import Schedule

_LOG = logging.getLogger(__name__)
_SUBFOLDERS = Schedule.of("1d")


class DeadLetters:
    """Used while the job's graph is built. The steps' labels come from the names given to `add`."""

    def __init__(self) -> None:
        self._encoded: list[beam.PCollection] = []

    def add(
        self,
        name: str,
        rejected: beam.PCollection,
        *,
        stage: str,
        is_due: Callable[[Rejected], bool] = is_not_replayed,
    ) -> None:
        """Takes a step's `Rejected` rows. Those that are not `is_due` were an earlier job's."""
        self._encoded.append(rejected | f"Encode{name}" >> beam.FlatMap(_encode, stage, is_due))

    def write(self, job: StreamJob) -> beam.PCollection:
        """Gives all the letters, as `Outgoing`."""
        letters = self._encoded | "DeadLetters" >> beam.Flatten()
        sink = job.addresses["dead_letters"].write(job, _SUBFOLDERS)
        unsent = letters | "WriteDeadLetters" >> sink
        unsent | "LogUnsent" >> beam.Map(_log_unsent)
        return letters


def _encode(rejected: Any, stage: str, is_due: Callable[[Rejected], bool]) -> Iterable[Outgoing]:
    if is_due(rejected):
        increase("dead_letters")
        yield encode_dead_letter(rejected.row, rejected.reason, stage)


def _log_unsent(letter: Rejected) -> None:
    """The last resort. Failing the job would only bring the same letter again."""
    increase("unsent_dead_letters")
    text = letter.row.decode()
    _LOG.error("A dead letter is only in this log, since %s: %s", letter.reason, text)
