import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from icp_transforms import AdaptiveCalibrator, Calibrator, CalibratorFileError, IcpError
from tests.adaptive.streams import covered, day_of, events, fit, given, served

FIXED, GROUPED, FRAME = fit(), fit(8_000, grouped=True), events()
DAYS = day_of(FRAME)
FIXTURE = Path(__file__).parents[1] / "fixtures/adaptive_state_v1.icp"


def bounds_of(intervals):
    return np.column_stack([intervals.lower, intervals.upper])


def predict(adaptive, frame):
    return adaptive.predict(frame["prediction"], **given(adaptive.calibrator, frame))


def learn(adaptive, frame):
    adaptive.learn(frame["prediction"], frame["label"], **given(adaptive.calibrator, frame))


@pytest.mark.parametrize("center", ["step", "smooth"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "ticp", "alpha": 0.2},
        {"method": "marginal"},
        {"side": "equal_tailed", "clip": (0, 10)},
        {"side": "lower"},
        {"side": "upper"},
    ],
)
def test_it_starts_from_the_fixed_intervals(center, options):
    calibrator = fit(center=center)
    first = AdaptiveCalibrator(calibrator, **options).predict(FRAME["prediction"])
    fixed = calibrator.predict(FRAME["prediction"], **options)
    assert np.allclose(bounds_of(first), bounds_of(fixed))
    assert (first.calibrated == fixed.calibrated).all()
    assert (first.level == fixed.level).all()
    assert set(first.guarantee) == {"adaptive"}
    assert not first.fallback.any()


@pytest.mark.parametrize("hint", ["scale", "band"])
def test_a_scale_or_band_keeps_shaping_the_intervals(hint):
    rng = np.random.default_rng(0)

    def draw(shift):
        s, difficulty = rng.uniform(0, 10, 2_000), rng.choice([0.5, 3], 2_000)
        hints = {"scale": difficulty, "band": (s - difficulty, s + difficulty)}
        return s, s + difficulty * (rng.normal(size=2_000) + shift), {hint: hints[hint]}, difficulty

    s, y, hints, difficulty = draw(0)
    calibrator = Calibrator.fit(s, y, center="smooth", **hints)
    adaptive = AdaptiveCalibrator(calibrator)
    assert np.allclose(*(bounds_of(each.predict(s, **hints)) for each in (adaptive, calibrator)))
    for _ in range(40):
        s, y, hints, difficulty = draw(1)
        bounds = bounds_of(adaptive.predict(s, **hints))
        adaptive.learn(s, y, **hints)
    assert covered(bounds, y).mean() == pytest.approx(0.9, abs=0.025)
    widths = bounds[:, 1] - bounds[:, 0]
    assert widths[difficulty > 1].mean() > 2 * widths[difficulty < 1].mean()


def test_the_added_columns_say_how_far_an_interval_has_moved():
    adaptive = AdaptiveCalibrator(FIXED, alpha=0.2)
    learn(adaptive, FRAME[DAYS < 11])
    last = FRAME[DAYS == 11]
    moved, fixed = predict(adaptive, last), FIXED.predict(last["prediction"], alpha=0.2)
    added = moved.to_arrow().to_pandas()
    assert np.allclose(
        added["adapt_stretch"], (moved.upper - moved.lower) / (fixed.upper - fixed.lower)
    )
    assert added["adapt_shift"].mean() == pytest.approx(4, abs=0.5)
    assert set(added["adapt_alpha"]) == {0.2}
    assert (moved.calibrated == fixed.calibrated).all()


def test_a_level_too_small_for_the_alpha_gets_a_finite_flagged_interval():
    frame = events(days=60, a_day=300)
    first = AdaptiveCalibrator(FIXED, alpha=0.002).predict(frame["prediction"])
    assert set(first.guarantee) == {"small_adaptive"}
    assert first.fallback.all()
    bounds = served(FIXED, frame, alpha=0.002)
    assert np.isfinite(bounds).all()
    assert covered(bounds, frame["label"])[day_of(frame) > 10].mean() > 0.99


