"""A fixed calibrator as adaptation sees it: each row's centre, unit and starting reach."""

import hashlib
import json
import math
from typing import NamedTuple

import numpy as np

from icp_transforms.core.adaptive import columns
from icp_transforms.core.adaptive.adapter import Adapter, Aim
from icp_transforms.core.adaptive.adjustment import ROW
from icp_transforms.core.adaptive.grouped_levels import GroupedLevels
from icp_transforms.core.fitted.levels import Levels
from icp_transforms.core.fitted.scores import IS_NEW, NumberColumns
from icp_transforms.core.score.calibrator import FittedCalibrator, levels_of, scorer_of
from icp_transforms.core.score.guarantees import Guarantee
from icp_transforms.core.score.intervals import Intervals
from icp_transforms.core.score.scoring import POOLED_GROUP, Scorer
from icp_transforms.core.score.whole_labels import WholeLabels
from icp_transforms.options.adapt import AdaptiveOptions
from icp_transforms.options.intervals import IntervalOptions
from icp_transforms.values.calendars import ELAPSED
from icp_transforms.values.durations import months_in, parse_duration

SHARDS = 8  # Groups are dealt into these, which adapt in parallel. Saved states depend on it.
GUARANTEES = (Guarantee.ADAPTIVE, Guarantee.POOLED_ADAPTIVE, Guarantee.SMALL_ADAPTIVE)

_LEAST_REACH = 0.25  # in units: an interval of no width could never be stretched
_LEAST_UNIT = 0.02  # of the group's unit, for a level whose labels hardly vary
_OUTWARD = 1 + 1e-12  # keeps a label that ties with a fixed bound inside it
_CYCLES = (parse_duration("1d"), parse_duration("1w"))
_LONGEST_CYCLE = 48  # periods; each takes room in the state, and gets its share of the labels
_LEAST_FAR = parse_duration("30d")  # A pause in the events of up to this long is always believed.
_KEY_LENGTH = 16  # hexadecimal digits


class Terms(NamedTuple):
    """All that a step needs in order to adapt rows that are placed, without the calibrator."""

    key: str  # the same for every model that can share a state
    calibrator_id: str
    options: IntervalOptions  # only what `Intervals` needs: the side and the clip
    alpha: float
    aim: Aim
    sizes: np.ndarray  # each group's number of levels
    whole_labels: WholeLabels | None = None

    def new_adapter(self, shard: int) -> Adapter:
        """The shard's state before any label."""
        return Adapter.start(GroupedLevels(self.sizes[shard::SHARDS]), self.aim)

    def intervals(self, rows: np.ndarray, served: np.ndarray) -> Intervals:
        """The added columns, out of `ROW` and `SERVED` records."""
        added = {
            "calibrated": rows["calibrated"],
            "level": rows["level"],
            "guarantee": rows["guarantee"],
            "out_of_range": rows["out_of_range"],
            "lower": served["lower"],
            "upper": served["upper"],
            columns.ALPHA: np.full(len(rows), self.alpha),
            columns.SHIFT: served["shift"],
            columns.STRETCH: served["stretch"],
        }
        packed = {name: np.ascontiguousarray(values) for name, values in added.items()}
        if self.whole_labels:
            bounds = self.whole_labels.bounds(packed["lower"].copy(), packed["upper"].copy())
            packed["lower"], packed["upper"] = bounds
        return Intervals(packed, self.options, self.calibrator_id, GUARANTEES)


