"""Labels that come in files of their own, for `icp monitor` and `icp score --adapt`."""

import posixpath
import shutil
import uuid
import warnings
from collections.abc import Iterable, Mapping, Sequence

import apache_beam as beam

from icp_transforms.core.labels.overlap import LEAST_SHARE
from icp_transforms.io import storage
from icp_transforms.io.read.reading import InputPlan, plan_input
from icp_transforms.io.scratch import Scratch, replacing
from icp_transforms.io.write.output import StagedOutput
from icp_transforms.jobs.batch.gather import WriteLinesOnce
from icp_transforms.jobs.runners.running import is_local_runner
from icp_transforms.options.monitor import MonitorJob
from icp_transforms.options.score import ScoreJob
from icp_transforms.transforms.join.tables import JoinLabelTables
from icp_transforms.values.json_text import json_lines
from icp_transforms.values.rows import Rejected

_BYTES_A_BUCKET = 64_000_000  # of the files. A cluster's worker holds one bucket's rows in memory.
_LINES_A_FILE = 50_000  # what the local runner holds of them in memory


def plan_labels(job: MonitorJob | ScoreJob, *, reads_times: bool = False) -> InputPlan:
    """Plans to read the job's `labels`.

    Unless it `reads_times`, or the join needs them, times are left as they are written. A label
    with a bad one then still joins, if its id is unique.
    """
    needs_times = job.joins_by_time(job.timestamp)
    return plan_input(
        job.labels,
        job.read,
        numbers=[job.label],
        labels=job,
        timestamps=[job.timestamp] if reads_times or needs_times else [],
        required=job.id_columns,
        optional=[] if needs_times else [job.timestamp],
        only_named=True,
        finds_totals=False,  # A total that was forecast has its label. Any other finds no event.
    )


class LabelJoin:
    """Joins a job's labels to its events. Those that it does not use go beside the output."""

    def __init__(
        self, job: MonitorJob | ScoreJob, output: StagedOutput, beam_args: Sequence[str]
    ) -> None:
        self._job = job
        stem, _ = posixpath.splitext(output.path)
        self.unmatched_path = f"{stem}.unmatched.jsonl"
        self._unmatched = output.scratch.subfolder("unmatched")
        # That runner shuffles in memory, so rows go by way of its disk. It also never retries.
        self._spill = output.local_scratch.subfolder("join") if is_local_runner(beam_args) else None

    def join(
        self,
        events: beam.PCollection,
        labels: beam.PCollection,
        plans: Iterable[InputPlan],
        *,
        label_time: str | None = None,
        may_match_nothing: bool = False,
        more_may_come: bool = False,
    ) -> beam.PCollection:
        """Gives what `JoinLabelTables` does. `plans` are those of the events and of the labels."""
        job = self._job
        self._may_match_nothing = may_match_nothing
        joined = events | JoinLabelTables(
            labels,
            id=job.id,
            issued=job.issued,
            label=job.label,
            positive=job.positive,
            buckets=sum(plan.total_bytes for plan in plans) // _BYTES_A_BUCKET + 1,
            timestamp=job.timestamp,
            times=job.read,
            label_time=label_time,
            spill=self._spill,
            may_match_nothing=may_match_nothing,
            more_may_come=more_may_come,
        )
        lines = joined.unmatched | "UnmatchedLines" >> beam.Map(_as_line)
        if self._spill:
            lines | "KeepUnmatched" >> beam.ParDo(_WriteAsTheyCome(self._unmatched))
        else:
            lines | "KeepUnmatched" >> WriteLinesOnce(self._unmatched)
        return joined

    def publish(self, unmatched_labels: int) -> str:
        """After the pipeline has run, given the counter of that name. Gives a summary's line."""
        with replacing(self.unmatched_path) as draft, storage.create(draft) as file:
            for path in self._unmatched.finished_files():
                with storage.open_raw(path) as part:
                    shutil.copyfileobj(part, file)
        return f"Unmatched labels: {unmatched_labels:,}, in {self.unmatched_path}"

    def warn_if_few_match(self, counters: Mapping[str, int]) -> None:
        """In place of the error that a join gives unless it `may_match_nothing`."""
        matched = counters["matched_labels"]
        labels = matched + counters["unmatched_labels"]
        if self._may_match_nothing and matched < LEAST_SHARE * labels:
            warnings.warn(
                f"Only {matched:,} of {labels:,} labels match an event that waits for one. They "
                f"may have been sent before: {self.unmatched_path} has each one's reason.",
                stacklevel=1,
            )


class _WriteAsTheyCome(beam.DoFn):
    """A retried bundle would write its lines twice, so this is for a runner that never retries."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch

    def start_bundle(self) -> None:
        self._lines: list[bytes] = []
        self._bundle = uuid.uuid4().hex
        self._files = 0

    def process(self, line: bytes) -> None:
        self._lines.append(line)
        if len(self._lines) >= _LINES_A_FILE:
            self.finish_bundle()

    def finish_bundle(self) -> None:
        if self._lines:
            self._scratch.write(f"{self._bundle}-{self._files:08d}", b"".join(self._lines))
            self._files += 1
        self._lines = []


def _as_line(unmatched: Rejected) -> bytes:
    return json_lines([unmatched._asdict()])
