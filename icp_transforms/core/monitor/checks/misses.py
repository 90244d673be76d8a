"""How many labels a healthy window leaves outside their intervals.

Given its m calibration rows, a level served at rank k misses at a rate drawn from
Beta(m + 1 - k, k). Its misses are beta-binomial, and a window's are the sum over its levels.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from icp_transforms.core.monitor.counts.arrays import batches_by_size, ranges

SMALLEST_P = 1e-12  # Below this, one minus a sum of probabilities is rounding noise.
NOTABLE_MISS_RATIO = 1.5  # of the misses seen to those that the target allows

# So far above its mean, a count is next to never passed, even under a geometric tail.
_REACH_DEVIATIONS = 25
_REACH_MISSES = 30

_EXACT_UP_TO = 1024  # misses; a wider law is smooth enough for its first three moments
_LENGTH_STEP = 8  # Tables of chances are rounded up to it, so that many laws share one length.
_MASSES_AT_ONCE = 1 << 16  # so that they stay in the cache
_LEAST_SKEWNESS = 0.01  # A gamma law must lean to the right. With this, it is all but normal.


class MissVerdicts(NamedTuple):
    """An entry for each count of misses that was judged."""

    p_values: np.ndarray  # the chance of as many misses or more
    fewest: np.ndarray  # misses that are healthy
    most: np.ndarray  # Any count above it has a p-value of at most the `tail`.

    def put(self, positions: np.ndarray, found: "MissVerdicts") -> None:
        self.p_values[positions] = found.p_values
        self.fewest[positions] = found.fewest
        self.most[positions] = found.most


class MissLaw:
    """Independent beta-binomial laws: `trials` labels each, missed at a rate from Beta(a, b).

    Attributes:
        mean: Each law's expected misses.
        variance: Their variance.
    """

    def __init__(self, trials: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
        self._trials = trials
        self._a = a
        self._b = b
        size = a + b
        self.mean = trials * a / size
        self.variance = self.mean * (b / size) * (size + trials) / (size + 1)
        self._third_moment = self.variance * (size + 2 * trials) * (b - a) / (size * (size + 2))

    def judge(self, firsts: np.ndarray, misses: np.ndarray, tail: np.ndarray) -> MissVerdicts:
        """Judges counts of misses, each against the sum of some neighbouring laws.

        Args:
            firsts: The first law of each sum, which runs up to the next sum's.
            misses: The count that was seen, for each sum.
            tail: For each sum, the chance to leave beyond either end of its healthy range.
        """
        trials = np.add.reduceat(self._trials, firsts)
        mean = np.add.reduceat(self.mean, firsts)
        variance = np.add.reduceat(self.variance, firsts)
        third_moment = np.add.reduceat(self._third_moment, firsts)
        reach = np.ceil(mean + _REACH_DEVIATIONS * np.sqrt(variance) + _REACH_MISSES)
        reach = np.minimum(trials, reach)

        verdicts = MissVerdicts._make(np.empty((3, len(firsts))))
        wide = reach > _EXACT_UP_TO
        verdicts.put(
            wide,
            _from_moments(mean[wide], variance[wide], third_moment[wide], misses[wide], tail[wide]),
        )

        law_counts = np.diff(firsts, append=len(self.mean))
        lengths = (reach // _LENGTH_STEP + 1) * _LENGTH_STEP
        for sums, length in _batches(np.flatnonzero(~wide), lengths.astype(int), law_counts):
            masses = self._masses_of_sums(firsts[sums], law_counts[sums], length)
            verdicts.put(sums, _from_masses(masses, misses[sums], tail[sums]))
        return verdicts._replace(p_values=verdicts.p_values.clip(SMALLEST_P, 1))

    def _masses_of_sums(
        self, firsts: np.ndarray, law_counts: np.ndarray, length: int
    ) -> np.ndarray:
        """The chances of 0, 1, 2... misses in sums of laws, with shape (sums, length)."""
        _, laws = ranges(firsts, law_counts)
        masses = self._masses(laws, length)
        if len(laws) == len(firsts):  # Each sum is of one law.
            return masses
        # A sum's law is the convolution of its terms', and so the product of their spectra.
        first_rows = np.cumsum(law_counts) - law_counts
        spectra = np.multiply.reduceat(fft.rfft(masses, 2 * length), first_rows)
        return fft.irfft(spectra)[:, :length].clip(min=0)

    def _masses(self, laws: np.ndarray, length: int) -> np.ndarray:
        """The chances of 0, 1, 2... misses, with shape (laws, length).

        Each follows from the last: `P(x + 1) / P(x) = (n - x)(x + a) / ((x + 1)(n - x - 1 + b))`.
        """
        n = self._trials[laws, None]
        a = self._a[laws, None]
        b = self._b[laws, None]
        x = np.arange(length - 1)
        hits = np.maximum(n - x, 0)
        with np.errstate(divide="ignore"):  # Past n misses, the chance is 0.
            log_ratios = np.log(hits * (x + a) / ((x + 1) * (np.maximum(hits - 1, 0) + b)))
        log_of_no_miss = special.betaln(a, n + b) - special.betaln(a, b)
        return np.exp(np.cumsum(np.hstack([log_of_no_miss, log_ratios]), axis=1))


def _batches(
    sums: np.ndarray, lengths: np.ndarray, law_counts: np.ndarray
) -> Iterator[tuple[np.ndarray, int]]:
    """Deals these `sums` into small batches that need tables of one length, and gives that too."""
    for length in np.unique(lengths[sums]).tolist():
        alike = sums[lengths[sums] == length]
        for batch in batches_by_size(law_counts[alike] * length, _MASSES_AT_ONCE):
            yield alike[batch], length


def _from_masses(masses: np.ndarray, misses: np.ndarray, tail: np.ndarray) -> MissVerdicts:
    """Exactly, from the chances of 0, 1, 2... misses, with a row for each count."""
    at_most = np.cumsum(masses, axis=1)
    one_fewer = np.minimum(misses.astype(int), masses.shape[1]) - 1
    chance_of_fewer = at_most[np.arange(len(masses)), one_fewer]
    return MissVerdicts(
        p_values=np.where(one_fewer < 0, 1.0, 1 - chance_of_fewer),
        fewest=(at_most <= tail[:, None]).sum(axis=1),
        most=(1 - at_most > tail[:, None]).sum(axis=1),
    )


def _from_moments(
    mean: np.ndarray,
    variance: np.ndarray,
    third_moment: np.ndarray,
    misses: np.ndarray,
    tail: np.ndarray,
) -> MissVerdicts:
    """By a shifted gamma law with these moments. Its far tail is the heavier, so it errs to quiet.

    The halves correct for a whole count under a continuous law.
    """
    deviation = np.sqrt(variance)
    skewness = np.maximum(third_moment / deviation**3, _LEAST_SKEWNESS)
    shape = 4 / skewness**2
    scale = deviation / np.sqrt(shape)
    origin = mean - shape * scale
    p_values = special.gammaincc(shape, np.maximum(misses - 0.5 - origin, 0) / scale)
    fewest = np.floor(origin + scale * special.gammaincinv(shape, tail) + 0.5)
    most = np.floor(origin + scale * special.gammainccinv(shape, tail) + 0.5)
    return MissVerdicts(p_values, fewest.clip(min=0), most)
