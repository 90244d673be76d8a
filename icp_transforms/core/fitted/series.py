"""Each series' own units, in which series of all sizes can share levels.

A series has a *place*, its mean prediction, and a *unit*, its typical error. Levels are cut on
`(prediction - place) / unit`, and intervals are in proportion to the unit.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from icp_transforms.core.fitted.scores import IS_NEW, PLACE, UNIT
from icp_transforms.values.hashes import hash_key, hash_keys

# An id is the top of its key's hash: as many bits as a float64 holds, so that it can travel with
# a row's other numbers. Two series with one id would merely share their units.
_ID_BITS = 53
_CELLS_PER_SERIES = 2  # in the index of the ids; more would hardly shorten a search
SMALLEST_UNIT = 1e-100  # so that errors in units stay finite
_LARGEST_LOG_UNIT = 660.0  # about 1e286
_LEAST_UNIT_PER_PREDICTION = 1e-200  # so that predictions in units stay finite


def series_ids(keys: pa.Array) -> np.ndarray:
    """Each key's id: a whole number, as float64."""
    top_bits = hash_keys(keys) >> np.uint64(64 - _ID_BITS)
    return top_bits.view(np.int64).astype(np.float64)


def series_id(key: str) -> float:
    """As `series_ids`, for one key."""
    return float(hash_key(key) >> (64 - _ID_BITS))


@dataclass(frozen=True, eq=False)
class SeriesUnits:
    """The series of a fit. Each array but the last has one entry a series.

    A series that had no row in D1 has NaN for all but its id. Like a new one, it is centred on each
    row's own prediction, and takes its unit from the line.
    """

    ids: np.ndarray  # rising
    places: np.ndarray
    units: np.ndarray
    mean_scales: np.ndarray  # of the user's scale; empty if there is none
    line: np.ndarray  # `(a, b, c)` of `log unit = a + b * log(max(|prediction|, c))`

    @property
    def nbytes(self) -> int:
        return self.ids.nbytes + self.places.nbytes + self.units.nbytes + self.mean_scales.nbytes

    def is_consistent(self, *, has_scales: bool) -> bool:
        """Whether the arrays agree with each other, as those of a file may not."""
        count = len(self.ids)
        return (
            len(self.places) == len(self.units) == count > 0
            and len(self.mean_scales) == (count if has_scales else 0)
            and len(self.line) == 3
            and bool(np.all(np.diff(self.ids, prepend=-1, append=2**_ID_BITS) > 0))
        )

    def numbers(
        self, ids: np.ndarray, predictions: np.ndarray, scales: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        """Each row's `PLACE`, `UNIT` and `IS_NEW`.

        The user's `scales` say how hard a row is beside the others of its series.
        """
        found = self._nearest(ids)
        is_new = self.ids.take(found) != ids
        places = self.places.take(found)
        units = self.units.take(found)
        if scales is not None:
            with np.errstate(over="ignore"):
                units *= scales / self.mean_scales.take(found)
            np.maximum(units, SMALLEST_UNIT, out=units)
        unmeasured = np.flatnonzero(is_new | np.isnan(places))
        if len(unmeasured):
            places[unmeasured] = predictions[unmeasured]
            units[unmeasured] = self._units_on_line(predictions[unmeasured])
        np.maximum(units, np.abs(predictions) * _LEAST_UNIT_PER_PREDICTION, out=units)
        return {PLACE: places, UNIT: units, IS_NEW: is_new}

    def numbers_of_row(self, id: float, prediction: float, scale: float | None) -> dict[str, float]:
        """As `numbers`, to the last bit. A measured series' row needs no array."""
        # As in `_nearest`. A binary search of a million ids would mostly wait for memory.
        found = self._first_in_cell.item(int(id * self._cells_per_id))
        found_id = self.ids.item(found)
        while found_id < id and found + 1 < len(self.ids):
            found += 1
            found_id = self.ids.item(found)
        is_new = found_id != id
        place = self.places.item(found)
        if is_new or math.isnan(place):
            place = prediction
            # The `math` module's logarithm may differ from NumPy's in the last bit.
            unit = self._units_on_line(np.array([prediction])).item()
        else:
            unit = self.units.item(found)
            if scale is not None:
                unit *= scale / self.mean_scales.item(found)
                unit = max(unit, SMALLEST_UNIT)
        unit = max(unit, abs(prediction) * _LEAST_UNIT_PER_PREDICTION)
        return {PLACE: place, UNIT: unit, IS_NEW: is_new}

    def _units_on_line(self, predictions: np.ndarray) -> np.ndarray:
        intercept, slope, least_size = self.line.tolist()
        log_units = intercept + slope * np.log(np.maximum(np.abs(predictions), least_size))
        return np.maximum(np.exp(np.minimum(log_units, _LARGEST_LOG_UNIT)), SMALLEST_UNIT)

    def _nearest(self, ids: np.ndarray) -> np.ndarray:
        """For each id, the position of the first stored one that is no lower, or else of the last.

        Ids are uniform, so an id's cell says nearly where it is. That is several times quicker
        than a binary search.
        """
        last = len(self.ids) - 1
        found = self._first_in_cell.take(self._cells_of(ids)).astype(np.intp)
        behind = np.flatnonzero(self.ids.take(found) < ids)
        while len(behind):
            behind = behind[found[behind] < last]
            found[behind] += 1
            behind = behind[self.ids.take(found[behind]) < ids[behind]]
        return found

    def _cells_of(self, ids: np.ndarray) -> np.ndarray:
        return (ids * self._cells_per_id).astype(np.intp)

    @cached_property
    def _cells_per_id(self) -> float:
        return _CELLS_PER_SERIES * len(self.ids) / 2**_ID_BITS

    @cached_property
    def _first_in_cell(self) -> np.ndarray:
        """By cell, the position of the first id in it or after it, or else of the last."""
        cell_count = _CELLS_PER_SERIES * len(self.ids) + 1  # Rounding may reach one cell further.
        ids_in_cell = np.bincount(self._cells_of(self.ids), minlength=cell_count)
        ids_before = ids_in_cell.cumsum() - ids_in_cell
        return np.minimum(ids_before, len(self.ids) - 1).astype(np.int32)
