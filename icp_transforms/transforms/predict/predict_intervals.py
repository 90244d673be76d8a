"""Add calibrated predictions and conformal intervals to a PCollection."""

import os
import warnings
from collections.abc import Sequence
from datetime import timedelta

import apache_beam as beam

from icp_transforms.core.score.calibrator import scorer_of
from icp_transforms.errors import InfiniteIntervalWarning
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.options.intervals import IntervalOptions, PredictArguments
from icp_transforms.transforms.common import arrow_coder  # noqa: F401  (registers the coder)
from icp_transforms.transforms.common.calibrator_source import (
    CalibratorArgument,
    resolve_calibrator,
)
from icp_transforms.transforms.common.outputs import REJECTED, with_outputs
from icp_transforms.transforms.common.scored_types import scored_type
from icp_transforms.transforms.predict.score import ScoreSettings, score_elements


class PredictIntervals(beam.PTransform):
    """Give each row `calibrated`, `lower`, `upper`, `level`, `guarantee` and `calibrator_id`.

    Dicts, RunInference results and bare numbers come out as dicts; Beam rows, named tuples and
    dataclasses as Beam rows; pairs keep their key; Arrow tables, the fast path, stay tables.
    Timestamps and windows are kept. Rows that cannot be scored go to the result's `.rejected`.
    A row's group, series, scale or band is read from the fields that the calibrator was fitted on.

    Args:
        calibrator: A `Calibrator`, the path of one, or the output of `FitCalibrator`.
        prediction: The field that holds the model's raw prediction.
        method: As in `Calibrator.predict`.
        alpha: As in `Calibrator.predict`.
        side: As in `Calibrator.predict`.
        clip: As in `Calibrator.predict`.
        whole: As in `Calibrator.predict`.
        unseen_group: As in `Calibrator.predict`.
        mean_range: As in `Calibrator.predict`.
        quantiles: As in `Calibrator.predict`.
        label_set: As in `Calibrator.predict`.
        by_class: As in `Calibrator.predict`.
        probability_range: As in `Calibrator.predict`.
        mark_out_of_range: As in `Calibrator.predict`.
        threshold: A number, or the field that holds one. Adds the probability of a label above it.
        prefix: Put before each added name. An input field is never overwritten.
        refresh: How often workers reread a calibrator path, such as "30s". Each version that
            they use is copied to `PATH.versions/`, for the monitor.

    Examples:
        >>> calibrator = Calibrator.fit_split([0], [0], [0] * 19, range(1, 20))
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     scored = pipeline | beam.Create([{"prediction": 0}]) | PredictIntervals(calibrator)
        ...     _ = scored | beam.Map(lambda row: print(row["lower"], row["upper"]))
        -18.0 18.0
    """

    _warns_of_range = True

    def __init__(
        self,
        calibrator: CalibratorArgument,
        *,
        prediction: str = "prediction",
        method: str = "sicp",
        alpha: float | Sequence[float] | None = None,
        side: str = "symmetric",
        clip: tuple[float | None, float | None] | None = None,
        whole: bool = False,
        unseen_group: str = "reject",
        mean_range: bool = False,
        prefix: str = "",
        refresh: str | timedelta | float | None = None,
        quantiles: Sequence[float] = (),
        threshold: float | str | None = None,
        label_set: bool = False,
        by_class: bool = False,
        probability_range: bool = False,
        mark_out_of_range: bool = False,
    ) -> None:
        super().__init__()
        options = IntervalOptions.pick(PredictArguments.pick(locals()))
        self._source, self._side_input = resolve_calibrator(calibrator, refresh)
        is_at_hand = isinstance(calibrator, Calibrator)
        is_path = isinstance(calibrator, str | os.PathLike)
        self._settings = ScoreSettings(
            options,
            prediction,
            prefix,
            is_fixed=is_at_hand or (is_path and refresh is None),
            warns_of_infinite=not is_at_hand,  # The caller is warned here, which is sooner.
            warns_of_range=self._warns_of_range,
        )
        if isinstance(calibrator, Calibrator):
            warning = scorer_of(calibrator, options).infinite_warning()
            if warning:
                warnings.warn(warning, InfiniteIntervalWarning, stacklevel=2)

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        settings = self._settings
        element_type = scored_type(rows.element_type, settings.options.columns(), settings.prefix)
        score = beam.ParDo(score_elements(self._source, settings), self._side_input)
        outputs = rows | "Score" >> score.with_outputs(REJECTED, main="scored")
        outputs.scored.element_type = element_type
        return with_outputs(outputs.scored, rejected=outputs[REJECTED])


class PredictForSummary(PredictIntervals):
    """For a job whose summary tells of predictions out of range, so that workers log nothing."""

    _warns_of_range = False