class AdaptiveModel:
    """Turns predictions into `ROW` records. It holds no state.

    Attributes:
        period: A period's length. It, `delay`, `horizon` and `far` are in microseconds.
        delay: How long after its event a label may first be used.
        horizon: How late a label may come.
        far: A longer leap in the events' times may be a typo.
    """

    def __init__(self, calibrator: FittedCalibrator, options: AdaptiveOptions) -> None:
        self.calibrator = calibrator
        self.options = AdaptiveOptions.pick(options)
        self.scorer = scorer_of(calibrator, IntervalOptions.pick(self.options))
        self.period, self.delay, self.horizon = options.lengths()
        self.schedule = options.schedule()
        self.far = max(self.horizon, _LEAST_FAR) + self.period
        self.terms = self._terms()

        # These arrays have an entry for each slot of the scorer's table.
        level_counts = self.terms.sizes
        groups = np.repeat(np.arange(len(level_counts)), level_counts)
        self._shards = groups % SHARDS
        self._slots_in_shard = _positions_within(self._shards)
        self._units = np.concatenate([_units(each) for each in levels_of(calibrator).values()])
        self._lower_offsets, self._upper_offsets = self._starting_offsets()
        self._guarantees = _guarantee_codes(self.scorer, groups)

    def _terms(self) -> Terms:
        options = self.options
        side = self.scorer.side
        alpha = options.alpha if isinstance(options.alpha, float) else self.calibrator.alpha
        rate = alpha / 2 if side.has_lower and side.has_upper else alpha
        rate_below = rate if side.has_lower else 0.0
        rate_above = rate if side.has_upper else 0.0
        aim = Aim((rate_below, rate_above), options.clip, _periods_in_a_cycle(self.period))
        shared = [self.calibrator.id, options.method, options.side, aim, self.period]
        if self.schedule.calendar != ELAPSED:  # Otherwise the key is as saved states have it.
            shared += [months_in(options.period), options.time_zone]
        settings = json.dumps(shared)
        return Terms(
            key=hashlib.sha256(settings.encode()).hexdigest()[:_KEY_LENGTH],
            calibrator_id=self.calibrator.id,
            options=IntervalOptions(side=options.side, clip=options.clip),
            alpha=alpha,
            aim=aim,
            sizes=np.diff(self.scorer.table.starts),
            whole_labels=self.scorer.builder.whole_labels,
        )

    def _starting_offsets(self) -> tuple[np.ndarray, np.ndarray]:
        """Each slot's lower and upper offset, before anything is learnt.

        They are the fixed interval's. Where that is infinite or has no width, they are quantiles
        of the Laplace distribution whose mean size is the level's unit.
        """
        scorer = self.scorer
        lower = scorer.table.lower_offsets[:, 0]
        upper = scorer.table.upper_offsets[:, 0]
        needs_guess = _is_unbounded(scorer)
        if not scorer.content.score.number_names:
            needs_guess |= (lower >= 0) & (upper <= 0)
        rate = max(self.terms.aim.rates)  # An open side's is 0, and two closed sides' are equal.
        guess = self._units * math.log(1 / (2 * rate))
        if scorer.side.has_lower:
            lower = np.where(needs_guess, -guess, lower)
        if scorer.side.has_upper:
            upper = np.where(needs_guess, guess, upper)
        return lower, upper

    def place(
        self,
        predictions: np.ndarray,
        groups: np.ndarray | None,
        numbers: NumberColumns,
        times: np.ndarray,
        labels: np.ndarray | float = math.nan,
        issued: np.ndarray | None = None,
    ) -> np.ndarray:
        """One `ROW` for each event. Times are in microseconds; the rest is as in `Scorer`.

        A forecast is served in the period in which it was `issued`. Its label is due after the
        time that it is for, which is the one in `times`.
        """
        slots, anchors = self.scorer.place(predictions, groups, numbers)
        scale = 1.0 if anchors.scale is None else anchors.scale
        half_band = anchors.high / 2 - anchors.low / 2
        unit = self._units[slots] * scale
        reach_below = (half_band - scale * self._lower_offsets[slots]) / unit
        reach_above = (half_band + scale * self._upper_offsets[slots]) / unit
        fixed = self.scorer.score(predictions, groups, numbers)

        served_at = times if issued is None else issued
        rows = np.empty(len(predictions), ROW)
        rows["time"] = served_at
        rows["period"] = self.schedule.period_number(served_at)
        rows["due"] = self.due(np.maximum(times + self.delay, served_at))
        rows["label"] = labels
        rows["center"] = anchors.low + half_band
        rows["unit"] = unit
        rows["below"] = np.maximum(reach_below * _OUTWARD, _LEAST_REACH)
        rows["above"] = np.maximum(reach_above * _OUTWARD, _LEAST_REACH)
        rows["calibrated"] = fixed.calibrated
        rows["slot"] = self._slots_in_shard[slots]
        rows["level"] = fixed.level
        rows["shard"] = self._shards[slots]
        rows["guarantee"] = self._guarantees[slots]
        if self.scorer.content.series:
            rows["guarantee"][numbers[IS_NEW]] = GUARANTEES.index(Guarantee.POOLED_ADAPTIVE)
        rows["out_of_range"] = fixed.out_of_range
        return rows

    def describe(self) -> str:
        """In words, all that two models must share in order to share a state."""
        options = self.options
        in_zone = f" in {options.time_zone}" if options.time_zone else ""
        return (
            f"calibrator {self.calibrator.id} (period {options.period}{in_zone}, alpha "
            f"{self.terms.alpha:g}, {options.method}, {options.side}, clip {options.clip})"
        )

    def due(self, times: np.ndarray) -> np.ndarray:
        """The first period that may use a label which is known at that time."""
        return self.schedule.period_number(times) + 1


