"""What every batch job does: read, run, reject, publish and summarise.

A job publishes nothing until its whole pipeline has run, and has used most of its rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, Generic, NamedTuple, TypeVar

import apache_beam as beam

from icp_transforms.errors import IcpError
from icp_transforms.io.write.output import StagedOutput
from icp_transforms.jobs.batch.overview import Overview, progress_bar
from icp_transforms.jobs.runners.running import begin_batch, run_pipeline
from icp_transforms.transforms.common.counters import increase
from icp_transforms.transforms.common.files import WriteRejected
from icp_transforms.values.rows import Rejected
from icp_transforms.values.wording import commonest_reasons, counted

Summary = TypeVar("Summary")

_REJECTED_COUNTER = "rows_set_aside"
_REASON_COUNTER = "rows_set_aside_because "  # followed by the reason
# A reason can quote data, and runners limit the number of counters and the length of their names.
_MOST_REASONS = 20
_LONGEST_REASON = 200


class RunResult(NamedTuple):
    """What a job's pipeline did. The lines are for the summary."""

    counters: Mapping[str, int]  # Beam's, by name; 0 for any that was never counted
    used_rows: int
    read_lines: list[str]
    rejected_lines: list[str]


class BatchJob(ABC, Generic[Summary]):
    """A job's constructor plans its input and sets `output`. `run` calls the rest, in order.

    It stays in the launching process, so no step of its pipeline may refer to it.
    """

    verb: ClassVar[str]  # heads the progress bar
    output: StagedOutput

    def __init__(self, beam_args: Sequence[str]) -> None:
        begin_batch(beam_args)
        self.beam_args = beam_args
        self._overviews: list[Overview] = []
        self._rejected: list[beam.PCollection] = []

    @abstractmethod
    def build(self, pipeline: beam.Pipeline) -> None:
        """Adds the job's steps. It calls `describe` for each input, and `reject` for every loss."""

    @abstractmethod
    def count_used_rows(self, counters: Mapping[str, int]) -> int:
        """How many rows the finished pipeline did not reject."""

    @abstractmethod
    def publish(self, result: RunResult) -> Summary:
        """Writes the job's files and its rejected rows. The scratch files are still there."""

    def describe(self, tables: beam.PCollection, overview: Overview) -> None:
        """Has the summary say what these tables held."""
        tables | overview
        self._overviews.append(overview)

    def reject(self, *rejected: beam.PCollection) -> None:
        """Has these `Rejected` rows counted, and kept with the output."""
        self._rejected.extend(rejected)

    def run(self) -> Summary:
        with self.output, progress_bar(self.verb):
            counters = run_pipeline(self._build_with_rejected, self.beam_args)
            used_rows = self.count_used_rows(counters)
            _refuse_if_most_are_rejected(counters, used_rows)
            result = RunResult(
                counters,
                used_rows,
                read_lines=[line for overview in self._overviews for line in overview.lines()],
                rejected_lines=_rejected_lines(counters, self.output.rejected_path),
            )
            return self.publish(result)

    def _build_with_rejected(self, pipeline: beam.Pipeline) -> None:
        self.build(pipeline)
        rejected = self._rejected | "AllRejected" >> beam.Flatten()
        rejected | beam.ParDo(CountRejected())
        rejected | WriteRejected(self.output)


class CountRejected(beam.DoFn):
    """Counts the rejected rows, in all and for each of the first reasons that it meets."""

    def setup(self) -> None:
        self._reasons: set[str] = set()

    def process(self, rejected: Rejected) -> None:
        increase(_REJECTED_COUNTER)
        reason = rejected.reason[:_LONGEST_REASON]
        if len(self._reasons) < _MOST_REASONS:
            self._reasons.add(reason)
        if reason in self._reasons:
            increase(_REASON_COUNTER + reason)


def _refuse_if_most_are_rejected(counters: Mapping[str, int], used_rows: int) -> None:
    rejected_rows = counters[_REJECTED_COUNTER]
    if rejected_rows > used_rows:
        raise IcpError(
            f"{rejected_rows:,} of {rejected_rows + used_rows:,} rows were rejected, so nothing "
            f"was written: {_commonest_reasons(counters)}"
        )


def _rejected_lines(counters: Mapping[str, int], path: str) -> list[str]:
    rows = counters[_REJECTED_COUNTER]
    if not rows:
        return []
    return [f"Rejected {counted(rows, 'row')}, kept in {path}: {_commonest_reasons(counters)}"]


def _commonest_reasons(counters: Mapping[str, int]) -> str:
    rows_of = {
        name.removeprefix(_REASON_COUNTER): rows
        for name, rows in counters.items()
        if name.startswith(_REASON_COUNTER)
    }
    return commonest_reasons(rows_of)
