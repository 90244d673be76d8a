"""Reads off an interval's bounds what it promised, so that the monitor need not be told how."""

import threading
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from icp_transforms.core.fitted.ranks import conformal_rank
from icp_transforms.core.fitted.samples import Sample
from icp_transforms.core.fitted.scores import Anchors
from icp_transforms.core.monitor.counting.grid import Selection
from icp_transforms.core.monitor.counting.ranking import SortedArrays

_ROUNDING = 1e-14  # relative: a bound is an anchor plus a residual, to a few last places
_MIRROR_ROUNDING = 1e-12  # likewise, after the few more steps of a mirror image
_SAME_OFFSET = 1e-15  # relative: what rounding leaves of the bound and its anchor

# Bounds that were rounded for storage leave out a few more residuals than the calibrator's did.
# An interval is only doubted if it leaves out more than this multiple of them, and so many more.
_DOUBTED_MISS_RATIO = 1.25
_DOUBTED_MISSES = 2


class Promises(NamedTuple):
    """What some intervals promised, with an entry for each.

    Attributes:
        ranks: The k for which its true coverage is Beta(k, m + 1 - k).
        coverage: The `1 - alpha` that it was made for. Tied residuals let one interval serve a
            range of alphas, and this is then the nearest to the monitor's own.
        is_foreign: Whether it promises too little and no alpha gives it, as when a later step has
            broken it. The other two are then those of the monitor's own alpha.
    """

    ranks: np.ndarray
    coverage: np.ndarray
    is_foreign: np.ndarray

    @classmethod
    def none(cls, size: int) -> Self:
        return cls(np.zeros(size), np.zeros(size), np.zeros(size, bool))

    def take(self, positions: np.ndarray) -> "Promises":
        return Promises(self.ranks[positions], self.coverage[positions], self.is_foreign[positions])

    def put(self, positions: Selection, others: "Promises") -> None:
        for own, other in zip(self, others, strict=True):
            own[positions] = other


class _Bound(NamedTuple):
    """One end of each row's interval, in the units of the residuals."""

    offsets: np.ndarray  # from the anchor to the bound
    sizes: np.ndarray  # of the two together, by which rounding grows


class _Ties(NamedTuple):
    """The positions, in each row's sorted sample, of the residuals that equal some value."""

    start: np.ndarray
    stop: np.ndarray

    @property
    def number(self) -> np.ndarray:
        return self.stop - self.start


