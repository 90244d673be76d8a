"""`AdaptIntervals`: intervals that follow the labels, on Beam."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta
from typing import Any

import apache_beam as beam
import pyarrow as pa

from icp_transforms.errors import IcpError
from icp_transforms.options.adapt import AdaptArguments
from icp_transforms.options.buckets import JoinPace
from icp_transforms.transforms.adapt.parcels import (
    JOINABLE,
    LABELLED,
    PackEvents,
    PackLabelled,
    Parcel,
    added_names,
    unpack,
)
from icp_transforms.transforms.adapt.replay import replay
from icp_transforms.transforms.adapt.rows import EVENT_TIME, LABEL_TIME
from icp_transforms.transforms.adapt.stream import Adapt, JobTiming
from icp_transforms.transforms.common.calibrator_source import (
    CalibratorArgument,
    resolve_calibrator,
)
from icp_transforms.transforms.common.outputs import REJECTED, with_outputs
from icp_transforms.transforms.common.scored_types import scored_type
from icp_transforms.transforms.connectors.decoding import REPLAYED
from icp_transforms.transforms.join.columns import UNMATCHED
from icp_transforms.transforms.join.labelled_copies import LabelledCopies
from icp_transforms.transforms.state.runner_needs import prepare_runner


class AdaptIntervals(beam.PTransform):
    """As `PredictIntervals`, with intervals that adapt to the labels once a period.

    Labels may be in the events or in `labels`, where they may be late, unordered, repeated or
    missing; each is judged by the interval that its event got. Both inputs are in the global
    window, and in a stream their elements are stamped with event time. A live event never waits.
    One whose period ended over a minute ago waits for the watermark to reach that period, so a
    backlog is served in order of time. So is a bounded input, in memory; `icp score` does that for
    files of any size.

    Rows also gain `adapt_alpha`, `adapt_shift` and `adapt_stretch`. The result's `.labelled` holds
    a `label_only` copy of each event that got one of `labels`: flatten it with the result for
    `MonitorCoverage`. `.rejected`, `.rejected_labels` and `.unmatched` hold what was not used.

    Args:
        calibrator: A `Calibrator`, the path of one, or the output of `FitCalibrator`.
        period: How often the intervals change.
        labels: A PCollection of rows or tables with an id, a label and, optionally, its time.
        horizon: How late a label may come. The default is 30 periods and the delay.
        label_delay: A label is not used until this long after its event, even if it came sooner.
        state: For a stream, a folder that keeps what was learnt, and from which a new job resumes.
        prediction: The field that holds the model's raw prediction.
        label: The field that holds the label, in events and in `labels`.
        positive: For two classes such as "yes" and "no", the label that counts as 1.
        id: The field that joins a label to its event, or several.
        timestamp: The field that holds the event time, or None for the element's own.
        issued: For forecasts, the field that says when each was made, which a stream's elements
            are then stamped with. An interval uses only the labels that were known by then.
            `timestamp` is the time that it is for, and its label must have that very time.
        date_order: "dmy" or "mdy", for times like 01/02/2024.
        time_format: How times are written, where that cannot be told.
        time_zone: Such as "Europe/London", for local days and for times that have no zone.
        alpha: As in `AdaptiveCalibrator`.
        method: As in `AdaptiveCalibrator`.
        side: As in `AdaptiveCalibrator`.
        clip: As in `AdaptiveCalibrator`.
        whole: As in `AdaptiveCalibrator`.
        unseen_group: As in `AdaptiveCalibrator`.
        prefix: Put before each added name. An input field is never overwritten.
        refresh: How often workers reread a calibrator path. A new calibrator starts from its own
            fixed intervals, since it has other levels.
        window: As in `JoinLabels`.
        buckets: As in `JoinLabels`.

    Examples:
        >>> import numpy as np
        >>> from icp_transforms import Calibrator
        >>> calibrator = Calibrator.fit([0.0] * 400, np.linspace(-1, 1, 400))
        >>> events = [
        ...     {"timestamp": f"2025-03-{day:02}", "prediction": 0.0, "label": 3 + label}
        ...     for day in range(1, 21)
        ...     for label in np.linspace(-1, 1, 50)
        ... ]
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     scored = pipeline | beam.Create(events) | AdaptIntervals(calibrator, period="1d")
        ...     last = scored | beam.Filter(lambda row: row == row | events[-1])
        ...     _ = last | beam.Map(lambda row: print(round(row["adapt_shift"])))
        3
    """

    def __init__(
        self,
        calibrator: CalibratorArgument,
        *,
        period: str | timedelta | float = "1d",
        labels: beam.PCollection | None = None,
        horizon: str | timedelta | float | None = None,
        label_delay: str | timedelta | float | None = None,
        state: str | os.PathLike[str] | None = None,
        prediction: str = "prediction",
        label: str = "label",
        positive: str | float | None = None,
        id: str | Sequence[str] = "id",
        timestamp: str | None = "timestamp",
        issued: str | None = None,
        date_order: str | None = None,
        time_format: str | None = None,
        time_zone: str | None = None,
        alpha: float | None = None,
        method: str = "sicp",
        side: str = "symmetric",
        clip: tuple[float | None, float | None] | None = None,
        whole: bool = False,
        unseen_group: str = "reject",
        prefix: str = "",
        refresh: str | timedelta | float | None = None,
        window: str | timedelta | float | None = None,
        buckets: int | None = None,
    ) -> None:
        super().__init__()
        if state:
            state = os.fspath(state)
        self._arguments = AdaptArguments.pick(locals())
        self._source, self._side_input = resolve_calibrator(calibrator, refresh)
        self._pace = JoinPace.pick(locals())
        self._labels = labels
        self._timing = JobTiming()

    def expand(self, events: beam.PCollection) -> beam.PCollection:
        """Flink finds a step's saved state by its label, so the labels here must not change."""
        arguments = self._arguments
        inputs = [events] if self._labels is None else [events, self._labels]
        is_bounded = all(each.is_bounded for each in inputs)
        self._refuse_unsuited(inputs, is_bounded)

        pack = PackEvents(arguments, self._source, joins=self._labels is not None)
        packed = events | "Pack" >> self._with_tags(pack, REJECTED, JOINABLE)
        parcels = [packed.main]
        unmatched = []
        rejected_labels = []
        if self._labels is not None:
            packed[JOINABLE].element_type = pa.Table
            joined = packed[JOINABLE] | "Join" >> self._join(self._labels)
            pack_copies = PackLabelled(arguments, self._source)
            copies = joined | "PackLabelled" >> self._with_tags(pack_copies, UNMATCHED)
            parcels.append(copies.main)
            unmatched += [joined.unmatched, copies[UNMATCHED]]
            rejected_labels.append(joined.rejected)

        for each in parcels:
            each.element_type = beam.typehints.Tuple[int, Any]
        served = self._serve(parcels | "Parcels" >> beam.Flatten(), is_bounded)
        unmatched.append(served[UNMATCHED])
        served.main.element_type = scored_type(
            events.element_type, added_names(prefix=""), arguments.prefix
        )
        served[LABELLED].element_type = pa.Table if arguments.timestamp else Any
        pipeline = events.pipeline  # A Flatten of nothing cannot find it.
        return with_outputs(
            served.main,
            labelled=served[LABELLED],
            rejected=packed[REJECTED],
            unmatched=unmatched | "Unmatched" >> beam.Flatten(pipeline=pipeline),
            rejected_labels=rejected_labels | "RejectedLabels" >> beam.Flatten(pipeline=pipeline),
        )

    def _refuse_unsuited(self, inputs: list[beam.PCollection], is_bounded: bool) -> None:
        for each in inputs:
            if not isinstance(each.windowing.windowfn, beam.window.GlobalWindows):
                raise IcpError(
                    "AdaptIntervals learns across windows: apply it in the global window, before "
                    "WindowInto."
                )
        if is_bounded and self._arguments.state:
            raise IcpError("`state` is for streams. Nightly batches carry on with icp score.")

    def _with_tags(self, step: beam.DoFn, *tags: str) -> beam.PTransform:
        return beam.ParDo(step, self._side_input).with_outputs(*tags, main="main")

    def _join(self, labels: beam.PCollection) -> LabelledCopies:
        arguments = self._arguments
        _, _, horizon = arguments.lengths()
        return LabelledCopies(
            labels,
            horizon=horizon,
            key=arguments,
            label=arguments,
            timestamp=arguments.timestamp or EVENT_TIME,
            times=arguments,
            keep_of_labels=None,
            carry=[REPLAYED] if self._timing.reach else [],
            label_time=LABEL_TIME,
            pace=self._pace,
            periods=arguments.schedule(),
        )

    def _serve(self, parcels: beam.PCollection, is_bounded: bool) -> beam.pvalue.DoOutputsTuple:
        if is_bounded:
            parcels = parcels | "ByShard" >> beam.GroupByKey()
            step = _Replay(self._arguments)
        else:
            prepare_runner(parcels.pipeline)
            step = Adapt(self._arguments, self._timing)
        return parcels | "Adapt" >> beam.ParDo(step).with_outputs(LABELLED, UNMATCHED, main="main")


class _Replay(beam.DoFn):
    """Plays all of a shard's parcels through in memory. Each calibrator's start afresh."""

    def __init__(self, arguments: AdaptArguments) -> None:
        self._arguments = arguments

    def process(self, element: tuple[int, Iterable[Parcel]]) -> Iterator[Any]:
        shard, all_parcels = element
        parcels_of_terms = defaultdict(list)
        for parcel in all_parcels:
            parcels_of_terms[parcel.terms.key].append(parcel)
        for parcels in parcels_of_terms.values():
            adapter = parcels[0].terms.new_adapter(shard)
            all_served = replay(adapter, [parcel.rows for parcel in parcels], self._arguments)
            for parcel, served in zip(parcels, all_served, strict=True):
                yield from unpack(parcel, served, self._arguments)


def in_streaming_job(step: AdaptIntervals, timing: JobTiming) -> AdaptIntervals:
    """Tells the step what only the job knows."""
    step._timing = timing  # noqa: SLF001
    return step
