"""Scores rows by looking their levels up in a table that is computed once."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np
import pyarrow as pa

from icp_transforms.core.fitted.calibrator_file import Content
from icp_transforms.core.fitted.ranks import rows_needed
from icp_transforms.core.fitted.scores import IS_NEW, NO_NUMBERS, Anchors, NumberColumns
from icp_transforms.core.score import distribution
from icp_transforms.core.score.added_columns import ColumnBuilder
from icp_transforms.core.score.classes import with_class_bounds
from icp_transforms.core.score.guarantees import CLASS_GUARANTEES, FIXED_GUARANTEES, Guarantee
from icp_transforms.core.score.intervals import Intervals
from icp_transforms.core.score.level_table import Ranking, build_level_table, ranking_of
from icp_transforms.core.score.locating import Locator
from icp_transforms.core.score.methods import method_named
from icp_transforms.core.score.sides import SIDES
from icp_transforms.core.score.small_levels import infinite_note
from icp_transforms.core.score.whole_labels import between_labels
from icp_transforms.errors import IcpError
from icp_transforms.options.intervals import IntervalOptions
from icp_transforms.values.keys import key_index, rows_by_code

POOLED_GROUP = 0  # the index of the fit of all rows together, the only one if there are no groups
REJECTED_GROUP = -1  # in place of an index


_CHUNK = 1 << 16  # rows whose columns stay in the processor's cache together
_ROWS_FOR_A_THREAD = 1_000_000  # Fewer are done too soon to repay starting one.

# When predictions out of range are worth a warning. Lower values would warn of chance more often.
_FEWEST_OUT_OF_RANGE = 10
_LEAST_SHARE_OUT_OF_RANGE = 0.01
_TIMES_CHANCE = 5
_SHARE_THAT_ALWAYS_WARNS = 0.5


class Scorer:
    """A calibrator with one choice of interval. It never changes, so threads may share it.

    Its methods take `predictions` as float64, `groups` as each row's index from `group_indices`
    (None puts all in `POOLED_GROUP`), and `numbers` as the columns named in `number_columns`.
    With series, `numbers` also holds those of `SeriesUnits.numbers`.

    Attributes:
        table: Every level of every group. A level's position there is its slot.
        shifts: By slot, what is added to the model's own prediction; None if no group keeps that.
        unseen_group: The index that a key gets if the fit never saw it.
        per_row: Whether bounds differ within a level, and so are worked out for each row.
    """

    def __init__(self, content: Content, options: IntervalOptions) -> None:
        _check_support(content, options)
        self.content = content
        self.options = options
        self.method = method_named(options.method)
        self.side = SIDES[options.side]
        self._score = content.score
        alpha = content.options.alpha if options.alpha is None else options.alpha
        self._alphas = tuple(alpha) if isinstance(alpha, Sequence) else (alpha,)

        number_columns = list(content.score.columns)
        if isinstance(options.threshold, str):
            number_columns.append(options.threshold)
        self.number_columns = tuple(dict.fromkeys(number_columns))

        self.groups = list(content.groups.values())
        self.group_index = key_index(content.groups)
        self.unseen_group = REJECTED_GROUP
        if options.unseen_group == "pooled" or len(self.groups) == 1:
            self.unseen_group = POOLED_GROUP

        self._locator = Locator(self.groups)
        self.table = build_level_table(
            content.groups, self.method, self.side, self._alphas, options.quantiles
        )
        self._guarantees: tuple[Guarantee, ...] = FIXED_GUARANTEES
        if options.by_class:
            self.table = with_class_bounds(self.table, content.groups, self._alphas)
            self._guarantees = CLASS_GUARANTEES
        # By the code of a level's guarantee, the code for a row of a new series.
        self._when_new = np.array(
            [self._guarantees.index(each.when_pooled) for each in self._guarantees]
        )
        self.shifts = self._locator.shifts
        has_hints = bool(self._score.number_names)
        self.per_row = self._locator.has_lines or has_hints or not self.method.per_level
        self.builder = ColumnBuilder(self.table, content, options, per_row=True)
        self._has_other_guarantees = bool(self.table.guarantee.any())

    @property
    def calibrator_id(self) -> str:
        return self.content.id

    def group_indices(self, keys: Sequence[str]) -> np.ndarray:
        """Each key's group, or `REJECTED_GROUP`."""
        return np.array([self.group_index.get(key, self.unseen_group) for key in keys], np.intp)

    def score(
        self,
        predictions: np.ndarray,
        groups: np.ndarray | None = None,
        numbers: NumberColumns = NO_NUMBERS,
    ) -> Intervals:
        """Each row's interval. Raises `FloatingPointError` if a prediction is not finite."""
        size = len(predictions)
        columns = {name: np.empty(size, kind) for name, kind in self._types_to_fill.items()}
        # Memory that is never written costs nothing, and these two are zero for most rows.
        columns["guarantee"] = np.zeros(size, np.int8)
        columns["out_of_range"] = np.zeros(size, bool)
        if size > _CHUNK:
            self._fill_in_chunks(columns, predictions, groups, numbers)
        elif size > 0:
            self._fill(columns, predictions, groups, numbers)
        if self.options.threshold is not None:
            calibrated = columns["calibrated"]
            columns["exceedance"] = self._exceedance(predictions, groups, numbers, calibrated)
        return Intervals(columns, self.options, self.content.id, self._guarantees)

    def place(
        self, predictions: np.ndarray, groups: np.ndarray | None, numbers: NumberColumns
    ) -> tuple[np.ndarray, Anchors]:
        """Each row's slot in `table`, and what its interval is built on."""
        in_level_units = self._score.in_level_units(predictions, numbers)
        if self.method.per_level:
            slots, on_line = self._locator.slots_and_centers(in_level_units, groups)
            shifts = None if self.shifts is None else self.shifts.take(slots, mode="clip")
            centers = self._score.center(on_line, shifts, numbers)
        else:
            slots = self._locator.slots(in_level_units, groups)
            centers = predictions
        return slots, self._score.anchors(centers, numbers)

    def p_values(
        self,
        labels: np.ndarray,
        predictions: np.ndarray,
        groups: np.ndarray | None,
        numbers: NumberColumns,
    ) -> np.ndarray:
        """`(1 + the calibration scores that are at least the row's own) / (m + 1)`."""
        slots, anchors = self.place(predictions, groups, numbers)
        p_values = np.empty(len(labels))
        for rows, ranking in self._rows_by_ranking(slots, groups):
            sample = ranking.sample
            smaller = ranking.method.smaller_scores(sample, anchors.take(rows), labels[rows])
            p_values[rows] = (len(sample) - smaller + 1) / (len(sample) + 1)
        return p_values

    def added_schema(self) -> pa.Schema:
        """The names and types of the columns that scoring adds."""
        no_rows = np.empty(0)
        numbers = dict.fromkeys(self.number_columns + self._score.number_names, no_rows)
        return self.score(no_rows, None, numbers).to_arrow().schema

    @cached_property
    def by_slot(self) -> dict[str, np.ndarray]:
        """Every slot's columns, for a row of scale 1 whose centre is the level's value."""
        return {**self._built_by_slot, "level": self.table.level, "guarantee": self.table.guarantee}

    def infinite_warning(self) -> str | None:
        """Says how many levels give infinite intervals and what would fix it, if any do."""
        return self._infinite_warning

    @cached_property
    def _infinite_warning(self) -> str | None:
        # No row gets the pooled group's levels while unseen groups are rejected.
        first_slot_in_use = 0 if self.unseen_group == POOLED_GROUP else self.table.starts[1]
        is_infinite = Intervals(self.by_slot, self.options, calibrator_id="").infinite
        alpha = min(self._alphas)
        tails = [self.side.tail(alpha)]
        tails += [distribution.tail(each) for each in self.options.quantiles]
        asked = f"alpha {alpha:g}"
        if self.options.quantiles:
            asked += " or infinite quantiles"
        return infinite_note(
            sizes=self.table.sizes[first_slot_in_use:],
            is_infinite=is_infinite[first_slot_in_use:],
            needed=max(rows_needed(min(tails)), self.method.fewest_rows),
            asked=asked,
        )

    def many_out_of_range(self, count: int, rows: int) -> bool:
        """Whether `count` of `rows` predictions out of range is far more than chance would give.

        A new prediction lies beyond n exchangeable ones with probability 2 / (n + 1).
        """
        if count < _FEWEST_OUT_OF_RANGE:
            return False
        calibration_rows = self.groups[POOLED_GROUP].cell_counts.sum()
        rows_a_group = calibration_rows / max(len(self.groups) - 1, 1)
        beyond_chance = min(_TIMES_CHANCE * 2 / (rows_a_group + 1), _SHARE_THAT_ALWAYS_WARNS)
        return count > rows * max(_LEAST_SHARE_OUT_OF_RANGE, beyond_chance)

    def out_of_range_note(self, count: int, rows: int, *, can_mark: bool = True) -> str | None:
        """Says how many of the scored rows were out of range, and what to do if they are many."""
        if count == 0:
            return None
        note = f"{count:,} of {rows:,} predictions lay outside the calibration range"
        if self._score.series:
            note += ", in the units of their series"
        elif len(self.groups) > 1:
            note += " of their group"
        else:
            lowest, highest = self.groups[POOLED_GROUP].known_range
            note += f", {lowest:.6g} to {highest:.6g}"
        if not self.many_out_of_range(count, rows):
            return note
        remedy = "Fit again on rows like them"
        if can_mark:
            remedy += ", or mark them with `mark_out_of_range=True`"
        return f"{note}. They got the outermost level's interval, which may be far off. {remedy}."

    @cached_property
    def _types_to_fill(self) -> dict[str, np.dtype]:
        """The columns of which `_fill` writes every entry."""
        types = {name: column.dtype for name, column in self._built_by_slot.items()}
        return types | {"level": self.table.level.dtype}

    def _fill_in_chunks(
        self,
        columns: Mapping[str, np.ndarray],
        predictions: np.ndarray,
        groups: np.ndarray | None,
        numbers: NumberColumns,
    ) -> None:
        def fill_chunk(chunk: slice) -> None:
            self._fill(
                columns={name: column[chunk] for name, column in columns.items()},
                predictions=predictions[chunk],
                groups=None if groups is None else groups[chunk],
                numbers={name: numbers[name][chunk] for name in self._score.number_names},
            )

        _in_chunks(fill_chunk, len(predictions))

    def _fill(
        self,
        columns: Mapping[str, np.ndarray],
        predictions: np.ndarray,
        groups: np.ndarray | None,
        numbers: NumberColumns,
    ) -> None:
        """Writes these rows' results into `columns`, whose flags and guarantees start as zeros."""
        in_level_units = self._score.in_level_units(predictions, numbers)
        is_outside = self._locator.out_of_range(in_level_units, groups)
        if np.count_nonzero(is_outside):  # On a few rows this is quicker than `any`.
            columns["out_of_range"][:] = is_outside
            # NaN and infinities are outside every range, so the other rows need no check.
            if not np.isfinite(predictions[is_outside]).all():
                raise FloatingPointError("a prediction is not finite")
        if self.per_row:
            slots, anchors = self.place(predictions, groups, numbers)
            for name, column in self.builder.build(slots, anchors).items():
                columns[name][:] = column
        else:
            slots = self._locator.slots(predictions, groups)
            for name, column in self._built_by_slot.items():
                column.take(slots, out=columns[name], mode="clip")  # The default mode would copy.
        # In the first group, a slot is a level.
        columns["level"][:] = slots if groups is None else self.table.level[slots]
        if self._has_other_guarantees:
            self.table.guarantee.take(slots, out=columns["guarantee"], mode="clip")
        if self._score.series:
            new_rows = numbers[IS_NEW].nonzero()[0]
            columns["guarantee"][new_rows] = self._when_new[columns["guarantee"][new_rows]]

    @cached_property
    def _built_by_slot(self) -> dict[str, np.ndarray]:
        """The builder's columns for one row a slot: of scale 1, and with a band of no width."""
        centers = self.table.values
        hints = self._score.neutral_numbers(centers)
        builder = ColumnBuilder(self.table, self.content, self.options, per_row=False)
        if self._score.series:
            builder.whole_labels = None  # They are not whole in a series' units.
        return builder.build(np.arange(len(centers)), self._score.anchors(centers, hints))

    def _exceedance(
        self,
        predictions: np.ndarray,
        groups: np.ndarray | None,
        numbers: NumberColumns,
        calibrated: np.ndarray,
    ) -> np.ndarray:
        """For each row, the probability that its label is above its threshold."""
        given = self.options.threshold
        thresholds = numbers[given] if isinstance(given, str) else np.full(len(predictions), given)
        if self.builder.gives_probabilities:
            # `calibrated` is the chance of a 1, and a row must not get two answers to one question.
            return np.select([thresholds < 0, thresholds < 1], [1.0, calibrated], default=0.0)

        slots, anchors = self.place(predictions, groups, numbers)
        cuts = between_labels(thresholds) if self.content.whole else thresholds
        as_residuals = anchors.residuals(cuts)
        exceedance = np.empty(len(predictions))
        for rows, ranking in self._rows_by_ranking(slots, groups):
            exceedance[rows] = distribution.exceedance(ranking.sample.residuals, as_residuals[rows])
        if self.options.clip:
            lowest, highest = self.options.clip
            exceedance[thresholds < lowest] = 1
            exceedance[thresholds >= highest] = 0
        return exceedance

    def _rows_by_ranking(
        self, slots: np.ndarray, groups: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, Ranking]]:
        """The positions of each slot's rows, with what they are ranked among."""
        for slot, rows in rows_by_code(slots):
            group = POOLED_GROUP if groups is None else groups[rows[0]]
            yield rows, ranking_of(self.groups[group], self.table.level[slot], self.method)


