"""Sums over a stretch of reports, from which its coverage and mean error follow."""

import operator
from typing import NamedTuple, Self

from icp_transforms.core.monitor.checks.misses import NOTABLE_MISS_RATIO
from icp_transforms.core.monitor.reports.classes import positives_warning
from icp_transforms.core.monitor.shape import Summary


class Totals(NamedTuple):
    """Every mean is weighted by the windows' labels. Overlapping windows count an event again."""

    windows: int = 0
    alerted: int = 0  # windows
    events: int = 0
    labelled: int = 0
    covered: float = 0  # labels inside their intervals
    error: float = 0  # the sum of label minus calibrated prediction
    targeted: int = 0  # labels in windows with a target, or else with an expected coverage
    stated: int = 0  # those of them with a target
    promised: float = 0  # how many of the targeted labels were meant to be covered
    binary: int = 0  # labels that are 0 or 1
    observed: float = 0  # how many of those are 1
    predicted: float = 0  # and how many were predicted to be
    classed: int = 0  # of the binary labels, those whose reports give each class's coverage
    ones: float = 0  # of those
    covered_ones: float = 0
    covered_zeros: float = 0

    @classmethod
    def of(cls, report: Summary) -> Self:
        labelled = report["labelled"]
        stated_target = report.get("promised_coverage") or report.get("target_coverage")
        target = report["expected_coverage"] if stated_target is None else stated_target
        binary = 0
        observed: float = 0
        predicted: float = 0
        if probability := report.get("probability"):
            binary = labelled
            observed = labelled * (probability["observed"] or 0)
            predicted = labelled * (probability["predicted"] or 0)
        totals = cls(
            windows=1,
            alerted=1 if report["alerts"] else 0,
            events=report["events"],
            labelled=labelled,
            covered=labelled * (report["coverage"] or 0),
            error=labelled * (report["bias"] or 0),
            targeted=0 if target is None else labelled,
            stated=0 if stated_target is None else labelled,
            promised=labelled * (target or 0),
            binary=binary,
            observed=observed,
            predicted=predicted,
        )
        if not probability or "coverage_of_ones" not in probability:
            return totals
        return totals._replace(
            classed=labelled,
            ones=observed,
            covered_ones=observed * (probability["coverage_of_ones"] or 0),
            covered_zeros=(labelled - observed) * (probability.get("coverage_of_zeros") or 0),
        )

    def plus(self, *others: Self) -> Self:
        by_field = zip(self, *others, strict=True)
        return type(self)._make(map(sum, by_field))

    def minus(self, earlier: Self) -> Self:
        """The totals of the windows that came after the `earlier` totals were taken."""
        return type(self)._make(map(operator.sub, self, earlier))

    @property
    def coverage(self) -> float | None:
        return self.covered / self.labelled if self.labelled else None

    @property
    def target(self) -> float | None:
        return self.promised / self.targeted if self.targeted else None

    @property
    def bias(self) -> float | None:
        return self.error / self.labelled if self.labelled else None

    @property
    def shortfall(self) -> float:
        """The coverage lost, or 0 unless notably more labels are missed than the target allows."""
        coverage = self.coverage
        target = self.target
        if coverage is None or target is None:
            return 0.0
        if 1 - coverage > NOTABLE_MISS_RATIO * (1 - target):
            return target - coverage
        return 0.0

    def coverage_text(self) -> str | None:
        """Such as "41.2% against a target of 90%"."""
        if self.coverage is None:
            return None
        if self.target is None:
            return f"{self.coverage:.1%}"
        yardstick = "a target of" if self.stated == self.targeted else "an expected"
        return f"{self.coverage:.1%} against {yardstick} {100 * self.target:.3g}%"

    def calibration_text(self) -> str | None:
        """For 0/1 labels, such as "31.0% of labels are 1, against 24.0% predicted"."""
        if not self.binary:
            return None
        observed = self.observed / self.binary
        predicted = self.predicted / self.binary
        return f"{observed:.1%} of labels are 1, against {predicted:.1%} predicted"

    def classes_text(self) -> str | None:
        """For 0/1 labels, such as "3.0% of 200 ones, and 99.9% of 9,800 zeros"."""
        classes = {
            "ones": (self.covered_ones, round(self.ones)),
            "zeros": (self.covered_zeros, round(self.classed - self.ones)),
        }
        parts = [
            f"{covered / labels:.1%} of {labels:,} {name}"
            for name, (covered, labels) in classes.items()
            if labels
        ]
        return ", and ".join(parts) or None

    def positives_warning(self) -> str | None:
        ones = round(self.ones)
        if not ones or self.target is None:
            return None
        return positives_warning(ones=ones, coverage=self.covered_ones / ones, target=self.target)
