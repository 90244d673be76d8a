"""The job behind `icp score`: files of predictions in, the same rows with intervals out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import apache_beam as beam
import numpy as np
import pyarrow as pa

from icp_transforms.core.calibrator import Calibrator
from icp_transforms.core.scoring import Scorer
from icp_transforms.errors import IcpError
from icp_transforms.io.output import StagedOutput
from icp_transforms.io.reading import plan_input
from icp_transforms.jobs.progress import (
    CountRejected,
    Rejections,
    ShowProgress,
    progress_bar,
    rows_text,
)
from icp_transforms.jobs.runner import refuse_template, run_pipeline
from icp_transforms.options.intervals import IntervalOptions
from icp_transforms.options.score import ScoreJob
from icp_transforms.transforms.files import ReadTables, WriteRejected, WriteTables
from icp_transforms.transforms.predict import PredictIntervals
from icp_transforms.values.columns import overwrite_reason


@dataclass(frozen=True)
class ScoreSummary:
    calibrator_id: str
    output: str
    rows: int
    fallback_rows: int
    infinite_rows: int
    rejections: Rejections
    rejected_path: str

    def __str__(self) -> str:
        lines = [
            f"Scored {rows_text(self.rows)} with calibrator {self.calibrator_id}. "
            f"Wrote {self.output}"
        ]
        if self.fallback_rows:
            lines.append(
                f"{rows_text(self.fallback_rows)} got a fallback: see the guarantee column"
            )
        if self.infinite_rows:
            lines.append(f"{rows_text(self.infinite_rows)} got an infinite interval")
        return "\n".join(lines + self.rejections.lines(self.rejected_path))


def run_score(job: ScoreJob, beam_args: Sequence[str] = ()) -> ScoreSummary:
    refuse_template(beam_args)
    options = IntervalOptions.pick(job)
    calibrator = Calibrator.load(job.calibrator)
    plan = plan_input(job.input, job.read, numbers=[job.prediction], required=calibrator.group_by)
    added = Scorer(calibrator, options).score(np.empty(0)).to_arrow().schema
    added_fields = [field.with_name(job.prefix + field.name) for field in added]
    if reason := overwrite_reason(plan.names, [field.name for field in added_fields]):
        raise IcpError(reason)
    output = StagedOutput(job.output, escape_formulas=job.escape_formulas)
    # Workers read a private copy: the original may be replaced in mid-run, and Beam takes seconds
    # to compress a large calibrator into the job's graph.
    snapshot = f"{output.staging}/calibrator.icp"
    predict = PredictIntervals(
        snapshot, prediction=plan.columns[job.prediction], prefix=job.prefix, **options.as_dict()
    )
    # This input may spell a group column differently from the fit's.
    as_in_input = {name: plan.columns[name] for name in calibrator.group_by}
    as_in_fit = {actual: name for name, actual in as_in_input.items()}

    def build(pipeline: beam.Pipeline) -> None:
        tables = pipeline | ReadTables(plan)
        tables | beam.ParDo(ShowProgress())
        scored = _respelled(tables, "SpellAsInFit", as_in_fit) | predict
        _respelled(scored, "SpellAsInInput", as_in_input) | WriteTables(output)
        rejected = (tables.rejected, scored.rejected) | "AllRejected" >> beam.Flatten()
        rejected | beam.ParDo(CountRejected())
        rejected | WriteRejected(output)

    with output, progress_bar("Scoring"):
        calibrator.save(snapshot)
        counters = run_pipeline(build, beam_args)
        rejections = Rejections.from_counters(counters)
        rejections.refuse_if_most(counters["scored_rows"])
        output.commit(pa.schema([*((name, pa.string()) for name in plan.names), *added_fields]))
    return ScoreSummary(
        calibrator.id,
        job.output,
        counters["scored_rows"],
        counters["fallback_rows"],
        counters["infinite_rows"],
        rejections,
        output.rejected_path,
    )


def _respelled(tables: beam.PCollection, step: str, names: Mapping[str, str]) -> beam.PCollection:
    if all(old == new for old, new in names.items()):
        return tables
    return tables | step >> beam.Map(_renamed, names)


def _renamed(table: pa.Table, new_names: Mapping[str, str]) -> pa.Table:
    names = [new_names.get(name, name) for name in table.column_names]
    return table.rename_columns(names).replace_schema_metadata(table.schema.metadata)