def _in_chunks(work: Callable[[slice], None], size: int) -> None:
    """A long column is shared among as many threads as Arrow uses: NumPy releases the GIL."""
    threads = max(min(pa.cpu_count(), size // _ROWS_FOR_A_THREAD), 1)

    def work_on_share(thread: int) -> None:
        start = size * thread // threads
        stop = size * (thread + 1) // threads
        for chunk_start in range(start, stop, _CHUNK):
            work(slice(chunk_start, min(chunk_start + _CHUNK, stop)))

    if threads == 1:
        work_on_share(0)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work_on_share, range(threads)))  # Reading the results raises their errors.


def _check_support(content: Content, options: IntervalOptions) -> None:
    if not content.binary and (options.label_set or options.probability_range):
        raise IcpError(
            "`label_set` and `probability_range` need a calibrator whose labels were 0 and 1, "
            "fitted by version 0.2 or later. For two other values, fit with `positive`."
        )
    if options.whole and not content.whole:
        raise IcpError(
            "`whole` needs a calibrator whose labels were all whole numbers, fitted by version "
            "0.3 or later. For any others, rounding would cost coverage."
        )
    if options.mark_out_of_range and not len(content.groups[None].prediction_range):
        raise IcpError(
            "`mark_out_of_range` needs the calibration range, which calibrators hold from version "
            "0.2 on. Fit this one again."
        )
