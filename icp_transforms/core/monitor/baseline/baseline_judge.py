"""Judges windows against the windows of a baseline.

The rank among R healthy windows is exact. These allowances around it are approximate:

- A window shorter than the baseline's usual one is allowed more variance. A longer one is allowed
  less, for `bias` only.
- A calibrator bends to the rows that it was fitted on. If the baseline is about the size of the
  calibration set, a new window is allowed `1 + 5 / R` times the variance.
- Sliding windows are ranked among baseline windows that do not overlap each other.
- Scores that are borrowed from other groups are compared by their tails under Student's law.
  Groups that have their odd windows at the same times count as fewer.
- Another calibrator than the baseline's is allowed its own sampling error.
"""

from typing import NamedTuple, cast

import numpy as np

from icp_transforms.core.monitor.baseline.baseline import FEWEST_WINDOWS, Baseline
from icp_transforms.core.monitor.baseline.measuring import measure_windows
from icp_transforms.core.monitor.checks import CHECKS
from icp_transforms.core.monitor.checks.base import Finding
from icp_transforms.core.monitor.checks.bias import Bias
from icp_transforms.core.monitor.checks.evidence import Evidence
from icp_transforms.core.monitor.checks.level_undercoverage import LevelUndercoverage
from icp_transforms.core.monitor.checks.prediction_shift import PredictionShift
from icp_transforms.core.monitor.checks.undercoverage import Undercoverage
from icp_transforms.core.monitor.counts.arrays import ratio
from icp_transforms.core.monitor.counts.effects import MeasuredWindows, WindowFacts
from icp_transforms.core.monitor.counts.sums import Sum
from icp_transforms.core.monitor.counts.watched import Watch
from icp_transforms.core.monitor.reports.report import Verdict

# Intervals that promise this much less than any of the baseline's were scored with another alpha.
_OTHER_COVERAGE = 0.03
# The healthy range of coverage is only shown, and decides no alert. A short window's is widened by
# this many standard deviations, and a level's is at least that of the rate divided by the second.
_RANGE_DEVIATIONS = 2.5
_LEVEL_RATE_DIVISOR = 10

_NO_LABELS = (
    "Too few of the baseline's windows have labels, so labels were tested as if events were "
    "independent."
)
_OTHER_INTERVALS = (
    "These intervals are not of the kind that the baseline was given, so coverage was tested as if "
    "events were independent. Give the monitor the `alpha` and `side` that scored the events."
)
_BY_CLASS = (
    "These intervals cover each class and the baseline's do not, so coverage was tested as if "
    "events were independent. Score the baseline with `label_set` and `by_class` too."
)