def test_labels_that_never_varied_still_leave_room_to_adapt():
    constant = Calibrator.fit(np.zeros(200), np.zeros(200))
    frame = events(days=40)
    assert covered(served(constant, frame), frame["label"])[day_of(frame) > 15].mean() > 0.87


def test_labels_outside_the_clip_do_not_stretch_the_intervals_for_ever():
    frame = events(days=60)
    frame.loc[::3, "label"] = -5.0
    adaptive = AdaptiveCalibrator(FIXED, clip=(0, None))
    learn(adaptive, frame)
    assert predict(adaptive, frame.tail(20)).to_arrow()["adapt_stretch"].to_numpy().max() < 10


def test_a_group_learns_from_its_own_labels_alone():
    changed = FRAME.assign(label=FRAME["label"].where(FRAME["store"] != "s0", 99))
    same = (served(GROUPED, FRAME) == served(GROUPED, changed)).all(axis=1)
    assert (same == ((FRAME["store"] != "s0") | (DAYS == 0))).all()
    alone = FRAME[FRAME["store"] == "s0"]  # s8 is in the same shard
    assert (served(GROUPED, alone) == served(GROUPED, FRAME)[alone.index]).all()


def test_unseen_groups_adapt_together_and_say_so():
    adaptive = AdaptiveCalibrator(GROUPED, unseen_group="pooled")
    learn(adaptive, FRAME[DAYS < 11].assign(store="new"))
    other = predict(adaptive, FRAME[DAYS == 11].assign(store="newer"))
    assert set(other.guarantee) == {"pooled_adaptive"}
    assert other.to_arrow()["adapt_shift"].to_numpy().min() > 2


def test_the_order_and_batches_of_labels_change_nothing():
    results = []
    for seed in (0, 1):
        adaptive, past = AdaptiveCalibrator(FIXED), FRAME[DAYS < 11]
        predict(adaptive, past)
        shuffled = past.sample(frac=1, random_state=seed)
        for part in range(7):
            learn(adaptive, shuffled[part::7])
        results.append(bounds_of(predict(adaptive, FRAME[DAYS == 11])))
    assert (results[0] == results[1]).all()
    assert covered(results[0], FRAME["label"][DAYS == 11]).mean() > 0.8


def test_a_period_keeps_its_intervals_and_a_skipped_one_gains_nothing_from_later_labels():
    adaptive, answers = AdaptiveCalibrator(FIXED), {}
    for day in [*range(5), *range(6, 12)]:
        answers[day] = bounds_of(predict(adaptive, FRAME[day == DAYS]))
        learn(adaptive, FRAME[day == DAYS])
    assert (bounds_of(predict(adaptive, FRAME[DAYS == 4])) == answers[4]).all()
    skipped = FRAME[DAYS == 4].assign(timestamp=FRAME["timestamp"][DAYS == 5].iloc[0])
    assert (bounds_of(predict(adaptive, skipped)) == answers[4]).all()


def test_a_mistyped_year_changes_nothing_and_a_real_leap_is_believed():
    adaptive, expected = AdaptiveCalibrator(FIXED, horizon="2d"), served(FIXED, FRAME)
    misdated = FRAME.assign(timestamp=FRAME["timestamp"] + np.timedelta64(9_000, "D"))
    for day in range(12):
        assert (bounds_of(predict(adaptive, FRAME[day == DAYS])) == expected[day == DAYS]).all()
        learn(adaptive, FRAME[day == DAYS])
        predict(adaptive, misdated[:1])
        learn(adaptive, misdated[:1])
    for day in range(4):
        predict(adaptive, misdated[day == DAYS])
    with pytest.warns(UserWarning, match="too late"):
        learn(adaptive, FRAME[-1:])


