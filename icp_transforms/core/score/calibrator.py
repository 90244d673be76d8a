"""A fitted calibrator as the statistics know it: its content, and scorers built from that."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Self

from cachetools.func import lru_cache

from icp_transforms.core.fitted import calibrator_file
from icp_transforms.core.fitted.calibrator_file import Content
from icp_transforms.core.fitted.levels import Levels
from icp_transforms.core.fitted.scores import Score
from icp_transforms.core.score.scoring import Scorer
from icp_transforms.options.intervals import IntervalOptions

# A scorer holds a table of every level, so only those of the last few options are kept.
_CACHED_SCORERS = 8


class FittedCalibrator:
    """The base of the public `Calibrator`, which adds users' columns and paths.

    It never changes. The pooled group, None, comes first, and then the keys in order.
    """

    def __init__(self, content: Content) -> None:
        if not isinstance(content, Content):
            raise TypeError("Make a Calibrator with Calibrator.fit or Calibrator.load.")
        keys = sorted(key for key in content.groups if key is not None)
        groups = {key: content.groups[key] for key in [None, *keys]}
        self._content = replace(content, groups=groups)
        self._cached_scorer = lru_cache(_CACHED_SCORERS)(partial(Scorer, self._content))
        self._last_scorer: Scorer | None = None

    def _scorer(self, options: IntervalOptions) -> Scorer:
        # The cache's lock takes a tenth of a one-row `predict`, so a repeated call goes past it.
        scorer = self._last_scorer
        if scorer is None or scorer.options is not options:
            scorer = self._cached_scorer(options)
            self._last_scorer = scorer
        return scorer

    def to_bytes(self) -> bytes:
        """The content of the calibrator's file."""
        return calibrator_file.encode(self._content)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Reads what `to_bytes` gave, or raises `CalibratorFileError`."""
        return cls(calibrator_file.decode(bytes(data), "The data"))

    @property
    def id(self) -> str:
        """A hash of the content: equal fits have equal ids."""
        return self._content.id

    @property
    def alpha(self) -> float:
        """The miss rate of the fit, which is the default when scoring."""
        return self._content.options.alpha

    @property
    def group_by(self) -> tuple[str, ...]:
        """The columns that hold a row's group; empty if there are no groups."""
        return self._content.group_by

    @property
    def groups(self) -> tuple[str, ...]:
        """The keys that the fit saw."""
        return tuple(key for key in self._content.groups if key is not None)

    @property
    def hint_columns(self) -> tuple[str, ...]:
        """The column that holds a row's scale, or the two that hold its band; or neither."""
        return self._content.score.columns

    @property
    def series_columns(self) -> tuple[str, ...]:
        """The columns that hold a row's series; empty if there are no series."""
        return self._content.score.series

    @property
    def center(self) -> str:
        """The fit's centre. After "auto" it is the one that was chosen, for most of the groups."""
        if self._content.options.center != "auto":
            return self._content.options.center
        ((commonest, _),) = chosen_centers(self).most_common(1)
        return commonest

    @property
    def binary(self) -> bool:
        """Whether the labels were 0 and 1 and no other, so that `calibrated` is a probability."""
        return self._content.binary

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FittedCalibrator) and self.id == other.id

    def __hash__(self) -> int:
        return hash(self.id)

    def __reduce__(self) -> tuple[Callable[[bytes], Self], tuple[bytes]]:
        return type(self).from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        if self.group_by:
            shape = f"{len(self.groups):,} groups"
        else:
            shape = f"{len(self._content.groups[None].values):,} levels"
        if self._content.series:
            shape += f", {len(self._content.series.ids):,} series"
        if self._content.options.center == "auto":
            shape += f", auto chose {self.center}"
        return f"<Calibrator {self.id}: {shape}, alpha {self.alpha:g}>"


# The rest of this package reads a calibrator through these, which are no part of its public face.


def content_of(calibrator: FittedCalibrator) -> Content:
    return calibrator._content  # noqa: SLF001


def levels_of(calibrator: FittedCalibrator) -> Mapping[str | None, Levels]:
    """Each group's levels. None is the ungrouped or pooled fit."""
    return content_of(calibrator).groups


def chosen_centers(calibrator: FittedCalibrator) -> Counter[str]:
    """How many groups have each centre. Without groups, the one fit counts as one."""
    return Counter(levels.center for levels in content_of(calibrator).groups_in_use)


def key_columns_of(calibrator: FittedCalibrator) -> tuple[str, ...]:
    """The columns that hold a row's group and its series, each once."""
    return tuple(dict.fromkeys(calibrator.group_by + calibrator.series_columns))


def score_of(calibrator: FittedCalibrator) -> Score:
    return content_of(calibrator).score


def scorer_of(calibrator: FittedCalibrator, options: IntervalOptions) -> Scorer:
    """The calibrator's scorer for these options. The last few are kept."""
    return calibrator._scorer(options)  # noqa: SLF001
