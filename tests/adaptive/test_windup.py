"""Widths stay bounded when labels are late, or have jumped. The right width here is about 3.4."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from icp_transforms import AdaptiveCalibrator
from icp_transforms.core.adaptive.model import AdaptiveModel
from icp_transforms.memory.arguments import checked_inputs
from icp_transforms.options.adapt import AdaptiveOptions
from tests.adaptive import streams

CALIBRATOR = streams.fit(5_000, center="smooth")
MODEL = AdaptiveModel(CALIBRATOR, AdaptiveOptions())
A_DAY = 300  # events


def draw(days, jump=3, jump_day=0, noise=1, seed=0):
    """Predictions and labels, by day. From `jump_day` on, the labels are moved and scattered."""
    rng = np.random.default_rng(seed)
    predictions, errors = rng.uniform(0, 10, (days, A_DAY)), rng.normal(size=(days, A_DAY))
    errors[jump_day:] = noise * errors[jump_day:] + jump
    return predictions, predictions + errors


def dates(day):
    return np.full(A_DAY, np.datetime64("2025-01-01") + day)


def placed(predictions, labels, day):
    inputs = checked_inputs(MODEL.scorer, predictions, None, None, None, None)
    return MODEL.place(*inputs, np.full(A_DAY, day * MODEL.period), labels)


def learning_behind(predictions, labels, delay):
    adaptive = AdaptiveCalibrator(CALIBRATOR)
    for day in range(len(labels)):
        intervals = adaptive.predict(predictions[day], timestamps=dates(day))
        yield intervals.lower, intervals.upper
        if (known := day - delay) >= 0:
            adaptive.learn(predictions[known], labels[known], timestamps=dates(known))


def with_label_delay(predictions, labels, delay):
    adaptive = AdaptiveCalibrator(CALIBRATOR, label_delay=f"{delay}d")
    for day in range(len(labels)):
        intervals = adaptive.predict(predictions[day], timestamps=dates(day))
        yield intervals.lower, intervals.upper
        adaptive.learn(predictions[day], labels[day], timestamps=dates(day))


def serving_ahead(predictions, labels, delay, every=1):
    """As a stream on a backlog: each label is on time by the clock, which trails the events."""
    adapter = MODEL.terms.new_adapter(0)
    for day in range(len(labels)):
        served = adapter.serve(placed(predictions[day], np.nan, day * every))
        yield served["lower"], served["upper"]
        if (known := day - delay) >= 0:
            adapter.learn(placed(predictions[known], labels[known], known * every))
            adapter.advance(known * every + 1)


def serving_ahead_with_gaps(predictions, labels, delay):
    return serving_ahead(predictions, labels, delay, every=3)


def bounds(played):
    """Lower and upper bounds, by day."""
    return np.array(list(played)).swapaxes(0, 1)


def coverage(lower, upper, labels, first_day):
    return ((lower <= labels) & (labels <= upper))[first_day:].mean()


@pytest.mark.parametrize(
    "play", [learning_behind, with_label_delay, serving_ahead, serving_ahead_with_gaps]
)
@settings(max_examples=4)
@example(delay=30, jump=3, jump_day=0, seed=0)
@given(
    delay=st.integers(0, 30),
    jump=st.floats(-3, 3),
    jump_day=st.integers(0, 40),
    seed=st.integers(0, 99),
)
def test_late_labels_do_not_wind_the_width_up(play, delay, jump, jump_day, seed):
    answered = jump_day + delay + 1
    predictions, labels = draw(answered + delay + 15, jump, jump_day, seed=seed)
    lower, upper = bounds(play(predictions, labels, delay))
    assert (upper - lower).max() < 25
    assert coverage(lower, upper, labels, answered + 2) > 0.85


def test_late_labels_do_not_wind_the_width_up_when_the_noise_triples():
    predictions, labels = draw(100, jump=0, noise=3)
    lower, upper = bounds(learning_behind(predictions, labels, 30))
    assert (upper - lower).max() < 2 * 3 * 3.4
    assert coverage(lower, upper, labels, 35) > 0.88


def test_serving_ahead_is_the_same_as_labels_that_are_that_late():
    predictions, labels = draw(25)
    ahead, late = (
        bounds(play(predictions, labels, 6)) for play in (serving_ahead, learning_behind)
    )
    assert np.allclose(ahead, late, atol=0.3)


def test_an_event_far_ahead_of_a_stream_holds_no_label_back():
    predictions, labels = draw(2)
    plain, misdated = MODEL.terms.new_adapter(0), MODEL.terms.new_adapter(0)
    misdated.serve(placed(predictions[0], np.nan, 10))
    for adapter in (plain, misdated):
        adapter.learn(placed(predictions[0], labels[0], 0))
    next_day = placed(predictions[1], np.nan, 1)
    assert (misdated.serve(next_day) == plain.serve(next_day)).all()
    assert misdated.serve(next_day)["shift"].min() > 2


def test_labels_that_come_once_a_week_are_one_step_behind_and_not_seven():
    """A quarter of the errors are 4 and the rest 0, so no forecast of their mean size covers."""
    predictions, _ = draw(14 * 7)
    errors = np.random.default_rng(1).choice([-4, 0, 4], predictions.shape, p=[1 / 8, 3 / 4, 1 / 8])
    adaptive, covered = AdaptiveCalibrator(CALIBRATOR), []
    for week in np.arange(len(predictions)).reshape(-1, 7):
        times = np.concatenate([dates(day) for day in week])
        s, y = predictions[week].ravel(), (predictions + errors)[week].ravel()
        intervals = adaptive.predict(s, timestamps=times)
        adaptive.learn(s, y, timestamps=times)
        covered.append(coverage(intervals.lower, intervals.upper, y, 0))
    assert np.mean(covered[-4:]) > 0.82


@pytest.mark.parametrize("jump_day", [0, 6])
def test_a_jump_in_the_labels_alone_moves_the_interval_more_than_it_widens_it(jump_day):
    predictions, labels = draw(30, jump_day=jump_day)
    lower, upper = bounds(learning_behind(predictions, labels, 0))
    assert (upper - lower).max() < 3 * 3.4
    assert coverage(lower, upper, labels, jump_day + 1) > 0.88


def test_a_huge_jump_is_reached_within_days():
    predictions, labels = draw(20, jump=10_000)
    lower, upper = bounds(learning_behind(predictions, labels, 0))
    assert coverage(lower, upper, labels, 9) > 0.9
