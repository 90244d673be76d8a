"""The transforms as Beam YAML wants them: rows with a schema in and out, and `error_handling`."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Optional, TypeAlias

import apache_beam as beam
import orjson
from apache_beam.typehints.row_type import RowTypeConstraint

from icp_transforms.core.calibrator import Calibrator
from icp_transforms.errors import IcpError
from icp_transforms.options.base import Options
from icp_transforms.options.fit import FitArguments
from icp_transforms.options.intervals import PredictArguments
from icp_transforms.options.monitor import MonitorArguments
from icp_transforms.transforms.fit import FitCalibrator
from icp_transforms.transforms.monitor import MonitorCoverage
from icp_transforms.transforms.predict import PredictIntervals
from icp_transforms.values.rows import Rejected

_Inputs: TypeAlias = beam.PCollection | Mapping[str, beam.PCollection]
_Outputs: TypeAlias = beam.PCollection | dict[str, beam.PCollection]

# Beam turns Optional into a nullable field, and `| None` into an opaque one.
_REPORT_FIELDS = {
    "window_start": str,
    "window_end": str,
    "group": Optional[str],  # noqa: UP045
    "events": int,
    "labelled": int,
    "coverage": Optional[float],  # noqa: UP045
    "mean_width": Optional[float],  # noqa: UP045
    "alerts": Sequence[str],
}


class _Provided(beam.PTransform):
    """The config's keys are the wrapped transform's arguments, checked before any data is read."""

    transform: ClassVar[type[beam.PTransform]]
    declared: ClassVar[type[Options]]
    own_keys: ClassVar[tuple[str, ...]] = ()

    def __init__(self, error_handling: Mapping[str, str] | None = None, **config: Any) -> None:
        super().__init__()
        keys = [*inspect.signature(self.transform).parameters, *self.own_keys]
        if unknown := sorted(config.keys() - keys):
            name = self.transform.__name__
            raise IcpError(f"{unknown[0]} is not an option of {name}. It takes {', '.join(keys)}.")
        self.declared.pick(config)
        self._errors = error_handling and error_handling["output"]
        self._config = config

    def _rows_and_arguments(self, inputs: _Inputs) -> tuple[beam.PCollection, dict[str, Any]]:
        """An input other than `input`, such as `calibrator`, is the argument of that name."""
        named = dict(inputs) if isinstance(inputs, Mapping) else {"input": inputs}
        if "calibrator" in named:
            named["calibrator"] |= "Open" >> beam.Map(_open)
        elif "calibrator" not in self._config:
            raise IcpError("Give a calibrator: a path in the config, or an input of that name.")
        return named.pop("input"), self._config | named

    def _finish(
        self, main: beam.PCollection, rejected: beam.PCollection, rows: beam.PCollection
    ) -> _Outputs:
        if not self._errors:
            rejected | "Refuse" >> beam.Map(_refuse)
            return main
        fields = [("element", rows.element_type), ("msg", str), ("stack", str)]
        errors = rejected | "Errors" >> beam.Map(
            lambda each: beam.Row(element=each.row, msg=each.reason, stack="")
        ).with_output_types(RowTypeConstraint.from_fields(fields))
        return {"good": main, self._errors: errors}


class Fit(_Provided):
    """Fits a calibrator, gives it as a row, and saves it if the config has a `path`."""

    transform, declared, own_keys = FitCalibrator, FitArguments, ("path",)

    def expand(self, rows: beam.PCollection) -> _Outputs:
        options = {name: value for name, value in self._config.items() if name != "path"}
        fitted = rows | FitCalibrator(**options)
        schema = RowTypeConstraint.from_fields([("id", str), ("calibrator", bytes)])
        saved = fitted | beam.Map(_save, self._config.get("path")).with_output_types(schema)
        return self._finish(saved, fitted.rejected, rows)


class Predict(_Provided):
    """Adds a calibrated prediction and an interval to each row."""

    transform, declared = PredictIntervals, PredictArguments

    def expand(self, inputs: _Inputs) -> _Outputs:
        rows, config = self._rows_and_arguments(inputs)
        scored = rows | PredictIntervals(**config)
        return self._finish(scored, scored.rejected, rows)


class Monitor(_Provided):
    """Gives a row for each window and group: the main figures, and the whole report as JSON."""

    transform, declared = MonitorCoverage, MonitorArguments

    def expand(self, inputs: _Inputs) -> _Outputs:
        rows, config = self._rows_and_arguments(inputs)
        reports = rows | MonitorCoverage(**config)
        schema = RowTypeConstraint.from_fields([*_REPORT_FIELDS.items(), ("report", str)])
        as_rows = reports | beam.Map(_report_row).with_output_types(schema)
        late = reports.late | "Late" >> beam.Map(
            lambda row: Rejected(row, "its windows had closed")
        )
        return self._finish(as_rows, (reports.rejected, late) | beam.Flatten(), rows)


def _open(row: Any) -> Calibrator:
    return Calibrator.from_bytes(row.calibrator)


def _save(calibrator: Calibrator, path: str | None) -> Any:
    if path:
        calibrator.save(path)
    return beam.Row(id=calibrator.id, calibrator=calibrator.to_bytes())


def _report_row(report: Any) -> Any:
    figures = {name: report[name] for name in _REPORT_FIELDS}
    return beam.Row(**figures, report=orjson.dumps(report).decode())


def _refuse(rejected: Any) -> None:
    raise IcpError(f"{rejected.reason}, in {rejected.row}. Add error_handling to keep such rows.")
