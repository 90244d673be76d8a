"""A stretch of healthy events, as the effect sizes of its windows."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from icp_transforms.core.monitor.baseline.healthy_windows import HealthyWindows, PooledWindows
from icp_transforms.core.monitor.counts.arrays import factorize
from icp_transforms.core.monitor.counts.effects import Comparison, MeasuredWindows
from icp_transforms.values.hashes import GOLDEN_GAMMA
from icp_transforms.values.keys import rows_by_code
from icp_transforms.values.schedule import Schedule

FEWEST_WINDOWS = 4  # With one left out, the rest must still give a variance.

# These bound the baseline's size, and the time that it takes to rank a window.
_KEPT_WINDOWS = 1000  # of a lane, unless the false-alarm rate needs more
_MOST_LENDERS = 500  # groups
_MOST_PHASES = 8

_ROUNDING = 1e-9


class _Lane(NamedTuple):
    """Names those windows of one group that do not overlap each other."""

    group: str
    phase: int


class _Case(NamedTuple):
    """How a new window is to be ranked."""

    uses_effects: tuple[bool, ...]
    is_adaptive: bool


class _Match(NamedTuple):
    """Some new windows of one lane and case, with the healthy ones that they are ranked among."""

    lane: _Lane
    case: _Case
    healthy: HealthyWindows
    positions: np.ndarray  # among all the new windows
    new: MeasuredWindows  # with only the case's effects

    @property
    def cells(self) -> tuple[np.ndarray, ...]:
        """Their index into an array of all the new windows by all the effects."""
        return np.ix_(self.positions, np.array(self.case.uses_effects))


class Baseline:
    """Healthy windows, by group.

    Overlapping windows are not exchangeable. So each group's are dealt into *lanes* of windows that
    do not overlap, one for each phase, and a new window is ranked in the lane of its own phase.

    Attributes:
        needed_windows: How many it takes for the false-alarm rate to be on offer.
        groups: Those that have enough windows, in every lane, to be judged at all.
    """

    def __init__(self, windows: MeasuredWindows, schedule: Schedule, rate: float) -> None:
        self._schedule = schedule
        self._rate = rate
        # The least p-value among R windows is 1 / (R + 1).
        self.needed_windows = math.ceil(1 / rate - 1 - _ROUNDING)
        self._lanes = {
            lane: windows.take(positions) for lane, positions in _by_lane(windows, schedule)
        }
        self._has_effects = {
            lane: np.isfinite(own.values).sum(axis=0) >= FEWEST_WINDOWS
            for lane, own in self._lanes.items()
        }
        usable = {lane for lane, has_effects in self._has_effects.items() if has_effects.any()}
        phases = range(min(schedule.periods_a_window, _MOST_PHASES))
        self.groups = {
            group for group, _ in usable if all(_Lane(group, phase) in usable for phase in phases)
        }
        # These are worked out when first needed.
        self._healthy: dict[tuple[_Lane, _Case], HealthyWindows | None] = {}
        self._pools: dict[tuple[int, _Case], PooledWindows] = {}

    def lanes_of(self, new: MeasuredWindows) -> Iterator[tuple[MeasuredWindows, np.ndarray]]:
        """The healthy windows of each lane that has new ones, with the positions of those."""
        for lane, positions in _by_lane(new, self._schedule):
            yield self._lanes[lane], positions

    def scores(self, new: MeasuredWindows) -> np.ndarray:
        """By window and effect, in standard deviations of the healthy ones; NaN if unknown."""
        scores = np.full(new.values.shape, np.nan)
        for match in self._matches(new):
            healthy = match.healthy
            values = match.new.values / healthy.growth(match.new)
            scales = healthy.scales(healthy.weights_of(match.new))
            scores[match.cells] = (values - healthy.center) / scales
        return scores

    def compare(self, new: MeasuredWindows) -> Comparison:
        """Ranks each new window among the healthy ones."""
        scores, p_values, centers, scales = np.full((4, *new.values.shape), np.nan)
        alert_scores, baseline_windows = np.full((2, len(new.values)), np.nan)
        for match in self._matches(new):
            healthy = match.healthy
            cells = match.cells
            weights = healthy.weights_of(match.new)
            growth = healthy.growth(match.new)
            centers[cells] = healthy.center * growth
            scales[cells] = healthy.scales(weights) * growth
            scores[cells] = (match.new.values - centers[cells]) / scales[cells]

            sizes = healthy.sizes(scores[cells])
            reaching, alert_sizes = healthy.rank(
                match.new.values / growth, weights, sizes, self._rate
            )
            lent, lent_reaching = self._borrow(match, sizes)
            rivals = len(healthy) + lent
            p_values[cells] = np.minimum((1 + reaching + lent_reaching) / (1 + rivals), 1)
            alert_scores[match.positions] = alert_sizes
            baseline_windows[match.positions] = rivals
        return Comparison(
            scores=scores,
            p_values=p_values,
            centers=centers,
            scales=scales,
            rates=np.maximum(self._rate, 1 / (1 + baseline_windows)),
            alert_scores=alert_scores,
            baseline_windows=baseline_windows,
        )

    def _matches(self, new: MeasuredWindows) -> Iterator[_Match]:
        """A window with no labels is ranked on its other effects alone, and so are its rivals."""
        for lane, positions in _by_lane(new, self._schedule):
            uses_effects = np.isfinite(new.values[positions]) & self._has_effects.get(lane, False)
            is_adaptive = new.facts.is_adaptive[positions]
            positions_by_case: dict[_Case, list[int]] = {}
            for position, uses, adaptive in zip(
                positions.tolist(), uses_effects.tolist(), is_adaptive.tolist(), strict=True
            ):
                positions_by_case.setdefault(_Case(tuple(uses), adaptive), []).append(position)

            for case, listed in positions_by_case.items():
                if not any(case.uses_effects):
                    continue
                healthy = self._healthy_windows(lane, case)
                if healthy is not None:
                    alike = np.array(listed)
                    narrowed = new.take(alike).take_effects(np.array(case.uses_effects))
                    yield _Match(lane, case, healthy, alike, narrowed)

    def _healthy_windows(self, lane: _Lane, case: _Case) -> HealthyWindows | None:
        """Those of the lane that have all of the case's effects, or None if they are too few."""
        if (lane, case) not in self._healthy:
            windows = self._lanes[lane].take_effects(np.array(case.uses_effects))
            is_complete = np.isfinite(windows.values).all(axis=1)
            healthy = None
            if is_complete.sum() >= FEWEST_WINDOWS:
                healthy = HealthyWindows(windows.take(is_complete), for_adaptive=case.is_adaptive)
            self._healthy[lane, case] = healthy
        return self._healthy[lane, case]

    def _borrow(self, match: _Match, sizes: np.ndarray) -> tuple[int, np.ndarray]:
        """As `PooledWindows.lend`, if the group has too few windows and there are other groups."""
        if len(match.healthy) >= self.needed_windows or len(self.groups) <= 1:
            return 0, np.zeros(1)
        key = match.lane.phase, match.case
        if key not in self._pools:
            self._pools[key] = PooledWindows(self._lenders(match.lane.phase, match.case))
        return self._pools[key].lend(match.healthy, sizes)

    def _lenders(self, phase: int, case: _Case) -> list[HealthyWindows]:
        lenders = []
        for lane in self._lanes:
            healthy = self._healthy_windows(lane, case) if lane.phase == phase else None
            if healthy is not None:
                lenders.append(healthy)
            if len(lenders) == _MOST_LENDERS:
                break
        return lenders