def test_without_timestamps_each_round_is_a_period():
    adaptive, timed = AdaptiveCalibrator(FIXED, period="5h"), AdaptiveCalibrator(FIXED, period="5h")
    for day in range(6):
        today = FRAME[day == DAYS]
        times = np.full(len(today), np.datetime64("1970-01-01T00") + 5 * day)
        expected = bounds_of(timed.predict(today["prediction"], timestamps=times))
        timed.learn(today["prediction"], today["label"], timestamps=times)
        for _ in range(2):
            assert (bounds_of(adaptive.predict(today["prediction"])) == expected).all()
        for half in (today[::2], today[1::2]):
            adaptive.learn(half["prediction"], half["label"])


def test_missing_labels_are_passed_over_and_those_past_the_horizon_are_reported():
    holes = FRAME.assign(label=FRAME["label"].where(FRAME["id"] % 3 > 0))
    kept = holes["label"].notna()
    assert (served(FIXED, holes)[kept] == served(FIXED, FRAME[kept])).all()
    assert (served(FIXED, FRAME, DAYS + 3, horizon="3d") == served(FIXED, FRAME, DAYS + 3)).all()
    with pytest.warns(UserWarning, match="labels came too late"):
        unmoved = served(FIXED, FRAME, DAYS + 6, horizon="3d")
    assert np.allclose(unmoved, bounds_of(FIXED.predict(FRAME["prediction"])))


def test_a_saved_state_carries_on_exactly_and_stays_small(tmp_path):
    frame, path, sizes = events(days=40), tmp_path / "state.icp", []
    AdaptiveCalibrator(GROUPED, label_delay="2d", horizon="4d", clip=(0, None)).save(path)
    expected = served(GROUPED, frame, label_delay="2d", horizon="4d", clip=(0, None))
    for _, today in frame.groupby(day_of(frame) // 8):
        adaptive = AdaptiveCalibrator.load(path)
        for _, day in today.groupby(day_of(today)):
            assert (bounds_of(predict(adaptive, day)) == expected[day.index]).all()
            learn(adaptive, day)
        adaptive.save(path)
        sizes.append(zipfile.ZipFile(path).getinfo("now.arrows").file_size)
    assert max(sizes) < 1.1 * sizes[0]


def test_the_first_format_still_opens():
    """It was saved after ten days of labels that were 4 higher than at the fit."""
    intervals = AdaptiveCalibrator.load(FIXTURE).predict([0.0], timestamps=["2025-01-11"])
    assert intervals.lower[0] < 4 < intervals.upper[0] < intervals.lower[0] + 4


def test_a_file_that_is_damaged_foreign_absent_or_newer_is_refused(tmp_path):
    data, path = FIXTURE.read_bytes(), tmp_path / "state.icp"
    with pytest.raises(CalibratorFileError, match="Cannot read"):
        AdaptiveCalibrator.load(path)
    for content in (data[:-40], data[:500] + bytes(8) + data[508:], FIXED.to_bytes(), b""):
        path.write_bytes(content)
        with pytest.raises(CalibratorFileError, match="not an adaptive state, or is damaged"):
            AdaptiveCalibrator.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"version": 3}))
    with pytest.raises(CalibratorFileError, match="Upgrade"):
        AdaptiveCalibrator.load(path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: AdaptiveCalibrator("model.icp"), "wraps a Calibrator, not a str"),
        (lambda: AdaptiveCalibrator(FIXED, alpha=[0.1, 0.2]), "one `alpha`"),
        (
            lambda: AdaptiveCalibrator(FIXED, label_delay="3d", horizon="2d"),
            "at least `label_delay`",
        ),
        (lambda: AdaptiveCalibrator(FIXED).learn([1, 2], [1]), "each of the 2 predictions"),
        (
            lambda: AdaptiveCalibrator(FIXED).learn([1, 2], [1, np.inf]),
            r"labels\[1\] is not a finite",
        ),
        (lambda: AdaptiveCalibrator(FIXED).predict([1], timestamps=["soon"]), "is not a time"),
        (lambda: AdaptiveCalibrator(GROUPED).predict([1]), "grouped by store"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(IcpError, match=message):
        call()
