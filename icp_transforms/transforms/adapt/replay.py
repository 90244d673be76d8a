"""Plays bounded rows through adaptation, whether they wait in memory or in files."""

from collections.abc import Sequence

import numpy as np

from icp_transforms.core.adaptive.adapter import Adapter
from icp_transforms.core.adaptive.model import kept_periods
from icp_transforms.options.adapt import AdaptiveOptions


def replay(
    adapter: Adapter, pieces: Sequence[np.ndarray], options: AdaptiveOptions
) -> list[np.ndarray]:
    """Serves and learns some of a shard's rows together, in order of time.

    Args:
        adapter: The shard's state, which is brought up to date. A later call carries on from it.
        pieces: Arrays of `ROW` records, in any order.
        options: They say how many periods the adapter remembers.

    Returns:
        For each piece, its rows' `SERVED` records. `is_forgotten` tells which are of no use.
    """
    rows = np.concatenate(pieces)
    is_too_old = ~adapter.remembers(rows["period"])
    served = adapter.replay(rows, kept_periods(options))
    served["shift"][is_too_old] = np.nan
    ends = np.cumsum([len(piece) for piece in pieces])
    return np.split(served, ends[:-1])


def is_forgotten(served: np.ndarray) -> np.ndarray:
    """Which of `replay`'s records are of a period that the adapter had already forgotten."""
    return np.isnan(served["shift"])