def sample_windows(
    parts: Sequence[MeasuredWindows], schedule: Schedule, rate: float
) -> list[MeasuredWindows]:
    """A bounded sample of each lane, the same however the windows were split into parts.

    It comes as one part, or as none if there were none.
    """
    if not parts:
        return []
    windows = MeasuredWindows.concatenate(parts)
    offset_count = schedule.periods_a_window
    if offset_count > _MOST_PHASES:
        # Several offsets share a phase. They overlap, so only the first of each is kept.
        offsets = schedule.window_offset(windows.facts.starts)
        is_first_of_phase = _phases(offsets, schedule) != _phases(offsets - 1, schedule)
        windows = windows.take(is_first_of_phase)

    most_kept = max(_KEPT_WINDOWS, int(2 / rate))  # twice what the rate needs
    hashes = schedule.period_number(windows.facts.starts).astype(np.uint64) * GOLDEN_GAMMA
    kept = [np.zeros(0, int)]
    for _, positions in _by_lane(windows, schedule):
        smallest_hashes = hashes[positions].argsort()[:most_kept]
        kept.append(positions[smallest_hashes])
    return [windows.take(np.concatenate(kept))]


def _phases(offsets: np.ndarray, schedule: Schedule) -> np.ndarray:
    """A window's phase is its offset. If offsets are too many, neighbouring ones share a phase."""
    offset_count = schedule.periods_a_window
    return offsets * min(offset_count, _MOST_PHASES) // offset_count


def _by_lane(windows: MeasuredWindows, schedule: Schedule) -> Iterator[tuple[_Lane, np.ndarray]]:
    """Each lane, in order, with the positions of its windows."""
    group_codes, groups = factorize(windows.facts.groups)
    phases = _phases(schedule.window_offset(windows.facts.starts), schedule)
    for lane_code, positions in rows_by_code(group_codes * _MOST_PHASES + phases):
        group_code, phase = divmod(lane_code, _MOST_PHASES)
        yield _Lane(groups[group_code], phase), positions
