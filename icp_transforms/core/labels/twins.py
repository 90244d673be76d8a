"""Notices several forecasts for one id and one time, where nothing says when each was made."""

from collections.abc import Iterable, Sequence

import numpy as np

from icp_transforms.core.labels.seen import identities
from icp_transforms.values.arrays import ArrowColumn

TWINS_WARNING = (
    "Some ids have several forecasts for one time. Name the column that says when each was made, "
    "with `issued`. Without it, an interval may use labels that were not known yet, and so look "
    "better than it could have been."
)
# Twins share a hash, so they are sampled together. If one row in 1,000 has a twin, all but one in
# 3,000 samples of this size show it.
_SAMPLE_SIZE = 2**14


def sample_of(ids: Sequence[ArrowColumn], times: np.ndarray) -> np.ndarray:
    """The smallest hashes of the rows that have an id. `ids` has its parts, each as text."""
    has_id = np.ones(len(times), bool)
    for part in ids:
        has_id &= np.asarray(part.is_valid())
    return merge_samples([identities([*ids, times])[has_id]])


def merge_samples(samples: Iterable[np.ndarray]) -> np.ndarray:
    """The sample of all their rows."""
    hashes = np.concatenate([np.zeros(0, np.uint64), *samples])
    if len(hashes) <= _SAMPLE_SIZE:
        return hashes
    return np.partition(hashes, _SAMPLE_SIZE)[:_SAMPLE_SIZE].copy()


def has_twins(sample: np.ndarray) -> bool:
    return len(np.unique(sample)) < len(sample)
