"""How many labels a healthy window leaves outside their intervals.

Given its m calibration rows, a level served at rank k misses at a rate drawn from
Beta(m + 1 - k, k). Its misses are beta-binomial, and a window's are the sum over its levels.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

SMALLEST_P = 1e-12  # below this, one minus a sum of probabilities is rounding noise
_EXACT_UP_TO = 1024  # misses; a wider law is smooth enough for its first three moments


@dataclass(frozen=True)
class Verdicts:
    """For each count of misses: the chance of as many or more, and the range of healthy counts."""

    p_value: np.ndarray
    fewest: np.ndarray
    most: np.ndarray


class MissLaw:
    """Independent beta-binomials: `trials` labels each, missed at a rate from Beta(a, b)."""

    def __init__(self, trials: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
        self._trials, self._a, self._b = trials, a, b
        size = a + b
        self.mean = trials * a / size
        self.variance = self.mean * (b / size) * (size + trials) / (size + 1)
        self._third = self.variance * (size + 2 * trials) * (b - a) / (size * (size + 2))

    def judge_each(self, misses: np.ndarray, tail: float) -> Verdicts:
        """One verdict a level. A count is above `most` when its p-value is at most `tail`."""
        verdicts = _from_moments(self.mean, self.variance, self._third, misses, tail)
        reach = _reach(self._trials, self.mean, self.variance)
        narrow = reach <= _EXACT_UP_TO
        if narrow.any():
            masses = self._masses(narrow, int(reach[narrow].max()))
            exact = _from_masses(masses, misses[narrow], tail)
            verdicts.p_value[narrow] = exact.p_value
            verdicts.fewest[narrow] = exact.fewest
            verdicts.most[narrow] = exact.most
        return verdicts

    def judge_sum(self, misses: float, tail: float) -> Verdicts:
        """One verdict on the misses of all levels together."""
        trials, mean, variance, third = (
            part.sum(keepdims=True)
            for part in (self._trials, self.mean, self.variance, self._third)
        )
        reach = int(_reach(trials, mean, variance)[0])
        if reach > _EXACT_UP_TO:
            return _from_moments(mean, variance, third, np.array([misses]), tail)
        masses = self._masses(slice(None), min(reach, int(self._trials.max())))
        length = fft.next_fast_len(2 * reach + 2, real=True)
        total = fft.irfft(fft.rfft(masses, length).prod(axis=0), length)[: reach + 1]
        return _from_masses(total.clip(0)[None], np.array([misses]), tail)

    def _masses(self, levels: np.ndarray | slice, reach: int) -> np.ndarray:
        """The chances of 0 to `reach` misses, one row a level, from the ratios of neighbours."""
        n, a, b = (part[levels, None] for part in (self._trials, self._a, self._b))
        x = np.arange(reach)
        left = np.maximum(n - x, 0)
        with np.errstate(divide="ignore"):
            steps = np.log(left * (x + a) / ((x + 1) * (np.maximum(left - 1, 0) + b)))
        first = special.betaln(a, n + b) - special.betaln(a, b)
        return np.exp(np.cumsum(np.hstack([first, steps]), axis=1))


def _reach(trials: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A count that is next to never passed, even under a geometric tail."""
    return np.minimum(trials, np.ceil(mean + 25 * np.sqrt(variance) + 30))


def _from_masses(masses: np.ndarray, misses: np.ndarray, tail: float) -> Verdicts:
    at_most = np.cumsum(masses, axis=1)
    fewer = np.minimum(misses.astype(int), masses.shape[1]) - 1
    p_value = np.where(fewer < 0, 1.0, 1 - at_most[np.arange(len(masses)), fewer])
    return Verdicts(
        p_value.clip(SMALLEST_P, 1), (at_most <= tail).sum(axis=1), (1 - at_most > tail).sum(axis=1)
    )


def _from_moments(
    mean: np.ndarray, variance: np.ndarray, third: np.ndarray, misses: np.ndarray, tail: float
) -> Verdicts:
    """A shifted gamma law with these moments. Its far tail is the heavier, so it errs to quiet."""
    spread = np.sqrt(variance)
    shape = 4 / np.maximum(third / spread**3, 0.01) ** 2
    scale = spread / np.sqrt(shape)
    origin = mean - shape * scale
    p_value = special.gammaincc(shape, np.maximum(misses - 0.5 - origin, 0) / scale)
    fewest = np.floor(origin + scale * special.gammaincinv(shape, tail) + 0.5)
    most = np.floor(origin + scale * special.gammainccinv(shape, tail) + 0.5)
    return Verdicts(p_value.clip(SMALLEST_P, 1), fewest.clip(0), most)
