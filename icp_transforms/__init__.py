"""Isotonic Conformal Prediction for Apache Beam.

Each name is imported on first use, so that `Calibrator` never loads Beam and `icp --help` is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from icp_transforms.core.adaptive.calibrator import AdaptiveCalibrator
    from icp_transforms.core.calibrator import Calibrator
    from icp_transforms.core.intervals import Intervals
    from icp_transforms.errors import (
        CalibratorFileError,
        IcpError,
        InfiniteIntervalWarning,
        OutOfRangeWarning,
    )
    from icp_transforms.evaluation.compare import evaluate
    from icp_transforms.monitoring.monitor import CoverageMonitor
    from icp_transforms.transforms.adapt import AdaptIntervals
    from icp_transforms.transforms.fit import FitCalibrator
    from icp_transforms.transforms.join_labels import JoinLabels
    from icp_transforms.transforms.monitor import MonitorCoverage
    from icp_transforms.transforms.predict import PredictIntervals

__all__ = [
    "AdaptIntervals",
    "AdaptiveCalibrator",
    "Calibrator",
    "CalibratorFileError",
    "CoverageMonitor",
    "FitCalibrator",
    "IcpError",
    "InfiniteIntervalWarning",
    "Intervals",
    "JoinLabels",
    "MonitorCoverage",
    "OutOfRangeWarning",
    "PredictIntervals",
    "evaluate",
]

_MODULES = {
    "AdaptIntervals": "transforms.adapt",
    "AdaptiveCalibrator": "core.adaptive.calibrator",
    "Calibrator": "core.calibrator",
    "CalibratorFileError": "errors",
    "CoverageMonitor": "monitoring.monitor",
    "FitCalibrator": "transforms.fit",
    "IcpError": "errors",
    "InfiniteIntervalWarning": "errors",
    "Intervals": "core.intervals",
    "JoinLabels": "transforms.join_labels",
    "MonitorCoverage": "transforms.monitor",
    "OutOfRangeWarning": "errors",
    "PredictIntervals": "transforms.predict",
    "evaluate": "evaluation.compare",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
