"""A watched input column is no longer distributed as in the baseline."""

from collections import Counter
from functools import partial

import numpy as np

from icp_transforms.core.monitor.checks.base import Finding
from icp_transforms.core.monitor.checks.evidence import Evidence
from icp_transforms.core.monitor.counts.effects import Comparison, Effect
from icp_transforms.core.monitor.counts.unseen import Names, commonest
from icp_transforms.core.monitor.counts.watched import UNSEEN_CATEGORIES, Movement
from icp_transforms.core.monitor.shape import Feature, Level, Report

# These only choose the words for a column's direction, and never decide an alert.
_NOTABLE_SCORE = 2.5  # standard deviations
_FAINT_PRIORITY = 1e-3  # above zero, so that a column that hardly moved still has a direction

_MOST_NAMED = 3  # unseen categories of a column
_LONGEST_NAME = 60


class FeatureShift:
    name = "feature_shift"
    title = "A watched input has moved"
    advice = "Check where the named columns come from."
    needs_labels = False
    share = 0.0

    def against_calibration(self, evidence: Evidence, limit: float) -> Finding | None:
        """No verdict: a calibrator knows nothing of the inputs."""
        if not evidence.watch.columns:
            return None
        return Finding(np.full(evidence.size, np.nan), partial(_explain, evidence))

    def effects(self, evidence: Evidence) -> list[Effect]:
        """Every movement of every watched column, column after column."""
        by_column = _movements_by_column(evidence)
        return [movement.effect for movements in by_column.values() for movement in movements]

    def against_baseline(self, evidence: Evidence, comparison: Comparison) -> Finding:
        """A window has the least p-value of all its movements, and a `Feature` for each column."""
        features_by_window = np.fromiter(([] for _ in range(evidence.size)), object)
        first_effect = 0
        for name, movements in _movements_by_column(evidence).items():
            own_effects = slice(first_effect, first_effect + len(movements))
            features = _features(name, movements, comparison.take_effects(own_effects))
            for window, feature in enumerate(features):
                features_by_window[window].append(feature)
            first_effect = own_effects.stop
        p_values = np.fmin.reduce(comparison.p_values, axis=1)
        explain = partial(_explain, evidence)
        return Finding(p_values, explain, overall={"features": features_by_window})


def _movements_by_column(evidence: Evidence) -> dict[str, list[Movement]]:
    by_column: dict[str, list[Movement]] = {}
    for column, first_slot in evidence.watch.with_first_slots():
        movements = column.movements(evidence.bins(first_slot, column.width))
        by_column.setdefault(column.name, []).extend(movements)
    return by_column


def _features(name: str, movements: list[Movement], comparison: Comparison) -> list[Feature]:
    """One column's entry in the report of each window."""
    is_alert = comparison.p_values <= comparison.rates[:, None]  # by window and movement
    main_movements = _main_movements(movements, comparison.scores, is_alert)
    p_values = np.fmin.reduce(comparison.p_values, axis=1)
    features = []
    for window, main in enumerate(main_movements.tolist()):
        has_alert = bool(is_alert[window].any())
        feature = Feature(column=name, direction=None, p_value=None, alert=has_alert)
        if not np.isnan(p_values[window]):
            has_risen = comparison.scores[window, main] > 0
            feature["direction"] = movements[main].direction(window, has_risen=has_risen)
            feature["p_value"] = float(p_values[window])
        features.append(feature)
    return features


def _main_movements(
    movements: list[Movement], scores: np.ndarray, is_alert: np.ndarray
) -> np.ndarray:
    """For each window, the movement that best says what happened to the column.

    A column that moves also looks wider, and that may be the first to alert. So a notable movement
    competes even without an alert, though with a priority of at most 1.

    Args:
        movements: The column's.
        scores: In standard deviations, with shape (windows, movements).
        is_alert: With the same shape.
    """
    is_two_sided = [movement.effect.two_sided for movement in movements]
    sizes = np.where(is_two_sided, abs(scores), scores)
    priorities = np.array([movement.priority for movement in movements])
    without_alert = np.where(sizes > _NOTABLE_SCORE, priorities.clip(max=1), 0) + _FAINT_PRIORITY
    prominence = np.nan_to_num(sizes) * np.where(is_alert, priorities, without_alert)
    return prominence.argmax(axis=1)


def _explain(evidence: Evidence, window: int, report: Report, levels: list[Level]) -> str:
    moves = []
    for feature in report["features"]:
        if not feature["alert"]:
            continue
        way = feature["direction"]
        if way == UNSEEN_CATEGORIES:
            way += _unseen_text(feature["column"], evidence.unseen(window))
        moves.append(f"{feature['column']} ({way})")
    return f"Inputs moved from the baseline: {', '.join(moves)}."


def _unseen_text(column: str, unseen: Names) -> str:
    """Such as ": 'Oslo', 'Bern'", the commonest first. Counts of an earlier release name none."""
    own = Counter({key: rows for key, rows in unseen.items() if key[0] == column})
    if not own:
        return ""
    named = ", ".join(repr(name[:_LONGEST_NAME]) for _, name in commonest(own, _MOST_NAMED))
    return f": {named} and others" if len(own) > _MOST_NAMED else f": {named}"
