"""A streaming `FitCalibrator` of version 0.1 pickled its rows into savepoints under this name."""

from icp_transforms.core.pairs import Pairs

Rows = Pairs
