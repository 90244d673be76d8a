"""What each scope sees in a report, and how many bad events it tolerates."""

import operator
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple, Self

import orjson
from scipy import special

from icp_transforms.core.monitor.checks import needs_labels
from icp_transforms.core.monitor.checks.undercoverage import Undercoverage
from icp_transforms.core.monitor.incidents.correlation import Doubts
from icp_transforms.core.monitor.incidents.scope import Betting, Observed
from icp_transforms.core.monitor.shape import DETAIL_FIELDS, Level, Report, Summary
from icp_transforms.values.json_text import to_json

BANDS = 4  # of neighbouring levels, each with about as many calibration rows

# The weights of a group's five scopes of labels add up to 1. These bets and weights were chosen on
# eight real streams. `benchmarks/incidents.py` measures what they give.
ALL_LABELS = Betting(bets=(0.1, 0.25, 0.5), weight=0.6)
ONE_BAND = Betting(bets=(0.1, 0.25, 0.5), weight=0.1)
# Many groups together vary far less than one, so bolder bets pay.
ALL_GROUPS = Betting(bets=(0.25, 0.5, 0.8), weight=0.6)
ALERTS = Betting(bets=(0.9,), weight=1.0)

_USUAL_LOSS = 0.25  # of alpha: what is tolerated in all labels, unless the user says otherwise
_BAND_LOSS_FACTOR = 2
_UNLUCKY_CHANCE = 0.2  # that some scope's calibration sample is worse than is tolerated
_LEAST_MISS_RATE = 1e-4

# However rare they are meant to be, alerts are tolerated in this share of windows. So at the usual
# patience one is not enough for an incident, and two among three windows are.
_LEAST_ALERT_RATE = 0.02
_BEYOND_CHANCE = 1e-6  # A p-value so small is bet on at its own odds, and so stands at once.
# With correlated events and no baseline, so many times a check's own past rate is tolerated. It
# was chosen on eight real streams, as the least that gave next to no false incidents.
_OWN_RATE_MARGIN = 4


class Band(NamedTuple):
    """The labels of some neighbouring levels in one window."""

    number: int  # from 0, for the lowest predictions
    labels: int
    misses: float
    share: float  # of the calibration rows
    low: float | None  # the range of its predictions; None is an open end
    high: float | None


class Window(NamedTuple):
    """All that incidents need of a report. It is a tenth of the size."""

    report: Summary
    bands: list[Band]

    @classmethod
    def of(cls, report: Report) -> Self:
        summary = {name: value for name, value in report.items() if name not in DETAIL_FIELDS}
        return cls(summary, bands_of(report["levels"]))  # type: ignore[arg-type]

    @classmethod
    def from_json(cls, report: bytes, bands: bytes) -> Self:
        return cls(orjson.loads(report), [Band._make(band) for band in orjson.loads(bands)])

    def to_json(self) -> tuple[bytes, bytes]:
        return to_json(self.report), to_json([tuple(band) for band in self.bands])


class Misses(NamedTuple):
    """One scope's labels in one window. They add up over groups."""

    labels: float
    misses: float
    allowed: float  # the misses that the target allows
    calibration_rows: float  # behind their intervals; 0 if their luck plays no part

    def plus(self, other: Self) -> Self:
        return type(self)._make(map(operator.add, self, other))


class Company(NamedTuple):
    """What a group's test takes from all the groups of a window."""

    groups: int
    doubts: Doubts


class Verdicts(NamedTuple):
    """How many one check has given on a group's windows."""

    windows: float = 0
    alerts: float = 0


def bands_of(levels: Iterable[Level]) -> list[Band]:
    """Those that have labels. There are none if one would hold every level.

    A level belongs to the band in which the middle of its calibration rows lies. One for which
    nothing was promised, as under the marginal method, counts no label.
    """
    members: dict[int, list[Level]] = {}
    below = 0.0
    for level in levels:
        share = level["calibration_share"] or 0
        number = min(int((below + share / 2) * BANDS), BANDS - 1)
        members.setdefault(number, []).append(level)
        below += share
    if len(members) < 2:
        return []
    bands = [_band(number, own) for number, own in members.items()]
    return [band for band in bands if band.labels]