class PromiseReader:
    """An interval's rank is the number of its sample's m residuals that lie inside.

    When both bounds sit on one, as equal-tailed bounds do, it is one less: the interval then spans
    only the gaps between them.

    A sample nearly always serves one pair of *offsets* (from anchor to bound) to all its rows. So
    each sample's last pair is remembered, with its promise.

    Args:
        from_low: Each sample's residuals from its rows' low anchors.
        from_high: Likewise from the high ones, which differ only with a band.
        alpha: The monitor's.
    """

    def __init__(self, from_low: SortedArrays, from_high: SortedArrays, alpha: float) -> None:
        self._from_low = from_low
        self._from_high = from_high
        self._alpha = alpha
        sizes = from_low.lengths.tolist()
        self._usual_ranks = np.array([min(conformal_rank(alpha, m), m) for m in sizes])
        self._last_lower_offsets = np.full(len(sizes), np.nan)
        self._last_upper_offsets = np.full(len(sizes), np.nan)
        self._last = Promises.none(len(sizes))
        self._lock = threading.Lock()  # A worker's threads share what is remembered.

    @classmethod
    def of(cls, samples: Sequence[Sample], alpha: float) -> Self:
        from_low = SortedArrays.of([sample.from_low for sample in samples])
        from_high = SortedArrays.of([sample.from_high for sample in samples])
        return cls(from_low, from_high, alpha)

    def usual(self, samples: np.ndarray) -> Promises:
        """What the monitor's own alpha promises, for intervals whose bounds cannot show it."""
        coverage = np.full(len(samples), 1 - self._alpha)
        return Promises(self._usual_ranks[samples], coverage, np.zeros(len(samples), bool))

    def read(
        self, samples: np.ndarray, anchors: Anchors, lower: np.ndarray, upper: np.ndarray
    ) -> Promises:
        """Each row's promise, given the position of its sample and its bounds."""
        lower_offsets = anchors.in_units(lower - anchors.low)
        upper_offsets = anchors.in_units(upper - anchors.high)
        with self._lock:
            promises = self._last.take(samples)
            last_lower = self._last_lower_offsets[samples]
            last_upper = self._last_upper_offsets[samples]
        if not ((lower_offsets != last_lower) | (upper_offsets != last_upper)).any():
            return promises

        slack = _SAME_OFFSET * anchors.in_units(np.abs(anchors.low) + np.abs(anchors.high)) / 2
        is_as_last = np.isclose(lower_offsets, last_lower, rtol=_SAME_OFFSET, atol=slack)
        is_as_last &= np.isclose(upper_offsets, last_upper, rtol=_SAME_OFFSET, atol=slack)
        new = np.flatnonzero(~is_as_last)
        if not len(new):
            return promises
        # A band that shrank past its middle is served as a point, which hides its offsets. Such a
        # row is not remembered, and its rank is at most that of its sample's other rows.
        point = np.where(lower[new] == upper[new], lower[new], np.nan)
        is_pinched = (anchors.low[new] < point) & (point < anchors.high[new])
        found = self._search(samples[new], anchors.take(new), lower[new], upper[new], is_pinched)
        promises.put(new, found)

        unpinched = new[~is_pinched]
        renewed_samples, firsts = np.unique(samples[unpinched], return_index=True)
        examples = unpinched[firsts]
        with self._lock:
            self._last_lower_offsets[renewed_samples] = lower_offsets[examples]
            self._last_upper_offsets[renewed_samples] = upper_offsets[examples]
            self._last.put(renewed_samples, promises.take(examples))
            pinched = new[is_pinched & ~np.isnan(self._last_lower_offsets[samples[new]])]
            of_other_rows = self._last.take(samples[pinched])
        promises.ranks[pinched] = np.minimum(promises.ranks[pinched], of_other_rows.ranks)
        promises.coverage[pinched] = of_other_rows.coverage
        return promises

    def hold_to_usual(self, promises: Promises, samples: np.ndarray, rows: np.ndarray) -> None:
        """Gives the monitor's own promise to the intervals at these positions."""
        promises.coverage[rows] = 1 - self._alpha
        doubted = rows[self._is_doubted(samples[rows], promises.ranks[rows])]
        promises.ranks[doubted] = self._usual_ranks[samples[doubted]]
        promises.is_foreign[doubted] = True

    def _is_doubted(self, samples: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        all_ranks = self._from_low.lengths[samples] + 1
        usual_misses = all_ranks - self._usual_ranks[samples]
        return all_ranks - ranks > _DOUBTED_MISS_RATIO * usual_misses + _DOUBTED_MISSES

    def _search(
        self,
        samples: np.ndarray,
        anchors: Anchors,
        lower: np.ndarray,
        upper: np.ndarray,
        is_pinched: np.ndarray,
    ) -> Promises:
        """As `read`, without what is remembered. The whole line has rank m + 1."""
        low = _bound(anchors, anchors.low, lower)
        high = _bound(anchors, anchors.high, upper)
        on_lower = _ties(self._from_low, samples, low.offsets, _ROUNDING * low.sizes)
        on_upper = _ties(self._from_high, samples, high.offsets, _ROUNDING * high.sizes)
        inside = on_upper.stop - on_lower.start
        both_sit_on_one = (on_lower.number > 0) & (on_upper.number > 0)
        all_ranks = self._from_low.lengths[samples] + 1
        ranks = np.where(both_sit_on_one, inside - 1, inside)
        ranks = np.where(np.isinf(lower) & np.isinf(upper), all_ranks, ranks)

        usual_ranks = self._usual_ranks[samples]
        is_foreign = self._is_doubted(samples, ranks) & ~is_pinched
        if is_foreign.any():
            sources = np.maximum(
                _sources(self._from_low, self._from_high, samples, low),
                _sources(self._from_high, self._from_low, samples, high),
            )
            # Any whole bound meets some of many whole labels, so those prove less than one does.
            is_own = (sources == 1) | ((sources > 1) & (ranks >= all_ranks / 2))
            is_foreign &= ~is_own

        strictly_inside = np.minimum(on_upper.start - on_lower.stop, ranks)
        coverage = np.clip(1 - self._alpha, strictly_inside / all_ranks, ranks / all_ranks)
        promises_nothing = all_ranks == 1  # an empty level, which borrows its interval
        return Promises(
            ranks=np.where(is_foreign, usual_ranks, ranks),
            coverage=np.where(is_foreign | promises_nothing, 1 - self._alpha, coverage),
            is_foreign=is_foreign,
        )


def _bound(anchors: Anchors, anchor: np.ndarray, bound: np.ndarray) -> _Bound:
    finite_size = np.where(np.isinf(bound), 0, np.abs(bound))
    return _Bound(anchors.in_units(bound - anchor), anchors.in_units(np.abs(anchor) + finite_size))


def _ties(
    residuals: SortedArrays, samples: np.ndarray, values: np.ndarray, slack: np.ndarray
) -> _Ties:
    return _Ties(
        start=residuals.below(samples, values - slack),
        stop=residuals.at_most(samples, values + slack),
    )


def _sources(
    own_side: SortedArrays, other_side: SortedArrays, samples: np.ndarray, bound: _Bound
) -> np.ndarray:
    """How many of its sample's residuals could have given each bound, by any of the methods.

    A bound is a residual, or SICP's image of one in the centre, or TICP's in their mean.
    """
    means = own_side.means[samples]
    sizes = own_side.lengths[samples]
    shrink = (sizes - 1).clip(min=1) / (sizes + 1)
    ticp_source = means - shrink * (bound.offsets - means)
    slack = _MIRROR_ROUNDING * (bound.sizes + np.abs(means))
    candidates = [
        _ties(own_side, samples, bound.offsets, slack),
        _ties(other_side, samples, -bound.offsets, slack),
        _ties(own_side, samples, ticp_source, slack),
    ]
    return np.max([ties.number for ties in candidates], axis=0)
