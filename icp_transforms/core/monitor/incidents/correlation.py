"""Notices when the events of a window are not independent, as the tests without a baseline assume.

Two signs are followed, in the ranks of the residuals and in those of the predictions:

- *Clustering*: over several windows, the eighths of a window differ more than chance allows, by
  Kruskal and Wallis's statistic.
- *Jumps*: over a tenth of neighbouring windows are two standard errors apart, beyond four such
  jumps a group, which may be real changes.
"""

import math
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from icp_transforms.core.monitor.report_times import parse_time
from icp_transforms.core.monitor.shape import Ranks, Summary

# With independent events, a window's clustering has the mean 0 and the standard deviation 1.
_LARGEST_CLUSTERING = 3.0  # so that one change within a window is not taken for correlation
_NOTABLE_CLUSTERING = 0.3  # as a mean over the windows
_SURE_DEVIATIONS = 4  # of their sum

_JUMP_ERRORS = 2  # standard errors; independent events jump so far in 5% of the pairs of windows
_NOTABLE_JUMP_SHARE = 0.1
_REAL_CHANGES = 4  # jumps in a group that are put down to drift

# Until the signs have had time to show, less clustering is enough for a doubt.
_EARLY_WINDOWS = 10
_DOUBTFUL_DEVIATIONS = 2.0

_WARNING = (
    "Events within a window are correlated, so the stated false-alarm rate will not hold and many "
    "alerts may be false. Give healthy timestamped events, such as the calibration file, as "
    "`baseline`: windows are then judged against other windows."
)


class _RankSigns(NamedTuple):
    """The signs in one kind of rank, over one group's windows."""

    windows: int = 0  # that have a clustering
    clustering: float = 0.0  # its sum over them
    pairs: int = 0  # of neighbouring windows
    jumps: int = 0  # among those
    last_mean: float | None = None
    last_error: float = 0.0

    def after(self, ranks: Ranks) -> "_RankSigns":
        mean = ranks["mean"]
        error = ranks["error"]
        if mean is None or error is None:
            return self
        windows, clustering, pairs, jumps, last_mean, last_error = self
        if ranks["clustering"] is not None:
            windows += 1
            clustering += min(ranks["clustering"], _LARGEST_CLUSTERING)
        if last_mean is not None:
            pairs += 1
            if abs(mean - last_mean) > _JUMP_ERRORS * math.hypot(error, last_error):
                jumps += 1
        return _RankSigns(windows, clustering, pairs, jumps, last_mean=mean, last_error=error)


class CorrelationSigns(NamedTuple):
    """The signs in one group's reports so far."""

    labels: _RankSigns = _RankSigns()
    predictions: _RankSigns = _RankSigns()
    last_end: datetime | None = None

    def after(self, report: Summary) -> "CorrelationSigns":
        """Takes reports in time order, and skips one that overlaps the last that it took."""
        ranks = report.get("correlation")
        if not ranks:
            return self
        if self.last_end is not None and parse_time(report["window_start"]) < self.last_end:
            return self
        return CorrelationSigns(
            labels=self.labels.after(ranks["labels"]),
            predictions=self.predictions.after(ranks["predictions"]),
            last_end=parse_time(report["window_end"]),
        )


class Doubts(NamedTuple):
    """Which tests cannot keep their promised rate, since their events may be correlated."""

    labels: bool = False
    predictions: bool = False

    def either(self, other: "Doubts") -> "Doubts":
        return Doubts(self.labels or other.labels, self.predictions or other.predictions)


def doubts_of(groups: Sequence[CorrelationSigns], reports: Sequence[Summary]) -> Doubts:
    """By some groups' signs so far, and by their next reports."""
    signs = [each for report in reports if (each := report.get("correlation"))]
    if not signs:
        return Doubts()
    return Doubts(
        labels=_is_in_doubt([each.labels for each in groups], [each["labels"] for each in signs]),
        predictions=_is_in_doubt(
            [each.predictions for each in groups], [each["predictions"] for each in signs]
        ),
    )


def _is_in_doubt(groups: list[_RankSigns], newest: list[Ranks]) -> bool:
    if _is_correlated(groups):
        return True
    if max(group.pairs for group in groups) >= _EARLY_WINDOWS:
        return False
    clusterings = [ranks["clustering"] for ranks in newest if ranks["clustering"] is not None]
    windows = len(clusterings) + sum(group.windows for group in groups)
    clustering = sum(clusterings) + sum(group.clustering for group in groups)
    return clustering > _DOUBTFUL_DEVIATIONS * math.sqrt(windows)


def correlation_warning(groups: Iterable[CorrelationSigns]) -> str | None:
    """What to tell the user, if the groups together show correlation beyond doubt."""
    groups = list(groups)
    in_labels = _is_correlated([group.labels for group in groups])
    in_predictions = _is_correlated([group.predictions for group in groups])
    return _WARNING if in_labels or in_predictions else None


def _is_correlated(groups: list[_RankSigns]) -> bool:
    """Each group is first forgiven one clustered window and a few jumps, which drift explains."""
    windows = sum(group.windows for group in groups)
    clustering = sum(group.clustering - _LARGEST_CLUSTERING for group in groups if group.windows)
    if clustering > max(_NOTABLE_CLUSTERING * windows, _SURE_DEVIATIONS * math.sqrt(windows)):
        return True
    pairs = sum(group.pairs for group in groups)
    jumps = sum(max(group.jumps - _REAL_CHANGES, 0) for group in groups)
    return jumps > _NOTABLE_JUMP_SHARE * pairs + 1
