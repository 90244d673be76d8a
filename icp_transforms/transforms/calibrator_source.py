"""Bring a calibrator to a DoFn, whether it was given as an object, a path or a PCollection."""

import os
from datetime import timedelta
from typing import Any, Protocol, TypeAlias

import apache_beam as beam
from apache_beam.pvalue import AsSideInput

from icp_transforms.core.calibrator import Calibrator
from icp_transforms.errors import IcpError
from icp_transforms.transforms.followed_file import FollowedFile
from icp_transforms.values.durations import parse_duration

CalibratorArgument: TypeAlias = (
    Calibrator | str | os.PathLike | FollowedFile | beam.PCollection | AsSideInput
)


class CalibratorSource(Protocol):
    def current(self, side: Any) -> Calibrator | None:
        """The newest calibrator, or None if the side input has none for this window."""

    def by_id(self, calibrator_id: str, side: Any) -> Calibrator | None: ...


def resolve_calibrator(
    calibrator: CalibratorArgument, refresh: str | timedelta | float | None = None
) -> tuple[CalibratorSource, Any]:
    """Split a transform's argument into a source for its DoFn and a side input for its ParDo.

    Use as `beam.ParDo(SomeFn(source), side)`, and call `source.current(side)` in `process`.
    The side input is None unless the calibrator comes from the pipeline.
    """
    if isinstance(calibrator, str | os.PathLike):
        seconds = None if refresh is None else parse_duration(refresh) / 1e6
        return FollowedFile(os.fspath(calibrator), seconds), None
    if refresh is not None:
        raise IcpError("refresh polls a file, so the calibrator must be given as a path")
    if isinstance(calibrator, FollowedFile):
        return calibrator, None
    if isinstance(calibrator, Calibrator):
        return _InGraph(calibrator), None
    if isinstance(calibrator, beam.PCollection):
        # AsSingleton would raise on an empty window and on a second pane.
        return _InGraph(), beam.pvalue.AsList(calibrator)
    if isinstance(calibrator, AsSideInput):
        return _InGraph(), calibrator
    raise IcpError(
        "the calibrator must be a Calibrator, a path, or the output of FitCalibrator, "
        f"not {type(calibrator).__name__}"
    )


class _InGraph:
    """A calibrator that travels with the pipeline: inside the DoFn, or as its side input."""

    def __init__(self, calibrator: Calibrator | None = None) -> None:
        self._calibrator = calibrator

    def current(self, side: Any) -> Calibrator | None:
        return _last_of(side) if self._calibrator is None else self._calibrator

    def by_id(self, calibrator_id: str, side: Any) -> Calibrator | None:
        is_one = side is None or isinstance(side, Calibrator)
        known = [self.current(side)] if is_one else side
        return next((each for each in known if each and each.id == calibrator_id), None)


def _last_of(side: Any) -> Calibrator | None:
    if side is None or isinstance(side, Calibrator):
        return side
    last = None
    for last in side:
        if not isinstance(last, Calibrator):
            raise IcpError(f"the side input holds a {type(last).__name__}, not a Calibrator")
    return last
