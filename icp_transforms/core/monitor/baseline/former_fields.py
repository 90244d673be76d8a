"""Opens a baseline that release 0.2.0 pickled, whose classes had other fields.

A savepoint holds one if it came to the monitor as a side input. `pickled_names.py` leads here.
"""

from typing import Any

import numpy as np

from icp_transforms.core.monitor.baseline.baseline import Baseline
from icp_transforms.core.monitor.counts.effects import EffectKinds, MeasuredWindows, WindowFacts

_NO_WINDOWS = MeasuredWindows.of(WindowFacts._make(np.empty(0) for _ in WindowFacts._fields), [])


class FormerWindows:
    """One flat tuple then, and `MeasuredWindows` once it is opened."""

    def __new__(cls, *fields: np.ndarray) -> Any:
        *by_window, bounded, values, rows, calibration_rows, kinds = fields
        finite_bounds = bounded + 1  # It was counted from -1.
        return MeasuredWindows(
            facts=WindowFacts._make([*by_window, finite_bounds, np.zeros(len(bounded), bool)]),
            kinds=EffectKinds._make(kinds[name] for name in EffectKinds._fields),
            values=values,
            rows=rows,
            calibration_rows=calibration_rows,
        )


class FormerBaseline:
    """Becomes a `Baseline` of the same windows as it is opened."""

    def __setstate__(self, fields: dict[str, Any]) -> None:
        lanes = list(fields["_series"].values())
        windows = MeasuredWindows.concatenate(lanes) if lanes else _NO_WINDOWS
        baseline = Baseline(windows, fields["_schedule"], fields["_rate"])
        # Pickle has handed this very object out already, so it cannot be replaced.
        self.__class__ = Baseline  # type: ignore[assignment]
        self.__dict__ = vars(baseline)