def _band(number: int, levels: list[Level]) -> Band:
    labels = 0
    misses = 0.0
    share = 0.0
    for level in levels:
        share += level["calibration_share"] or 0
        if level["coverage"] is not None and level["expected_coverage"] is not None:
            labels += level["labelled"]
            misses += level["labelled"] * (1 - level["coverage"])
    return Band(number, labels, round(misses), share, levels[0]["from"], levels[-1]["to"])


def misses_by_band(window: Window) -> dict[int | None, Misses]:
    """With all the labels under None. It is empty if there are none, or nothing was promised."""
    report = window.report
    promised = report.get("promised_coverage") or report.get("target_coverage")
    promised = promised or report["expected_coverage"]
    if promised is None or report["coverage"] is None or not report["labelled"]:
        return {}
    rate = max(1 - promised, _LEAST_MISS_RATE)
    # Adaptive intervals mend an unlucky calibration sample, so they get no allowance for one.
    rows = 0 if report.get("adaptation") else report.get("calibration_rows") or 0
    labels = report["labelled"]
    found: dict[int | None, Misses] = {
        None: Misses(labels, round(labels * (1 - report["coverage"])), labels * rate, rows)
    }
    for band in window.bands:
        found[band.number] = Misses(band.labels, band.misses, band.labels * rate, rows * band.share)
    return found


def observe_misses(
    misses: Misses, *, is_band: bool, tolerated_loss: float | None, groups: int
) -> Observed:
    """With no `tolerated_loss`, a quarter of alpha is, or what a small calibration sample costs."""
    rate = misses.allowed / misses.labels
    loss = _USUAL_LOSS * rate if tolerated_loss is None else tolerated_loss
    if is_band:
        loss *= _BAND_LOSS_FACTOR
    tolerated = rate + loss
    if tolerated_loss is None and misses.calibration_rows:
        chance = _UNLUCKY_CHANCE * (ONE_BAND if is_band else ALL_LABELS).weight / groups
        unlucky = _unlucky_rate(round(rate, 4), round(misses.calibration_rows), chance)
        tolerated = min(max(tolerated, unlucky), (1 + rate) / 2)
    return Observed(misses.labels, misses.misses, rate, tolerated)


@lru_cache(maxsize=1 << 14)
def _unlucky_rate(rate: float, rows: int, chance: float) -> float:
    """The true miss rate that intervals sized by so many rows pass with this chance."""
    return float(special.betaincinv(rate * (rows + 1), (1 - rate) * (rows + 1), 1 - chance))


def observe_verdict(report: Summary, check: str, company: Company, earlier: Verdicts) -> Observed:
    """One check's verdict on a window, as one event that is bad if it is an alert."""
    is_alert = check in report["alerts"]
    promised_rate = report.get("promised_rate") or report["false_alarm_rate"]
    rate = max(promised_rate, _LEAST_ALERT_RATE)
    p_value = report["p_values"][check] or 1.0
    if _is_ranked(p_value, report):
        return Observed(1, is_alert, promised_rate, rate)

    may_be_correlated = company.doubts.labels if needs_labels(check) else company.doubts.predictions
    if may_be_correlated:
        # To miss every one of many labels is rare, however they depend on each other.
        has_collapsed = check == Undercoverage.name and report["coverage"] == 0
        if is_alert and has_collapsed and p_value <= _BEYOND_CHANCE:
            return Observed(1, 1, promised_rate, rate)
        # The promised rate does not hold, so the check's own past has to stand in for it.
        own_rate = (earlier.alerts + 1) / (earlier.windows + 2)  # Laplace's rule of succession
        return Observed(1, is_alert, own_rate, max(_OWN_RATE_MARGIN * own_rate, rate))

    # Every window is tested against the same calibration rows, so an unlucky group's alerts recur.
    # Among many groups there always is one: hence Bonferroni's factor.
    corrected = p_value * company.groups
    if is_alert and corrected <= _BEYOND_CHANCE:
        return Observed(1, 1, promised_rate, _BEYOND_CHANCE / company.groups)
    return Observed(1, is_alert and corrected <= promised_rate, promised_rate, rate)


def _is_ranked(p_value: float, report: Summary) -> bool:
    """Whether a p-value may be a rank among R baseline windows, which is at least 1 / (R + 1).

    A smaller one is of a check that the baseline could not judge, and that tested the events.
    """
    rivals = report.get("baseline_windows")
    return bool(rivals and round(p_value * (rivals + 1)) >= 1)
