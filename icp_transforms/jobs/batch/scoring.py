"""The step of `icp score` that gives rows their intervals."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import apache_beam as beam
import pyarrow as pa

from icp_transforms.core.score.calibrator import key_columns_of, scorer_of
from icp_transforms.io.read.reading import InputPlan
from icp_transforms.io.write.output import StagedOutput
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.options.intervals import IntervalOptions
from icp_transforms.options.score import ScoreJob
from icp_transforms.transforms.common.outputs import with_outputs
from icp_transforms.transforms.predict.predict_intervals import PredictForSummary


class Columns(NamedTuple):
    """What a scoring step reads, in the terms of `plan_input`."""

    numbers: Sequence[str]
    timestamps: Sequence[str] = ()
    required: Sequence[str] = ()
    optional: Sequence[str] = ()


class Scoring:
    """Scores with a calibrator as it is. A subclass scores in another way."""

    keeps_order = True  # whether tables leave `apply` in the order in which they came

    def __init__(self, job: ScoreJob, calibrator: Calibrator) -> None:
        self.job = job
        self.calibrator = calibrator
        self._options = IntervalOptions.pick(job)
        self._scorer = scorer_of(calibrator, self._options)

    def columns(self) -> Columns:
        numbers = [self.job.prediction, *self._scorer.number_columns]
        return Columns(numbers, required=key_columns_of(self.calibrator))

    def added(self) -> pa.Schema:
        """The columns that `apply` appends, without the prefix."""
        return self._scorer.added_schema()

    def apply(
        self, tables: beam.PCollection, plan: InputPlan, output: StagedOutput
    ) -> beam.PCollection:
        """The scored tables, with `.rejected`. It may use the scratch folder of `output`."""
        # Workers read a private copy: the original may be replaced in mid-run, and Beam takes
        # seconds to compress a large calibrator into the job's graph.
        calibrator_path = output.scratch.path("calibrator.icp")
        self.calibrator.save(calibrator_path)
        # This input may spell a column differently from the fit's.
        named = (*key_columns_of(self.calibrator), *self._scorer.number_columns)
        as_in_input = {name: plan.columns[name] for name in named}
        as_in_fit = {in_input: in_fit for in_fit, in_input in as_in_input.items()}
        prediction = plan.columns[self.job.prediction]
        scored = _respelled(tables, "SpellAsInFit", as_in_fit) | PredictForSummary(
            calibrator_path,
            prediction=as_in_fit.get(prediction, prediction),
            prefix=self.job.prefix,
            **self._options.as_dict(),
        )
        respelled = _respelled(scored, "SpellAsInInput", as_in_input)
        return with_outputs(respelled, rejected=scored.rejected)

    def save(self) -> None:
        """Runs before the output is published, and keeps what the next run needs."""

    def finish(self, counters: Mapping[str, int]) -> list[str]:
        """Runs once the output is published, and gives further lines for the summary."""
        note = self._scorer.out_of_range_note(
            counters["out_of_range_rows"], counters["scored_rows"], can_mark=not self.job.adapt
        )
        return [note] if note else []


def _respelled(tables: beam.PCollection, step: str, names: Mapping[str, str]) -> beam.PCollection:
    """With the columns in `names` renamed. There is no step if that would change nothing."""
    if all(old == new for old, new in names.items()):
        return tables
    return tables | step >> beam.Map(_renamed, names)


def _renamed(table: pa.Table, new_names: Mapping[str, str]) -> pa.Table:
    names = [new_names.get(name, name) for name in table.column_names]
    return table.rename_columns(names).replace_schema_metadata(table.schema.metadata)