def kept_periods(options: AdaptiveOptions) -> int:
    """How many periods back a label within the horizon may belong."""
    _, _, horizon = options.lengths()
    return options.schedule().periods_to_cover(horizon) + 1


def _positions_within(shards: np.ndarray) -> np.ndarray:
    """For each slot, how many slots before it are in the same shard."""
    positions = np.empty(len(shards), np.intp)
    for shard in range(SHARDS):
        slots = np.flatnonzero(shards == shard)
        positions[slots] = np.arange(len(slots))
    return positions


def _is_unbounded(scorer: Scorer) -> np.ndarray:
    """By slot, whether the level has too few residuals for any finite bound."""
    table = scorer.table
    return np.isinf(table.lower_offsets[:, 0]) & np.isinf(table.upper_offsets[:, 0])


def _guarantee_codes(scorer: Scorer, groups: np.ndarray) -> np.ndarray:
    """By slot, an index into `GUARANTEES`, given each slot's group."""
    is_small = _is_unbounded(scorer)
    if scorer.method.per_level:
        is_small |= scorer.table.own_sizes == 0
    codes = np.full(len(groups), GUARANTEES.index(Guarantee.ADAPTIVE))
    codes[is_small] = GUARANTEES.index(Guarantee.SMALL_ADAPTIVE)
    if scorer.content.group_by:
        codes[groups == POOLED_GROUP] = GUARANTEES.index(Guarantee.POOLED_ADAPTIVE)
    return codes


def _units(levels: Levels) -> np.ndarray:
    """Each level's mean absolute residual, with one more residual of the group's mean size."""
    level_count = len(levels.sizes)
    level_of_residual = np.repeat(np.arange(level_count), levels.sizes)
    sums = np.bincount(level_of_residual, np.abs(levels.residuals), minlength=level_count)
    group_unit = _group_unit(levels)
    means = (sums + group_unit) / (levels.sizes + 1)
    return np.maximum(means, _LEAST_UNIT * group_unit)


def _group_unit(levels: Levels) -> float:
    """The mean absolute residual; if all are zero, the raw predictions'; and failing that, 1."""
    for residuals in (levels.residuals, levels.raw_residuals):
        if residuals.any():
            return float(np.abs(residuals).mean())
    return 1.0


def _periods_in_a_cycle(period: int) -> int:
    """The periods in a day, or else in a week, if they are whole and few. Otherwise 1."""
    for cycle in _CYCLES:
        count, remainder = divmod(cycle, period)
        if remainder == 0 and 1 < count <= _LONGEST_CYCLE:
            return count
    return 1
