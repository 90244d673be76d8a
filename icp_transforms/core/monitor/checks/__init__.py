"""The checks behind the alerts. A new one is a file here and a line below."""

from icp_transforms.core.monitor.checks.base import Check
from icp_transforms.core.monitor.checks.bias import Bias
from icp_transforms.core.monitor.checks.feature_shift import FeatureShift
from icp_transforms.core.monitor.checks.level_undercoverage import LevelUndercoverage
from icp_transforms.core.monitor.checks.prediction_shift import PredictionShift
from icp_transforms.core.monitor.checks.undercoverage import Undercoverage

_IN_ORDER: list[Check] = [
    Undercoverage(),
    LevelUndercoverage(),
    Bias(),
    PredictionShift(),
    FeatureShift(),
]
CHECKS = {check.name: check for check in _IN_ORDER}


def needs_labels(name: str) -> bool:
    """A check of a later release is taken to need them."""
    return name not in CHECKS or CHECKS[name].needs_labels
