"""The adaptive state of some groups over time: what was learnt, what was served, what waits."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from icp_transforms.core.adaptive import jumps
from icp_transforms.core.adaptive.adjustment import SERVED, Adjustment, Tally
from icp_transforms.core.adaptive.corrections import Corrections
from icp_transforms.core.adaptive.forecasts import Forecasts
from icp_transforms.core.adaptive.grouped_levels import GroupedLevels
from icp_transforms.values.keys import positions_by_value

BEGINNING = -(2**62)  # before every period
# Serving has reached a period if one in this many on the way is frozen. So nights and weekends do
# not hide how far it has run, and an event with a mistyped time holds no label back.
_SPARSEST_SERVING = 4


class Aim(NamedTuple):
    """What the intervals are to achieve."""

    rates: tuple[float, float]  # of misses below and above; 0 on an open side
    clip: tuple[float, float] | None
    cycle: int  # periods in a week or a day


class Knowledge(NamedTuple):
    """All that has been learnt. Its size depends on the number of levels alone."""

    forecasts: Forecasts
    corrections: Corrections


@dataclass
class Adapter:
    """Serves and learns `ROW` records. Memory, batch jobs and streams all drive this one class.

    A period's adjustment is frozen when the period is first met, from the labels that are due by
    then. It is kept, so that a label is judged by the bounds that its event got. A label cannot
    change a frozen period, so where serving has run ahead, it is due after those periods. Then
    `due - period - 1` is always how stale it is.

    Times here are periods. Knowledge, adjustments, tallies and `kept_longer` are replaced, and
    never changed in place. Every tally in `waiting` has its events' adjustment in `served`.

    Attributes:
        advanced_to: Labels due up to this period are in `knowledge`.
        served: The adjustments, by period.
        waiting: The other labels' sums, by the period that they are due and their events' period.
        kept_from: Adjustments before this period have been forgotten, but for `kept_longer`.
        learnt_through: Labels due up to this period were an earlier job's, and are passed over.
        kept_longer: Periods that are remembered for as long as a later one, with that one.
        serves_forecasts: Whether rows have times of issue, after which no label may reach them.
    """

    grouped: GroupedLevels
    aim: Aim
    knowledge: Knowledge
    advanced_to: int = BEGINNING
    kept_from: int = BEGINNING
    learnt_through: int = BEGINNING
    served: dict[int, Adjustment] = field(default_factory=dict)
    waiting: dict[tuple[int, int], Tally] = field(default_factory=dict)
    kept_longer: dict[int, int] = field(default_factory=dict)
    serves_forecasts: bool = False

    @classmethod
    def start(cls, grouped: GroupedLevels, aim: Aim) -> "Adapter":
        """An adapter that serves the fixed intervals until it learns."""
        knowledge = Knowledge(Forecasts.start(grouped, aim.cycle), Corrections.start(grouped))
        return cls(grouped, aim, knowledge)

    def serve(self, rows: np.ndarray) -> np.ndarray:
        """The `SERVED` record of each row."""
        served = np.empty(len(rows), SERVED)
        for period, positions in positions_by_value(rows["period"]):
            adjustment = self._adjustment(period)
            served.put(positions, adjustment.serve(rows.take(positions), self.aim.clip))
        return served

    def learn(self, rows: np.ndarray) -> None:
        """Sums up the labels of the rows that it `remembers`, for use once they are due."""
        has_label = ~np.isnan(rows["label"])
        is_new = rows["due"] > self.learnt_through
        rows = rows.compress(has_label & is_new & self.remembers(rows["period"]))
        for period, positions in positions_by_value(rows["period"]):
            self._learn_period(period, rows.take(positions))

    def replay(self, rows: np.ndarray, horizon: int) -> np.ndarray:
        """Serves and learns period by period, as if the rows came in the order of time.

        It gives each row's `SERVED` record, and forgets what is more than `horizon` periods old.
        """
        served = np.empty(len(rows), SERVED)
        for period, positions in positions_by_value(rows["period"]):
            self.advance(period)
            self.forget(before=period - horizon)
            period_rows = rows.take(positions)
            served.put(positions, self.serve(period_rows))
            self.learn(period_rows)
        return served

    def remembers(self, periods: np.ndarray) -> np.ndarray:
        """Whether each period is recent enough that its adjustment is known."""
        is_recent = periods >= self.kept_from
        if self.kept_longer:
            return is_recent | np.isin(periods, list(self.kept_longer))
        return is_recent

    def remembers_period(self, period: int) -> bool:
        return period >= self.kept_from or period in self.kept_longer

    def keep(self, periods: np.ndarray, until: int) -> None:
        """Remembers these periods, unless they are forgotten already, for as long as `until`."""
        longer = {
            period: until
            for period in np.unique(periods).tolist()
            if self.remembers_period(period) and until > self.kept_longer.get(period, period)
        }
        self.kept_longer = self.kept_longer | longer

    def await_labels(self, forecasts: np.ndarray) -> None:
        """Keeps what these rows are served until their labels have had their time to come."""
        self.serves_forecasts = True
        for due, positions in positions_by_value(forecasts["due"]):
            self.keep(forecasts["period"][positions], until=due - 1)

    def advance(self, period: int) -> None:
        """Takes in the labels that are due by `period`. Any that come later count from the next."""
        self.knowledge = self._knowledge_at(period)
        self.waiting = {
            (due, event_period): tally
            for (due, event_period), tally in self.waiting.items()
            if due > period
        }
        self.advanced_to = max(self.advanced_to, period)

    def forget(self, before: int) -> None:
        """Drops the adjustments of earlier periods, but for those that labels may yet need."""
        self.kept_longer = {at: until for at, until in self.kept_longer.items() if until >= before}
        needed = {period for _, period in self.waiting} | self.kept_longer.keys()
        spent = [period for period in self.served if period < before and period not in needed]
        for period in spent:
            del self.served[period]
        if not self.kept_longer:
            self.kept_from = max(self.kept_from, before)
        elif spent:  # Rows may yet come for the periods among the kept ones that have had none.
            self.kept_from = max(self.kept_from, max(spent) + 1)

    def _learn_period(self, period: int, rows: np.ndarray) -> None:
        """Adds labelled rows of one period to `waiting`."""
        adjustment = self._adjustment(period)
        earliest_dues = np.maximum(rows["due"], self.advanced_to + 1)
        for earliest, positions in positions_by_value(earliest_dues):
            due = self._first_open(earliest)
            tally = adjustment.judge(rows.take(positions), self.aim.clip)
            if (due, period) in self.waiting:
                tally = Tally.total([self.waiting[due, period], tally])
            self.waiting[due, period] = tally

    def _first_open(self, earliest: int) -> int:
        """The first period from `earliest` on that serving has not reached."""
        first_open = earliest
        frozen = sorted(period for period in self.served if period >= earliest)
        for frozen_so_far, period in enumerate(frozen, start=1):
            is_reached = period - earliest < frozen_so_far * _SPARSEST_SERVING
            if is_reached:
                first_open = period + 1
        return first_open

    def _adjustment(self, period: int) -> Adjustment:
        """The period's adjustment, which is frozen here when the period is first met."""
        if period in self.served:
            return self.served[period]
        if self.remembers_period(period):
            self.served[period] = self._first_adjustment(period)
            return self.served[period]
        # Its own is forgotten. It gets today's, unless that would look ahead, and none is kept.
        if self.serves_forecasts:
            return self._first_adjustment(period)
        return self._adjustment_from(self.knowledge, period)

    def _first_adjustment(self, period: int) -> Adjustment:
        """The adjustment for a period that has none yet."""
        if period >= self.advanced_to:
            return self._adjustment_from(self._knowledge_at(period), period)
        # A period that was skipped must not gain from labels that came after it.
        earlier_periods = [each for each in self.served if each < period]
        if earlier_periods:
            return self.served[max(earlier_periods)]
        no_knowledge = Adapter.start(self.grouped, self.aim).knowledge
        return self._adjustment_from(no_knowledge, period)

    def _adjustment_from(self, knowledge: Knowledge, period: int) -> Adjustment:
        shift, spread = knowledge.forecasts.forecast(self.grouped, period)
        stretch_below, stretch_above = spread * knowledge.corrections.stretch(self.grouped)
        return Adjustment(shift, spread, stretch_below, stretch_above)

    def _knowledge_at(self, period: int) -> Knowledge:
        """`knowledge` with the waiting labels that are due by `period`. It changes nothing."""
        tallies_by_due: dict[int, dict[int, Tally]] = defaultdict(dict)
        ready = [(due, event_period) for due, event_period in self.waiting if due <= period]
        for due, event_period in sorted(ready):
            tallies_by_due[due][event_period] = self.waiting[due, event_period]
        knowledge = self.knowledge
        for due, tallies in tallies_by_due.items():
            knowledge = self._step(knowledge, due, tallies)
        return knowledge

    def _step(self, knowledge: Knowledge, due: int, tallies: dict[int, Tally]) -> Knowledge:
        """Takes in the labels that are due in one period. `tallies` is by their events' period."""
        forecasts = knowledge.forecasts
        # Each of these gets an array by group for each tally.
        labels = []
        delays = []
        noise_shares = []
        for period, tally in tallies.items():
            delay = due - period - 1
            forecasts, noise_share = self._forecasts_after(forecasts, period, delay, tally)
            labels.append(self.grouped.total(tally.labels))
            delays.append(np.full(self.grouped.group_count, delay))
            noise_shares.append(noise_share)
        # Labels that come once a month are many periods late, but only a step behind.
        lag = _mean_over_labels(delays, labels) / forecasts.periods_gained(knowledge.forecasts)
        corrections = knowledge.corrections.after(
            self.grouped,
            self.aim.rates,
            Tally.total(list(tallies.values())),
            lag=lag,
            noise_share=_mean_over_labels(noise_shares, labels),
        )
        return Knowledge(forecasts, corrections)

    def _forecasts_after(
        self, forecasts: Forecasts, period: int, delay: int, tally: Tally
    ) -> tuple[Forecasts, np.ndarray]:
        """The forecasts with one period's labels, and each group's noise share in them."""
        grouped = self.grouped
        served = self.served[period]
        learnt = forecasts.after(grouped, period, delay, served, tally)
        if not jumps.may_have_jumped(grouped, tally):
            return learnt, np.ones(grouped.group_count)
        shift, _ = learnt.forecast(grouped, period)
        noise_share = jumps.noise_share(grouped, served, tally, shift)
        if (noise_share < 1).any():
            # Learn them again, with only the noise in the errors that the spread follows.
            noise = tally.absolute_errors * grouped.repeat(np.sqrt(noise_share))
            without_jump = tally._replace(absolute_errors=noise)
            learnt = forecasts.after(grouped, period, delay, served, without_jump)
        return learnt, noise_share


def _mean_over_labels(values: list[np.ndarray], labels: list[np.ndarray]) -> np.ndarray:
    """By group, the mean of several periods' values, weighted by their labels. 0 if it has none."""
    weighted_sum = np.multiply(values, labels).sum(axis=0)
    return weighted_sum / np.maximum(np.sum(labels, axis=0), 1)
