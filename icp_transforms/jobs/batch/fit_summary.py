"""What `icp fit` says of the calibrator that it wrote."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from icp_transforms.core.fitted.levels import Levels
from icp_transforms.core.score.calibrator import chosen_centers, content_of
from icp_transforms.evaluation.class_coverage import coverage_in_d2
from icp_transforms.evaluation.step_cost import step_cost_note
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.values.wording import counted

_BINARY_NOTE = (
    "The labels are 0 and 1, so the calibrated predictions are probabilities. For more, use "
    "icp score --method ticp --probability-range --label-set"
)


@dataclass(frozen=True)
class FitSummary:
    calibrator: Calibrator
    output: str
    file_bytes: int
    rows: int
    lines: list[str]  # on what was read and rejected
    harm: str  # what the fit makes worse, if anything

    def __str__(self) -> str:
        calibrator = self.calibrator
        headline = (
            f"Fitted calibrator {calibrator.id} on {counted(self.rows, 'row')}: {self._size()}, "
            f"alpha {calibrator.alpha:g}. Wrote {self.output}"
        )
        return "\n".join([headline, *self.lines, *self._notes()])

    def _notes(self) -> Iterator[str]:
        content = content_of(self.calibrator)
        if content.options.center == "auto":
            yield self._choice()
        if content.series:
            yield self._series()
        if content.binary:
            yield _BINARY_NOTE
        if content.binary and not content.score.banded:
            alpha = self.calibrator.alpha
            coverage = coverage_in_d2(self._groups(), alpha, is_scaled=content.score.is_scaled)
            yield from coverage.sentences(alpha)
        if self.harm:
            yield f"Warning: {self.harm}"
        elif cost_note := step_cost_note(self.calibrator):
            yield cost_note

    def _groups(self) -> list[Levels]:
        return content_of(self.calibrator).groups_in_use

    def _size(self) -> str:
        levels = counted(sum(len(each.values) for each in self._groups()), "level")
        if not self.calibrator.groups:
            return levels
        return f"{levels} in {counted(len(self.calibrator.groups), 'group')}"

    def _choice(self) -> str:
        centers = f"the centre {self.calibrator.center}"
        if self.calibrator.groups:
            counts = chosen_centers(self.calibrator).most_common()
            parts = [f"{name} for {counted(groups, 'group')}" for name, groups in counts]
            centers = f"the centre {', '.join(parts)}"
        sizes = np.concatenate([each.fit_counts for each in self._groups()])
        span = f"{sizes.min():,}"
        if sizes.max() > sizes.min():
            span += f" to {sizes.max():,}"
        return f"Cross-validation chose {centers}, and levels of {span} fitting rows."

    def _series(self) -> str:
        content = content_of(self.calibrator)
        assert content.series
        note = (
            f"{len(content.series.ids):,} series, each in its own units. They take "
            f"{content.series.nbytes:,} of the file's {self.file_bytes:,} bytes."
        )
        are_most_of_it = 2 * content.series.nbytes > self.file_bytes
        if are_most_of_it and self.file_bytes > content.options.max_bytes:
            note += " That is over `max_bytes`, since no series is ever left out."
        return note
