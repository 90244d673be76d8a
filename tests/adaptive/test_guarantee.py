"""The long-run bound of docs/methods.md, counted from the served bounds alone."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from icp_transforms import AdaptiveCalibrator
from tests.adaptive import streams

CALIBRATOR = streams.fit(600, min_level_size=80)
LEVELS = CALIBRATOR.describe().num_rows
PERIODS = 400


def just_outside(t, s, noise, served, rng):
    """In the top level a label lies just past its bound, while that is in reach. The other labels
    sit in the middle of their intervals, so that neither a forecast nor the group's misses help."""
    middle = np.clip(np.nan_to_num((served.lower + served.upper) / 2), -40, 40)
    attacks = (served.level == LEVELS - 1) & (rng.random(len(s)) < 0.25) & (served.upper < 40)
    return np.where(attacks, served.upper + 1e-6, middle + 0.01 * noise)


SEQUENCES = {
    "jumps": lambda t, s, noise, served, rng: s + noise + 20 * (t // 130 % 2),
    "flips": lambda t, s, noise, served, rng: s + noise + 10 * (-1) ** t,
    "reversed": lambda t, s, noise, served, rng: 10 - s + noise,
    "constant": lambda t, s, noise, served, rng: np.where(t // 100 % 2, s + noise, 0 * s),
    "one level": lambda t, s, noise, served, rng: s + noise * np.where(s > 8, 15, 1),
    "bursts": lambda t, s, noise, served, rng: s + noise * (30 if t % 23 < 3 else 1),
    "just outside": just_outside,
}


def play(sequence, delays, sizes, seed=0, periods=PERIODS, **options):
    """By the period that they came in: each level's labels and misses, and the labels' lag."""
    rng = np.random.default_rng(seed)
    adaptive = AdaptiveCalibrator(CALIBRATOR, period="1s", time_format="s", **options)
    labels, misses = np.zeros((2, periods, LEVELS))
    lags, newest = np.zeros(periods), None
    on_their_way = [[] for _ in range(periods + max(delays))]
    for t in range(periods):
        s = rng.uniform(0, 10, rng.choice(sizes))
        served = adaptive.predict(s, timestamps=np.full(len(s), t))
        y = sequence(t, s, rng.normal(size=len(s)), served, rng)
        missed = (y < served.lower) | (y > served.upper)
        rows = np.column_stack([s, y, np.full(len(s), t), served.level, missed])
        delay = rng.choice(delays, len(s))
        for each in set(delays):
            on_their_way[t + each].append(rows[delay == each])
        s, y, times, level, missed = np.concatenate([np.empty((0, 5)), *on_their_way[t]]).T
        adaptive.learn(s, y, timestamps=times.astype(int))
        labels[t], misses[t] = (np.bincount(level.astype(int), w, LEVELS) for w in (None, missed))
        if len(times):
            gained = 1 if newest is None else max(times.max() - newest, 1)
            lags[t] = np.mean(t - times) / gained
            newest = max(times.max(), newest or 0)
    return labels, misses, lags


def excess(labels, misses, lags, alpha):
    """For each level, the sum over periods of weight * (miss rate - alpha)."""
    weights = np.minimum(labels / 10, 1) / (1 + lags[:, None] / 2)
    return (weights * (misses / np.maximum(labels, 1) - alpha)).sum(axis=0)


def bound(largest_error, delay):
    return 10 * math.log(largest_error) + 2 * delay + 93


@pytest.mark.parametrize("name", SEQUENCES)
def test_every_level_keeps_its_miss_rate_on_a_hostile_sequence(name):
    played = play(SEQUENCES[name], [0], [80])
    # The proof allows over 100. These sequences need a third of that, and a fixed interval 300.
    assert excess(*played, 0.1).max() < 35


def test_a_level_under_attack_keeps_its_miss_rate_with_late_labels():
    played = play(just_outside, [0, 2], [80], periods=600)
    assert excess(*played, 0.1).max() < 35


@settings(max_examples=6)
@given(
    name=st.sampled_from(sorted(SEQUENCES)),
    delays=st.sampled_from([[0, 1], [7], [0, 2, 9]]),
    sizes=st.sampled_from([[60], [0, 3, 400]]),
    alpha=st.sampled_from([0.02, 0.1, 0.4]),
    side=st.sampled_from(["symmetric", "equal_tailed", "upper", "lower"]),
    seed=st.integers(0, 99),
)
def test_the_bound_holds_with_late_labels_and_uneven_periods(
    name, delays, sizes, alpha, side, seed
):
    played = play(SEQUENCES[name], delays, sizes, seed, alpha=alpha, side=side)
    assert excess(*played, alpha).max() <= bound(100, max(delays))


def test_intervals_are_not_just_wide():
    labels, misses, _ = play(SEQUENCES["reversed"], [0], [80])
    assert np.allclose(misses[100:].sum(axis=0) / labels[100:].sum(axis=0), 0.1, atol=0.015)


@pytest.mark.parametrize("wild", [1e9, -1e308])
def test_one_wild_label_hardly_moves_the_next_intervals(wild):
    frame = streams.events(days=3, a_day=300)
    usual = streams.served(CALIBRATOR, frame)
    frame.loc[5, "label"] = wild
    assert np.abs(streams.served(CALIBRATOR, frame) - usual).max() < 0.3


@settings(max_examples=10)
@given(day=st.integers(0, 10), delay=st.integers(0, 3), seed=st.integers(0, 99))
def test_later_labels_change_no_earlier_interval(day, delay, seed):
    frame, options = streams.events(seed=seed), {"label_delay": f"{delay}d"}
    days, changed = streams.day_of(frame), frame.copy()
    changed.loc[days >= day, "label"] += 50
    before, after = (streams.served(CALIBRATOR, each, **options) for each in (frame, changed))
    assert ((before == after).all(axis=1) == (days <= day + delay)).all()


def test_independent_events_cost_next_to_nothing():
    frame = streams.events(days=150, a_day=100)
    frame["label"] = frame["prediction"] + np.random.default_rng(2).normal(size=len(frame))
    calibrator, labels = streams.fit(center="smooth"), frame["label"].to_numpy()
    fixed = calibrator.predict(frame["prediction"])

    def score(lower, upper):
        return np.mean(upper - lower + 20 * (np.maximum(lower - labels, labels - upper).clip(0)))

    assert score(*streams.served(calibrator, frame).T) < 1.02 * score(fixed.lower, fixed.upper)