class _HealthyCoverage(NamedTuple):
    """The coverage of the baseline's windows, with an entry for each new window or level."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    usual_labels: np.ndarray

    def take(self, positions: np.ndarray) -> "_HealthyCoverage":
        return _HealthyCoverage._make(field[positions] for field in self)

    def range_for(self, labelled: np.ndarray) -> dict[str, np.ndarray]:
        """The healthy range with so many labels. Fewer than usual add their binomial spread."""
        # How much more one miss counts than in a usual window.
        extra_step = (ratio(1.0, labelled) - 1 / self.usual_labels).clip(min=0)
        widening = _RANGE_DEVIATIONS**2 * self.mean * (1 - self.mean) * extra_step
        below = np.sqrt((self.mean - self.low) ** 2 + widening)
        above = np.sqrt((self.high - self.mean) ** 2 + widening)
        return {"expected_low": self.mean - below - extra_step, "expected_high": self.mean + above}


class BaselineJudge:
    """`BaselineBuilder` makes it.

    Args:
        windows: The baseline's windows, for the alerts.
        slices: Its slices, for the change points.
        watch: Its watched columns.
        rate: The false-alarm rate.
    """

    def __init__(self, *, windows: Baseline, slices: Baseline, watch: Watch, rate: float) -> None:
        self._windows = windows
        self._slices = slices
        self.watch = watch
        self._rate = rate

    def covers(self, groups: np.ndarray) -> np.ndarray:
        """Which of these groups have enough healthy windows to be judged against."""
        return np.array([group in self._windows.groups for group in groups], bool)

    def scores(self, evidence: Evidence) -> np.ndarray:
        """As `Judge.scores`, in standard deviations of the baseline's slices."""
        slices, effects_of = measure_windows(evidence)
        scores = self._slices.scores(slices)
        distance = scores[:, effects_of[Undercoverage.name].start]
        error = scores[:, effects_of[Bias.name].start]
        prediction_rank = scores[:, effects_of[PredictionShift.name].start]
        return np.column_stack([-distance, error, prediction_rank])  # Coverage falls with distance.

    def verdict(self, evidence: Evidence) -> Verdict:
        """On windows of groups that it `covers`."""
        new, effects_of = measure_windows(evidence)
        has_other_intervals = self._has_other_intervals(new)
        for name in (Undercoverage.name, LevelUndercoverage.name):
            new.values[has_other_intervals, effects_of[name]] = np.nan
        comparison = self._windows.compare(new)
        findings = {
            name: CHECKS[name].against_baseline(evidence, comparison.take_effects(effects))
            for name, effects in effects_of.items()
        }
        findings |= self._with_healthy_ranges(findings, evidence, new)
        limits = dict.fromkeys(findings, comparison.rates)

        # A baseline must not switch a check off: what it cannot judge gets the test without one.
        has_unjudged_labels = (new.facts.labelled > 0) & np.isnan(findings[Bias.name].p_values)
        for name, check in CHECKS.items():
            is_unjudged = has_unjudged_labels
            if name != Bias.name:  # which does not look at the intervals
                is_unjudged = is_unjudged | has_other_intervals
            if check.needs_labels and is_unjudged.any():
                limit = check.share * self._rate
                fallback = cast(Finding, check.against_calibration(evidence, limit))
                findings[name] = findings[name].overruled(is_unjudged, fallback, evidence)
                limits[name] = np.where(is_unjudged, limit, comparison.rates)

        return Verdict(
            test="baseline",
            findings=findings,
            limits=limits,
            promised_rates=comparison.rates,
            baseline_windows=comparison.baseline_windows,
            warnings=self._warnings(
                comparison.baseline_windows, has_unjudged_labels, has_other_intervals, new.facts
            ),
        )

    def uncovered_warning(self, group: str) -> str:
        """For the reports of a group that it does not cover."""
        whose = f" of group {group!r}" if self._windows.groups else ""
        return (
            f"The baseline has under {FEWEST_WINDOWS} windows{whose}, so events were tested as if "
            f"independent: {self._windows.needed_windows:,} windows would do."
        )

    def _warnings(
        self,
        baseline_windows: np.ndarray,
        has_unjudged_labels: np.ndarray,
        has_other_intervals: np.ndarray,
        facts: WindowFacts,
    ) -> list[list[str]]:
        """Those of each window."""
        by_window = []
        for window, worth in enumerate(baseline_windows.tolist()):
            warnings = []
            if worth < self._windows.needed_windows:
                warnings.append(self._short_warning(int(worth)))
            if has_unjudged_labels[window]:
                warnings.append(_NO_LABELS)
            if has_other_intervals[window]:
                warnings.append(_BY_CLASS if facts.is_by_class[window] else _OTHER_INTERVALS)
            by_window.append(warnings)
        return by_window

    def _short_warning(self, worth: int) -> str:
        return (
            f"The baseline is worth {worth:,} windows, so the false-alarm rate is "
            f"{100 / (1 + worth):.2g}% and not {100 * self._rate:g}%: "
            f"{self._windows.needed_windows:,} windows would do."
        )

    def _has_other_intervals(self, new: MeasuredWindows) -> np.ndarray:
        """By window, whether it has a larger alpha or another shape than the baseline's."""
        is_other = np.zeros(len(new.values), bool)
        for healthy, positions in self._windows.lanes_of(new):
            promised = new.facts.promised[positions]
            promises_less = promised < np.fmin.reduce(healthy.facts.promised) - _OTHER_COVERAGE
            bounds = new.facts.finite_bounds[positions]
            healthy_bounds = healthy.facts.finite_bounds.max()
            has_other_sides = (bounds > 0) & (healthy_bounds > 0) & (bounds != healthy_bounds)
            is_by_class_alone = new.facts.is_by_class[positions] & ~healthy.facts.is_by_class.any()
            has_other_shape = has_other_sides | is_by_class_alone
            is_other[positions] = promises_less | (np.isfinite(promised) & has_other_shape)
        return is_other

    def _with_healthy_ranges(
        self, findings: dict[str, Finding], evidence: Evidence, new: MeasuredWindows
    ) -> dict[str, Finding]:
        """The two findings on coverage, with the range that healthy windows and levels have."""
        healthy = self._healthy_coverage(new)
        window_range = healthy.range_for(new.facts.labelled)
        level_range = healthy.take(evidence.level_window).range_for(evidence.sums[Sum.LABELLED])

        # Levels differ in their promise, so no range is narrower than with independent events.
        limit = self._rate / _LEVEL_RATE_DIVISOR
        independent = LevelUndercoverage().against_calibration(evidence, limit).levels
        by_level = findings[LevelUndercoverage.name]
        level_fields = {
            **by_level.levels,
            "expected_low": np.fmin(level_range["expected_low"], independent["expected_low"]),
            "expected_high": np.fmax(level_range["expected_high"], independent["expected_high"]),
        }
        return {
            Undercoverage.name: findings[Undercoverage.name]._replace(overall=window_range),
            LevelUndercoverage.name: by_level._replace(levels=level_fields),
        }

    def _healthy_coverage(self, new: MeasuredWindows) -> _HealthyCoverage:
        """For each new window, from its lane. Each end leaves out the false-alarm rate's share."""
        found = _HealthyCoverage._make(np.full((4, len(new.values)), np.nan))
        for healthy, positions in self._windows.lanes_of(new):
            has_labels = healthy.facts.labelled > 0
            if not has_labels.any():
                continue
            coverages = np.sort(healthy.facts.coverage[has_labels])
            left_out = int(self._rate * len(coverages))
            found.mean[positions] = coverages.mean()
            found.low[positions] = coverages[left_out]
            found.high[positions] = coverages[-1 - left_out]
            found.usual_labels[positions] = np.median(healthy.facts.labelled[has_labels])
        return found
