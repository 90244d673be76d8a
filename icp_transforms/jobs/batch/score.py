"""The job behind `icp score`: files of predictions in, the same rows with intervals out."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext

import apache_beam as beam
import pyarrow as pa

from icp_transforms.errors import IcpError
from icp_transforms.io.read.reading import InputPlan, plan_input
from icp_transforms.io.write.output import StagedOutput
from icp_transforms.io.write.writers import CsvWriter, JsonLinesWriter, with_bare_blanks
from icp_transforms.jobs.batch.overview import Overview
from icp_transforms.jobs.batch.scoring import Scoring
from icp_transforms.jobs.batch.skeleton import BatchJob, RunResult
from icp_transforms.jobs.runners.running import is_sequential
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.memory.state_files import StateFile, claim_state
from icp_transforms.options.score import ScoreJob
from icp_transforms.transforms.common.files import ReadTables, WriteTables
from icp_transforms.values.columns import overwrite_reason
from icp_transforms.values.wording import counted


def run_score(job: ScoreJob, beam_args: Sequence[str] = ()) -> str:
    """Scores the input, publishes the output, and gives a summary for the user."""
    with claim_state(job.state) if job.state else nullcontext() as state_file:
        return _Score(job, state_file, beam_args).run()


class _Score(BatchJob[str]):
    verb = "Scoring"

    def __init__(
        self, job: ScoreJob, state_file: StateFile | None, beam_args: Sequence[str]
    ) -> None:
        super().__init__(beam_args)
        self._job = job
        self._scoring = _scoring_for(job, Calibrator.load(job.calibrator), state_file, beam_args)
        self._in_order = self._scoring.keeps_order and is_sequential(beam_args)
        self.output = StagedOutput(
            job.output, escape_formulas=job.escape_formulas, in_order=self._in_order
        )
        self._writes_csv = issubclass(self.output.writer, CsvWriter)
        self._added = [field.with_name(job.prefix + field.name) for field in self._scoring.added()]
        self._plan = self._plan_input()

    def build(self, pipeline: beam.Pipeline) -> None:
        tables = pipeline | ReadTables(self._plan, in_order=self._in_order)
        overview = Overview(
            self._plan,
            self.output.scratch,
            numbers=[self._job.prediction],
            group_by=self._scoring.calibrator.group_by,
            timestamp=self._job.timestamp,
        )
        self.describe(tables, overview)
        scored = self._scoring.apply(tables, self._plan, self.output)
        self.reject(tables.rejected, scored.rejected)
        reads_only_text = all(split.reader.is_all_text for split in self._plan.splits)
        if reads_only_text and self._writes_csv:
            scored = scored | beam.Map(with_bare_blanks)
        scored | WriteTables(self.output)

    def count_used_rows(self, counters: Mapping[str, int]) -> int:
        return counters["scored_rows"]

    def publish(self, result: RunResult) -> str:
        input_fields = [pa.field(name, pa.string()) for name in self._plan.names]
        self._scoring.save()
        self.output.commit(empty_schema=pa.schema(input_fields + self._added))
        lines = list(self._count_lines(result))
        lines += result.read_lines
        lines += self._scoring.finish(result.counters)
        lines += result.rejected_lines
        return "\n".join(lines)

    def _plan_input(self) -> InputPlan:
        job = self._job
        columns = self._scoring.columns()
        added_names = [field.name for field in self._added]
        keep_lines = self.output.writer is JsonLinesWriter
        optional = list(columns.optional)
        if keep_lines and not columns.timestamps:
            optional.append(job.timestamp)  # for the summary, as only named fields are parsed then
        plan = plan_input(
            job.input,
            job.read,
            numbers=columns.numbers,
            labels=job,
            timestamps=columns.timestamps,
            required=columns.required,
            optional=optional,
            keep_lines=keep_lines,
            added=added_names,
            numbers_if_clean=[] if self._writes_csv else [job.label],
            infer_types=job.infer_types,
        )
        reason = overwrite_reason(plan.names, added_names)
        if reason:
            raise IcpError(reason)
        return plan

    def _count_lines(self, result: RunResult) -> Iterator[str]:
        rows = counted(result.used_rows, "row")
        calibrator_id = self._scoring.calibrator.id
        yield f"Scored {rows} with calibrator {calibrator_id}. Wrote {self._job.output}"
        fallback_rows = result.counters["fallback_rows"]
        if fallback_rows:
            yield (
                f"{counted(fallback_rows, 'row')} got a fallback, as an unseen group or series "
                "does: see the guarantee column"
            )
        infinite_rows = result.counters["infinite_rows"]
        if infinite_rows:
            what = "interval or quantile" if self._job.quantiles else "interval"
            yield f"{counted(infinite_rows, 'row')} got an infinite {what}"


def _scoring_for(
    job: ScoreJob, calibrator: Calibrator, state_file: StateFile | None, beam_args: Sequence[str]
) -> Scoring:
    if not job.adapt:
        return Scoring(job, calibrator)
    # It loads SciPy, which takes a while.
    from icp_transforms.jobs.batch.adapt import AdaptiveScoring

    return AdaptiveScoring(job, calibrator, state_file, beam_args)
