"""Splits labelled predictions into calibration and test rows."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from icp_transforms.core.fitted.scores import BandScore, ScaledScore
from icp_transforms.errors import IcpError
from icp_transforms.memory.arguments import (
    Band,
    Column,
    check_key_count,
    group_codes,
    hints_for,
    labelled_rows,
    series_ids_for,
)
from icp_transforms.options.evaluate import SplitOptions
from icp_transforms.values.keys import encode_groups


class Hint(NamedTuple):
    """One more column for each part of a split. A band's has the shape (rows, 2)."""

    calibration: np.ndarray
    test: np.ndarray


class Trial(NamedTuple):
    """One split into calibration and test rows."""

    calibration_predictions: np.ndarray
    calibration_labels: np.ndarray
    predictions: np.ndarray  # of the test rows, as are the next two
    labels: np.ndarray
    groups: np.ndarray | None = None  # by which the figures are broken down
    hints: Mapping[str, Hint] = {}  # "scale" and "band"
    keys: Mapping[str, Hint] = {}  # "groups" and "series", as whole numbers; every fit takes them
    # With series, each test row's unit for judging: its series' mean absolute raw error.
    units: np.ndarray | None = None

    def calibration_columns(self) -> dict[str, Any]:
        """As keywords of `Calibrator.fit`."""
        return {name: each.calibration for name, each in {**self.hints, **self.keys}.items()}

    def test_columns(self) -> dict[str, Any]:
        """As keywords of `Calibrator.predict`. A small group may have no calibration row."""
        columns = {name: each.test for name, each in {**self.hints, **self.keys}.items()}
        return {**columns, "unseen_group": "pooled"}

    def with_hint(self, name: str | None) -> "Trial":
        """The same split with only that hint, or with none."""
        return self._replace(hints={name: self.hints[name]} if name else {})


def random_trials(
    predictions: Column,
    labels: Column,
    options: SplitOptions,
    seed: int,
    *,
    by: Column | None,
    scale: Column | None,
    band: Band | None,
    groups: Column | None,
    series: Column | None,
) -> Iterator[Trial]:
    """Checks the columns, and splits their rows at random `options.repeats` times."""
    rows = labelled_rows(predictions, labels)
    hints = {}
    if scale is not None:
        hints["scale"] = hints_for(ScaledScore(("scale",)), scale, None, rows.size)["scale"]
    if band is not None:
        ends = hints_for(BandScore(("low", "high")), None, band, rows.size)
        hints["band"] = np.column_stack([ends["low"], ends["high"]])
    test_size = round(rows.size * options.test_fraction)
    if not 0 < test_size < rows.size:
        raise IcpError(f"{rows.size} rows are too few to split into calibration and test rows.")
    shown_groups = None if by is None else _group_keys(by, rows.size)
    keys = {}
    units = None
    if groups is not None:
        keys["groups"], _ = group_codes(groups, rows.size)
    if series is not None:
        _, keys["series"] = np.unique(series_ids_for(series, rows.size), return_inverse=True)
        units = _mean_errors(np.abs(rows.labels - rows.predictions), keys["series"])

    rng = np.random.default_rng(seed)
    for _ in range(options.repeats):
        test, calibration = np.split(rng.permutation(rows.size), [test_size])
        yield Trial(
            calibration_predictions=rows.predictions[calibration],
            calibration_labels=rows.labels[calibration],
            predictions=rows.predictions[test],
            labels=rows.labels[test],
            groups=None if shown_groups is None else shown_groups[test],
            keys={name: Hint(key[calibration], key[test]) for name, key in keys.items()},
            units=None if units is None else units[test],
            hints={name: Hint(hint[calibration], hint[test]) for name, hint in hints.items()},
        )


def _mean_errors(errors: np.ndarray, series: np.ndarray) -> np.ndarray:
    """For each row, the mean of its series' errors. If it is zero, the median of the others."""
    means = np.bincount(series, errors) / np.bincount(series)
    means[means == 0] = np.median(means[means > 0]) if means.any() else 1
    return means[series]


def _group_keys(by: Column, rows: int) -> np.ndarray:
    """Each row's key as text."""
    check_key_count("by", by, rows)
    codes, keys = encode_groups([by])
    return np.array([*keys, "(null)"], object)[codes]  # A null's code is -1: the last entry.
