"""Adaptive intervals, as users hold them in memory."""

import os
import warnings
from collections.abc import Sized
from datetime import timedelta

import numpy as np

from icp_transforms.core.adaptive.adapter import BEGINNING, Adapter
from icp_transforms.core.adaptive.adjustment import SERVED
from icp_transforms.core.adaptive.model import AdaptiveModel, kept_periods
from icp_transforms.core.adaptive.state import Snapshot, State
from icp_transforms.core.score.calibrator import content_of
from icp_transforms.core.score.intervals import Intervals, with_index_of
from icp_transforms.errors import IcpError
from icp_transforms.memory.arguments import checked_inputs
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.memory.state_files import load_state, save_state
from icp_transforms.options.adapt import AdaptiveOptions
from icp_transforms.values.classes import as_outcomes, parse_labels
from icp_transforms.values.columns import Column
from icp_transforms.values.keys import positions_by_value
from icp_transforms.values.numbers import NAN, NULL

# A leap in time is believed once this many periods near each other have made it. With fewer, a
# mistyped date or two would move the state on, and all later labels would count as too late.
_PERIODS_THAT_CONFIRM_A_LEAP = 3


class AdaptiveCalibrator:
    """Moves and stretches a calibrator's intervals as labels come, to keep their coverage.

    Time is cut into periods. Intervals stay the same within one, and use the labels that were
    learnt before it began. In every level, whatever the labels do, the mean of the periods' miss
    rates is at most `alpha + C / periods`. A period with few or late labels counts for less:
    docs/methods.md has the weights, `C` and the proof.

    Give `predict` and `learn` the events' timestamps, and labels may come late and in any order.
    Without timestamps, `learn` takes the labels of the period that was predicted last, and the
    next `predict` begins a new period.

    Args:
        calibrator: The fixed calibrator, whose intervals are the starting point.
        period: How often the intervals change. Periods are counted from midnight UTC.
        label_delay: A label is not used until this long after its event, even if learnt sooner.
        horizon: How late a label may come. The default is 30 periods and the delay.
        alpha: The miss rate. The default is the fit's. Two bounds get half of it each.
        method: The fixed intervals' method, as in `Calibrator.predict`.
        side: "symmetric" or "equal_tailed" to start from, or "lower" or "upper" for one bound.
        clip: The outcome's known range, such as `(0, None)`.
        whole: For labels that are whole numbers, give whole bounds.
        positive: For two classes such as "yes" and "no", the label that counts as 1.
        unseen_group: With "pooled", the groups that the fit never saw adapt together as one.
        date_order: "dmy" or "mdy", for timestamps like 01/02/2024.
        time_format: How timestamps are written, where that cannot be told.
        time_zone: Such as "Europe/London", for local days and for times that have no zone.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> predictions = rng.uniform(0, 10, 2_000)
        >>> fixed = Calibrator.fit(predictions, predictions + rng.normal(size=2_000))
        >>> adaptive = AdaptiveCalibrator(fixed)
        >>> for day in range(30):
        ...     labels = predictions + 5 + rng.normal(size=2_000)  # The model is now 5 too low.
        ...     served = adaptive.predict(predictions)
        ...     adaptive.learn(predictions, labels)
        >>> bool(np.mean((served.lower <= labels) & (labels <= served.upper)) > 0.88)
        True
    """

    def __init__(
        self,
        calibrator: Calibrator,
        *,
        period: str | timedelta | float = "1d",
        label_delay: str | timedelta | float | None = None,
        horizon: str | timedelta | float | None = None,
        alpha: float | None = None,
        method: str = "sicp",
        side: str = "symmetric",
        clip: tuple[float | None, float | None] | None = None,
        whole: bool = False,
        positive: str | float | None = None,
        unseen_group: str = "reject",
        date_order: str | None = None,
        time_format: str | None = None,
        time_zone: str | None = None,
    ) -> None:
        options = AdaptiveOptions.pick(locals())
        if not isinstance(calibrator, Calibrator):
            raise IcpError(
                f"AdaptiveCalibrator wraps a Calibrator, not a {type(calibrator).__name__}: make "
                "one with Calibrator.fit or Calibrator.load."
            )
        self._calibrator = calibrator
        self._model = AdaptiveModel(calibrator, options)
        self._time_readers = {
            "timestamps": options.time_reader(),
            "issued": options.time_reader("issued"),
        }
        self._adapters: dict[int, Adapter] = {}  # by shard
        self._latest = BEGINNING  # the newest trusted event's time, in microseconds

    @property
    def calibrator(self) -> Calibrator:
        """The fixed calibrator, which never changes."""
        return self._calibrator

    def predict(
        self,
        predictions: Column,
        *,
        timestamps: Column | None = None,
        issued: Column | None = None,
        groups: Column | None = None,
        scale: Column | None = None,
        band: tuple[Column, Column] | None = None,
        series: Column | None = None,
    ) -> Intervals:
        """Gives each prediction the interval of its period. Asking again gives the same one.

        The result's `to_arrow()` also holds `adapt_alpha`, `adapt_shift` and `adapt_stretch`.

        Args:
            predictions: The model's predictions.
            timestamps: Each event's time. A forecast's is the time that it is for.
            issued: When each forecast was made. It gets that period's interval, which uses only
                the labels that were known by then.
            groups: Each row's key, if the calibrator has groups.
            scale: Each row's difficulty, if it was fitted with a scale.
            band: Each row's low and high quantile, if it was fitted with a band.
            series: Each row's series, if it was fitted with series.
        """
        inputs = checked_inputs(self._model.scorer, predictions, groups, scale, band, series)
        size = len(inputs.predictions)
        if timestamps is not None:
            times = self._read_times(timestamps, size)
        elif self._current_period_has_labels():
            times = np.full(size, self._model.schedule.period_later(self._current_time()))
        else:
            times = np.full(size, self._current_time())
        issue_times = self._read_issue_times(issued, timestamps, size)
        rows = self._model.place(
            inputs.predictions, inputs.groups, inputs.numbers, times, issued=issue_times
        )
        served = self._serve_and_learn(rows, are_forecasts=issued is not None)
        return with_index_of(predictions, self._model.terms.intervals(rows, served))

    def learn(
        self,
        predictions: Column,
        labels: Column,
        *,
        timestamps: Column | None = None,
        issued: Column | None = None,
        groups: Column | None = None,
        scale: Column | None = None,
        band: tuple[Column, Column] | None = None,
        series: Column | None = None,
    ) -> None:
        """Judges each label by the interval that its event got. Give each label once.

        Periods that were never predicted are played through in order, so history warms it up.

        Args:
            predictions: The model's predictions for the events.
            labels: Their outcomes. A null or NaN one is passed over.
            timestamps: Each event's time, as given to `predict`, and not the label's own.
            issued: As given to `predict`.
            groups: As given to `predict`.
            scale: As given to `predict`.
            band: As given to `predict`.
            series: As given to `predict`.
        """
        inputs = checked_inputs(self._model.scorer, predictions, groups, scale, band, series)
        size = len(inputs.predictions)
        values = _read_labels(labels, size, self._model.options.positive)
        if timestamps is not None:
            times = self._read_times(timestamps, size)
        else:
            times = np.full(size, self._current_time())
        issue_times = self._read_issue_times(issued, timestamps, size)
        rows = self._model.place(
            inputs.predictions, inputs.groups, inputs.numbers, times, values, issue_times
        )
        rows = rows.compress(~np.isnan(values))
        self._serve_and_learn(rows, are_forecasts=issued is not None)
        too_late = self._count_forgotten(rows)
        if too_late:
            message = f"{too_late:,} labels came too late to be learnt: give a longer `horizon`."
            warnings.warn(message, stacklevel=2)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the calibrator, the options and all that was learnt to one file, atomically.

        Args:
            path: A local path, or one on an object store.
        """
        save_state(path, State(self._model, Snapshot(self._adapters, self._latest)))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "AdaptiveCalibrator":
        """Carries on from a saved state, or raises `CalibratorFileError`.

        Args:
            path: A file from `save`, or the state of `icp score`.
        """
        state = load_state(path)
        calibrator = Calibrator(content_of(state.model.calibrator))
        loaded = cls(calibrator, **state.model.options.as_dict())
        loaded._adapters = dict(state.now.adapters)
        loaded._latest = state.now.latest
        return loaded

    def __repr__(self) -> str:
        return f"<AdaptiveCalibrator of {self.calibrator.id}, period {self._model.options.period}>"

    def _read_times(self, column: Column, size: int, name: str = "timestamps") -> np.ndarray:
        """The argument of that name, in microseconds."""
        _check_length(name, column, size)
        times, problems = self._time_readers[name].read(column)
        if problems is not None and problems.any():
            raise IcpError(f"{name}[{np.flatnonzero(problems)[0]}] is not a time.")
        return times

    def _read_issue_times(
        self, issued: Column | None, timestamps: Column | None, size: int
    ) -> np.ndarray | None:
        if issued is None:
            return None
        if timestamps is None:
            raise IcpError("With `issued`, give `timestamps` too: the times that they are for.")
        return self._read_times(issued, size, "issued")

    def _current_time(self) -> int:
        """For events that come with no timestamps: the newest event's time, and at first 0."""
        return 0 if self._latest == BEGINNING else self._latest

    def _current_period_has_labels(self) -> bool:
        current = self._model.schedule.period_number(self._latest)
        for adapter in self._adapters.values():
            if any(period == current for _, period in adapter.waiting):
                return True
        return False

    def _serve_and_learn(self, rows: np.ndarray, *, are_forecasts: bool) -> np.ndarray:
        """The `SERVED` record of each `ROW`. The labels of those that have one are learnt.

        A row far ahead of the rest may have a mistyped time. It is served and learnt too, but it
        moves no adapter on to its period.
        """
        served = np.empty(len(rows), SERVED)
        if not len(rows):
            return served
        is_trusted = rows["period"] <= self._last_trusted_period(rows["period"])
        self._latest = int(rows["time"][is_trusted].max(initial=self._latest))
        # Every period of one call is kept, since the next call may bring its labels.
        periods_kept = kept_periods(self._model.options) + int(np.ptp(rows["period"]))
        for shard, positions in positions_by_value(rows["shard"]):
            if shard not in self._adapters:
                self._adapters[shard] = self._model.terms.new_adapter(shard)
            adapter = self._adapters[shard]
            if are_forecasts:
                adapter.await_labels(rows.take(positions))
            trusted = positions[is_trusted[positions]]
            if len(trusted):
                served.put(trusted, adapter.replay(rows.take(trusted), periods_kept))
            doubtful = positions[~is_trusted[positions]]
            if len(doubtful):
                doubtful_rows = rows.take(doubtful)
                adapter.learn(doubtful_rows)
                served.put(doubtful, adapter.serve(doubtful_rows))
        return served

    def _last_trusted_period(self, periods: np.ndarray) -> int:
        """The latest period that is believed, given those of a call's rows.

        That is one within a leap of the present, or one that others near it confirm.
        """
        longest_leap = self._model.schedule.periods_within(self._model.far)
        if self._latest == BEGINNING:
            present = int(np.quantile(periods, 0.5, method="lower"))
        else:
            present = self._model.schedule.period_number(self._latest)
        within_a_leap = present + longest_leap
        if periods.max() <= within_a_leap:
            return within_a_leap

        served_periods = [period for each in self._adapters.values() for period in each.served]
        seen = np.union1d(periods, served_periods)  # distinct, and rising
        witnesses = _PERIODS_THAT_CONFIRM_A_LEAP - 1
        candidates = seen[witnesses:]
        earliest_witnesses = seen[:-witnesses]
        confirmed = candidates[candidates - earliest_witnesses <= longest_leap]
        return int(confirmed.max(initial=within_a_leap))

    def _count_forgotten(self, rows: np.ndarray) -> int:
        """How many rows are of periods so old that the intervals which they got are not known."""
        count = 0
        for shard, positions in positions_by_value(rows["shard"]):
            is_remembered = self._adapters[shard].remembers(rows["period"][positions])
            count += int(np.count_nonzero(~is_remembered))
        return count


def _read_labels(labels: Column, size: int, positive: str | None) -> np.ndarray:
    """As float64, with NaN for a label that is null or NaN."""
    _check_length("labels", labels, size)
    values, problems = parse_labels(labels, positive)
    if problems is not None:
        is_unreadable = (problems != 0) & (problems != NULL) & (problems != NAN)
        if is_unreadable.any():
            raise IcpError(f"labels[{is_unreadable.argmax()}] is not a finite number.")
    return as_outcomes(values, positive)


def _check_length(name: str, column: Column, size: int) -> None:
    if isinstance(column, str) or not isinstance(column, Sized) or len(column) != size:
        raise IcpError(f"{name} must hold one value for each of the {size:,} predictions.")
