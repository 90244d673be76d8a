"""Bring a calibrator to a DoFn, whether it was given as an object, a path or a PCollection."""

import logging
import os
import time
from collections import OrderedDict
from datetime import timedelta
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.pvalue import AsSideInput

from icp_transforms.core.calibrator import Calibrator
from icp_transforms.core.durations import parse_duration
from icp_transforms.errors import IcpError
from icp_transforms.transforms.outputs import NAMESPACE

CalibratorArgument: TypeAlias = Calibrator | str | os.PathLike | beam.PCollection | AsSideInput
REMEMBERED_VERSIONS = 16

_LOG = logging.getLogger(__name__)


def resolve_calibrator(
    calibrator: CalibratorArgument, refresh: str | timedelta | float | None = None
) -> tuple["CalibratorSource", Any]:
    """Split a transform's argument into a source for its DoFn and a side input for its ParDo.

    Use as `beam.ParDo(SomeFn(source), side)`, and call `source.current(side)` in `process`.
    The side input is None unless the calibrator comes from the pipeline.
    """
    if isinstance(calibrator, str | os.PathLike):
        seconds = None if refresh is None else parse_duration(refresh) / 1e6
        return CalibratorSource(path=os.fspath(calibrator), refresh_seconds=seconds), None
    if refresh is not None:
        raise IcpError("refresh polls a file, so the calibrator must be given as a path")
    if isinstance(calibrator, Calibrator):
        return CalibratorSource(calibrator), None
    if isinstance(calibrator, beam.PCollection):
        # AsSingleton would raise on an empty window and on a second pane.
        return CalibratorSource(), beam.pvalue.AsList(calibrator)
    if isinstance(calibrator, AsSideInput):
        return CalibratorSource(), calibrator
    raise IcpError(
        "the calibrator must be a Calibrator, a path, or the output of FitCalibrator, "
        f"not {type(calibrator).__name__}"
    )


class CalibratorSource:
    """The calibrator in force on a worker. A path is read there, on first use."""

    def __init__(
        self,
        calibrator: Calibrator | None = None,
        path: str | None = None,
        refresh_seconds: float | None = None,
    ) -> None:
        self.refresh_seconds = refresh_seconds
        self._calibrator = calibrator
        self._path = path
        self._next_poll = 0.0
        self._versions: OrderedDict[str, Calibrator] = OrderedDict()

    def current(self, side: Any = None) -> Calibrator | None:
        """The newest calibrator, or None if the side input has none for this window."""
        if self._path is None:
            return _last_of(side) if self._calibrator is None else self._calibrator
        if self._calibrator is None:
            self._adopt(Calibrator.load(self._path))
        elif self.refresh_seconds is not None and time.monotonic() >= self._next_poll:
            self._poll(self._path, self._calibrator)
        return self._calibrator

    def by_id(self, calibrator_id: str, side: Any = None) -> Calibrator | None:
        """The calibrator with this id, if it is the current one or a recent version of the file."""
        current = self.current(side)
        if current is None or current.id == calibrator_id:
            return current
        if side is not None and not isinstance(side, Calibrator):
            return next((known for known in side if known.id == calibrator_id), None)
        return self._versions.get(calibrator_id)

    def _poll(self, path: str, old: Calibrator) -> None:
        try:
            new = Calibrator.load(path)
        except (IcpError, OSError) as error:
            Metrics.counter(NAMESPACE, "calibrator_refresh_failures").inc()
            _LOG.warning("Keeping calibrator %s: %s", old.id, error)
            new = old
        if new.id == old.id:
            new = old  # Callers cache by identity.
        else:
            Metrics.counter(NAMESPACE, "calibrator_refreshes").inc()
            _LOG.info("Calibrator %s from %s replaces %s", new.id, path, old.id)
        self._adopt(new)

    def _adopt(self, calibrator: Calibrator) -> None:
        self._calibrator = calibrator
        self._next_poll = time.monotonic() + (self.refresh_seconds or 0.0)
        self._versions[calibrator.id] = calibrator
        self._versions.move_to_end(calibrator.id)
        if len(self._versions) > REMEMBERED_VERSIONS:
            self._versions.popitem(last=False)


def _last_of(side: Any) -> Calibrator | None:
    if side is None or isinstance(side, Calibrator):
        return side
    last = None
    for last in side:
        if not isinstance(last, Calibrator):
            raise IcpError(f"the side input holds a {type(last).__name__}, not a Calibrator")
    return last
