"""Watched columns that are spelt as text, mostly one value, or of many categories."""

import numpy as np
import pyarrow as pa
import pytest

from icp_transforms.core.monitor.counting.batch_counter import BatchCounter
from icp_transforms.core.monitor.counts.amounts import AmountSpelling
from icp_transforms.core.monitor.counts.counts import Counts, merge
from icp_transforms.core.monitor.settings import MonitorSettings
from icp_transforms.memory.baseline_source import build_judge
from tests.monitoring.events import draw, events, fit, monitored

ROWS = 200  # of a window
CALIBRATOR = fit(np.random.default_rng(0), 1000)


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def table(rng, column):
    return events(*draw(rng, len(column)), np.arange(len(column)) // ROWS, x=pa.array(column))


def watched(rng, healthy, new):
    baseline = table(rng, healthy)
    return monitored(CALIBRATOR, table(rng, new), baseline=baseline, watch="x").reports()


def directions(reports):
    return [each["direction"] for r in reports for each in r["features"] if each["alert"]]


def continental(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


@pytest.mark.parametrize(
    ("spell", "kind"),
    [
        ("{:,.2f}".format, "numbers"),
        ("{:,.0f}".format, "numbers"),
        (continental, "numbers with a decimal comma"),
        ("{:.1f}%".format, "numbers in %"),
        ("{:.0f} kg".format, "numbers in kg"),
        ("${:,.2f}".format, "numbers in $"),
        (lambda value: continental(value) + " €", "numbers in € with a decimal comma"),
        (lambda value: "NA" if value % 1 < 0.3 else str(value), "numbers"),
    ],
)
def test_numbers_that_are_written_as_text_are_seen_to_double(rng, spell, kind):
    healthy, new = rng.lognormal(7, 0.5, 60 * ROWS), 2 * rng.lognormal(7, 0.5, 3 * ROWS)
    reports = watched(rng, list(map(spell, healthy)), list(map(spell, new)))
    assert reports[0]["watched"] == [{"column": "x", "kind": kind}]
    assert directions(reports) == ["up"] * 3


@pytest.mark.parametrize("code", ["A{}", "store {}", "{}-{}", "2024-01-{:02}"])
def test_codes_that_hold_digits_stay_categories(rng, code):
    codes = [code.format(number, number) for number in rng.integers(1, 29, 5 * ROWS)]
    assert watched(rng, codes, codes[:ROWS])[0]["watched"][0]["kind"] == "categories"


def test_a_cell_is_read_by_its_own_marks_before_the_columns():
    cells = ["1.500,25", "1,500.25", "1.500", 1.5, None, "heavy"]
    values = AmountSpelling(decimal=",").read(cells)
    assert values.tolist() == pytest.approx(
        [1500.25, 1500.25, 1500, 1.5, np.nan, np.nan], nan_ok=True
    )


@pytest.mark.parametrize(
    ("usual", "share", "factor", "direction"),
    [
        ([0], 0.9, 100, "up"),
        ([0], 0.97, 100, "up"),
        ([0], 0.9, 0.01, "down"),
        ([-1, 0], 0.9, 10, "up"),
    ],
)
def test_an_amount_that_is_mostly_one_value_is_seen_to_change(rng, usual, share, factor, direction):
    def amounts(windows, factor=1):
        rows = windows * ROWS
        others = factor * rng.lognormal(size=rows)
        return np.where(rng.random(rows) < share, rng.choice(usual, rows), others)

    reports = watched(rng, amounts(99), np.append(amounts(10, factor), amounts(100)))
    assert directions(reports[:10]) == [direction] * 10
    assert len(directions(reports[10:])) <= 3


@pytest.mark.parametrize(
    ("code", "words"), [("c217", "more of 'c217'"), ("new", "unseen categories: 'new'")]
)
def test_one_of_many_codes_that_takes_over_is_named(rng, code, words):
    def codes(windows):
        return np.array([f"c{number}" for number in rng.integers(300, size=windows * ROWS)])

    taken_over = np.where(rng.random(10 * ROWS) < 0.6, code, codes(10))
    reports = watched(rng, codes(99), np.append(taken_over, codes(100)))
    assert [r["messages"][-1] for r in reports[:10]] == [
        f"Inputs moved from the baseline: x ({words})."
    ] * 10
    assert len(directions(reports[10:])) <= 3


def test_unseen_names_outlast_storing_and_merging_and_stay_few(rng):
    settings = MonitorSettings(window="1h", watch="x", baseline="given").without_baseline()
    judge, _ = build_judge(settings, table(rng, ["a", "b"] * 1000), lambda _: CALIBRATOR)
    rows = table(rng, [f"id {number}" if number % 2 else "z" for number in range(2 * ROWS)])
    parts = [
        BatchCounter(settings).count(part, lambda _: CALIBRATOR, watch=judge.watch).counts
        for part in (rows[:150], rows[150:])
    ]
    whole = merge(Counts.from_bytes(part.to_bytes()) for part in parts)
    assert [names["x", "z"] for names in whole.unseen.values()] == [100, 100]
    assert all(len(names) <= 32 for names in whole.unseen.values())
    message = next(judge.reports(whole.take(np.array([1]))))["messages"][-1]
    assert "'z', 'id 201', 'id 203' and others" in message
