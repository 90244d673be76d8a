"""The job behind `icp score`: files of predictions in, the same rows with intervals out."""

from collections.abc import Mapping, Sequence

import apache_beam as beam
import pyarrow as pa

from icp_transforms.core.calibrator import Calibrator
from icp_transforms.errors import IcpError
from icp_transforms.io import storage
from icp_transforms.io.output import StagedOutput
from icp_transforms.io.reading import plan_input
from icp_transforms.jobs.adapt import AdaptiveScoring
from icp_transforms.jobs.progress import (
    CountRejected,
    Rejections,
    ShowProgress,
    progress_bar,
    rows_text,
)
from icp_transforms.jobs.runner import begin_batch, is_sequential, run_pipeline
from icp_transforms.jobs.scoring import Scoring
from icp_transforms.options.score import ScoreJob
from icp_transforms.transforms.files import ReadTables, WriteRejected, WriteTables
from icp_transforms.values.columns import overwrite_reason

_NOTE_OF_COUNTER = {
    "fallback_rows": "got a fallback: see the guarantee column",
    "infinite_rows": "got an infinite interval",
}


def run_score(job: ScoreJob, beam_args: Sequence[str] = ()) -> str:
    """Scores the input, publishes the output, and gives a summary for the user."""
    begin_batch(beam_args)
    scoring = (AdaptiveScoring if job.adapt else Scoring)(job, Calibrator.load(job.calibrator))
    plan = plan_input(job.input, job.read, **scoring.columns()._asdict())
    added = [field.with_name(job.prefix + field.name) for field in scoring.added()]
    if reason := overwrite_reason(plan.names, [field.name for field in added]):
        raise IcpError(reason)
    in_order = scoring.keeps_order and is_sequential(beam_args)
    output = StagedOutput(job.output, escape_formulas=job.escape_formulas, in_order=in_order)

    def build(pipeline: beam.Pipeline) -> None:
        tables = pipeline | ReadTables(plan, in_order)
        tables | beam.ParDo(ShowProgress())
        with storage.writing(output.path):
            scored = scoring.apply(tables, plan, output.staging)
        scored | WriteTables(output)
        rejected = (tables.rejected, scored.rejected) | "AllRejected" >> beam.Flatten()
        rejected | beam.ParDo(CountRejected())
        rejected | WriteRejected(output)

    with output, progress_bar("Scoring"):
        counters = run_pipeline(build, beam_args)
        rejections = Rejections.from_counters(counters)
        rejections.refuse_if_most(counters["scored_rows"])
        output.commit(pa.schema([*((name, pa.string()) for name in plan.names), *added]))
        notes = scoring.finish(counters, output.staging)
    return "\n".join([*_counts(scoring, counters), *notes, *rejections.lines(output.rejected_path)])


def _counts(scoring: Scoring, counters: Mapping[str, int]) -> list[str]:
    return [
        f"Scored {rows_text(counters['scored_rows'])} with calibrator {scoring.calibrator.id}. "
        f"Wrote {scoring.job.output}",
        *(
            f"{rows_text(counters[n])} {note}"
            for n, note in _NOTE_OF_COUNTER.items()
            if counters[n]
        ),
    ]
