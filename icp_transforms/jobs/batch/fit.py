"""The job behind `icp fit`: files of labelled predictions in, a calibrator file out."""

from collections.abc import Mapping, Sequence

import apache_beam as beam

from icp_transforms.core.fitted.scores import score_for
from icp_transforms.core.score.calibrator import levels_of
from icp_transforms.errors import IcpError
from icp_transforms.io.read.reading import InputPlan, plan_input
from icp_transforms.io.scratch import Scratch, publish
from icp_transforms.io.storage import write_atomically
from icp_transforms.io.write.output import StagedOutput
from icp_transforms.jobs.batch.fit_summary import FitSummary
from icp_transforms.jobs.batch.overview import Overview
from icp_transforms.jobs.batch.overwriting import refuse_input_as_output
from icp_transforms.jobs.batch.skeleton import BatchJob, RunResult
from icp_transforms.jobs.runners.running import is_local_runner
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.options.fit import FitArguments, FitJob
from icp_transforms.transforms.common.files import ReadTables
from icp_transforms.transforms.fit.fit_calibrator import FitForSummary, Fitted

# Running jobs may poll the output, so a fit waits in this scratch file until it is judged good.
_CANDIDATE = "calibrator.icp"
_HARM = "harm.txt"  # beside it: what it makes worse, or nothing


def run_fit(job: FitJob, beam_args: Sequence[str] = ()) -> FitSummary:
    return _Fit(job, beam_args).run()


class _Fit(BatchJob[FitSummary]):
    verb = "Fitting"

    def __init__(self, job: FitJob, beam_args: Sequence[str]) -> None:
        super().__init__(beam_args)
        self._job = job
        self._plan = _plan(job)
        self._fit = _fit_step(job, self._plan)
        self.output = StagedOutput(job.output, has_tables=False)
        if is_local_runner(beam_args):
            self._fit = self._fit.spilling_to(self.output.local_scratch.subfolder("rows"))

    def build(self, pipeline: beam.Pipeline) -> None:
        job = self._job
        scratch = self.output.scratch
        tables = pipeline | ReadTables(self._plan)
        numbers = [job.prediction] if job.positive else [job.prediction, job.label]
        self.describe(tables, Overview(self._plan, scratch, numbers=numbers, group_by=job.group_by))
        calibrators = tables | self._fit
        calibrators | "Save" >> beam.Map(_save_candidate, scratch)
        self.reject(tables.rejected, calibrators.rejected)

    def count_used_rows(self, counters: Mapping[str, int]) -> int:
        self._candidate_bytes = self.output.scratch.read(_CANDIDATE)
        self._candidate = Calibrator.from_bytes(self._candidate_bytes)
        if self._job.positive and not self._candidate.binary:
            found = "; ".join(self._plan.assumptions)
            raise IcpError(f"With `positive`, the fit needs rows of both classes: {found}")
        pooled_levels = levels_of(self._candidate)[None]
        return int(pooled_levels.cell_counts.sum())

    def publish(self, result: RunResult) -> FitSummary:
        harm = self.output.scratch.read(_HARM).decode()
        publish(self._job.output, self._candidate_bytes)
        self.output.commit_rejected()
        lines = result.read_lines + result.rejected_lines
        return FitSummary(
            calibrator=self._candidate,
            output=self._job.output,
            file_bytes=len(self._candidate_bytes),
            rows=result.used_rows,
            lines=lines,
            harm=harm,
        )


def _plan(job: FitJob) -> InputPlan:
    plan = plan_input(
        job.input,
        job.read,
        numbers=[job.prediction, job.label, *score_for(job.scale, job.band).columns],
        labels=job,
        required=[*job.group_by, *job.series],
        optional=["timestamp"],  # for the summary's time span
        only_named=True,
    )
    refuse_input_as_output(plan, job.output, "the calibrator")
    return plan


def _fit_step(job: FitJob, plan: InputPlan) -> FitForSummary:
    """With the job's options, and its columns named as the input spells them."""
    arguments = FitArguments.pick(job).as_dict()
    arguments["prediction"] = plan.columns[job.prediction]
    arguments["label"] = plan.columns[job.label]
    arguments["group_by"] = [plan.columns[name] for name in job.group_by]
    arguments["series"] = [plan.columns[name] for name in job.series]
    if job.scale:
        arguments["scale"] = plan.columns[job.scale]
    if job.band:
        arguments["band"] = [plan.columns[name] for name in job.band]
    return FitForSummary(**arguments)


def _save_candidate(fitted: Fitted, scratch: Scratch) -> None:
    write_atomically(scratch.path(_CANDIDATE), fitted.calibrator_file)
    write_atomically(scratch.path(_HARM), (fitted.harm or "").encode())
