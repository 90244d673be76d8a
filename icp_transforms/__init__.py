"""Isotonic Conformal Prediction for Apache Beam.

Each name is imported on first use, so that `Calibrator` never loads Beam and `icp --help` is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from icp_transforms import pickled_names

if TYPE_CHECKING:
    from icp_transforms.core.score.intervals import Intervals
    from icp_transforms.errors import (
        CalibratorFileError,
        HarmfulFitWarning,
        IcpError,
        InfiniteIntervalWarning,
        OutOfRangeWarning,
        RejectedRowsWarning,
    )
    from icp_transforms.evaluation.compare import evaluate
    from icp_transforms.memory.adaptive_calibrator import AdaptiveCalibrator
    from icp_transforms.memory.calibrator import Calibrator
    from icp_transforms.memory.coverage_monitor import CoverageMonitor
    from icp_transforms.transforms.adapt.adapt_intervals import AdaptIntervals
    from icp_transforms.transforms.fit.fit_calibrator import FitCalibrator
    from icp_transforms.transforms.join.join_labels import JoinLabels
    from icp_transforms.transforms.monitor.monitor_coverage import MonitorCoverage
    from icp_transforms.transforms.predict.predict_intervals import PredictIntervals

__all__ = [
    "AdaptIntervals",
    "AdaptiveCalibrator",
    "Calibrator",
    "CalibratorFileError",
    "CoverageMonitor",
    "FitCalibrator",
    "HarmfulFitWarning",
    "IcpError",
    "InfiniteIntervalWarning",
    "Intervals",
    "JoinLabels",
    "MonitorCoverage",
    "OutOfRangeWarning",
    "PredictIntervals",
    "RejectedRowsWarning",
    "evaluate",
]

_MODULES = {
    "AdaptIntervals": "transforms.adapt.adapt_intervals",
    "AdaptiveCalibrator": "memory.adaptive_calibrator",
    "Calibrator": "memory.calibrator",
    "CalibratorFileError": "errors",
    "CoverageMonitor": "memory.coverage_monitor",
    "FitCalibrator": "transforms.fit.fit_calibrator",
    "HarmfulFitWarning": "errors",
    "IcpError": "errors",
    "InfiniteIntervalWarning": "errors",
    "Intervals": "core.score.intervals",
    "JoinLabels": "transforms.join.join_labels",
    "MonitorCoverage": "transforms.monitor.monitor_coverage",
    "OutOfRangeWarning": "errors",
    "RejectedRowsWarning": "errors",
    "PredictIntervals": "transforms.predict.predict_intervals",
    "evaluate": "evaluation.compare",
}

pickled_names.answer_to_former_names()


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
