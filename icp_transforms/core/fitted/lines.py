"""The smooth centre: a line through knots, flat beyond the outer ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Lines(NamedTuple):
    """Straight segments, each `height + slope * (prediction - origin)`."""

    origins: np.ndarray
    slopes: np.ndarray
    heights: np.ndarray

    @classmethod
    def through(cls, knots: np.ndarray, centers: np.ndarray) -> "Lines":
        """One segment below the first knot, then one from each knot on. The outer two are flat."""
        with np.errstate(over="ignore"):
            slopes = (centers[1:] - centers[:-1]) / (knots[1:] - knots[:-1])
        slopes[np.isinf(slopes)] = 0  # between knots that all but touch
        return cls(
            origins=np.concatenate([[0], knots[:-1], [0]]),
            slopes=np.concatenate([[0], slopes, [0]]),
            heights=np.concatenate([centers[:1], centers]),
        )

    @classmethod
    def identity(cls, count: int) -> "Lines":
        """Segments on which the centre is the prediction itself."""
        return cls(origins=np.zeros(count), slopes=np.ones(count), heights=np.zeros(count))

    @classmethod
    def concatenate(cls, parts: Sequence["Lines"]) -> "Lines":
        return cls(
            origins=np.concatenate([part.origins for part in parts]),
            slopes=np.concatenate([part.slopes for part in parts]),
            heights=np.concatenate([part.heights for part in parts]),
        )

    def take(self, segments: np.ndarray) -> "Lines":
        return Lines(self.origins[segments], self.slopes[segments], self.heights[segments])

    def at(self, predictions: np.ndarray, segments: np.ndarray) -> np.ndarray:
        """Each prediction's centre, given the position of the segment that it lies on.

        The fit and the scorer both come here, so that they round alike on every processor.
        """
        # The positions are in range; "clip" only spares `take` a check that costs time.
        centers = predictions - self.origins.take(segments, mode="clip")
        centers *= self.slopes.take(segments, mode="clip")
        centers += self.heights.take(segments, mode="clip")
        return centers
