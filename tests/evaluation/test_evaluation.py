import json
import math
import re
import shlex

import numpy as np
import pytest
from sklearn.calibration import calibration_curve
from sklearn.isotonic import IsotonicRegression
from sklearn.metrics import brier_score_loss

from icp_transforms import Calibrator, IcpError, evaluate
from icp_transforms.cli.main import main
from icp_transforms.core.score.calibrator import levels_of
from icp_transforms.evaluation.class_coverage import ClassCoverage, coverage_in_d2
from icp_transforms.evaluation.metrics import Answers, measure, point_errors, reliability
from icp_transforms.evaluation.sccp import SelfCalibratingConformal
from icp_transforms.evaluation.step_cost import step_cost_note


@pytest.mark.parametrize("prediction", [-9, -0.55, 0.0, 0.33, 9])
def test_sccp_is_a_brute_force_refit(prediction):
    rng = np.random.default_rng(0)
    s = rng.normal(size=80).round(1)
    y = s + rng.normal(size=80)
    candidates = np.linspace(-5, 5, 41)
    fitted, accepted = SelfCalibratingConformal(s, y, 0.25).refit(prediction, candidates)
    for candidate, value, verdict in zip(candidates, fitted, accepted, strict=True):
        labels = np.append(y, candidate)
        refit = IsotonicRegression().fit_transform(np.append(s, prediction), labels)
        scores = np.abs(labels - refit)[np.isclose(refit, refit[-1], rtol=0, atol=1e-12)]
        assert value == pytest.approx(refit[-1])
        assert verdict == (scores[-1] <= np.sort(scores)[math.ceil(0.75 * len(scores)) - 1])


def test_metrics_follow_their_definitions():
    answers = Answers(np.zeros(40), np.repeat([-1, -np.inf], 20), np.repeat([1, np.inf], 20))
    labels = np.repeat([3.0, 0, 0, -1], 10)
    assert measure(answers, labels, np.repeat([0, 1], 20), alpha=0.1) == {
        "coverage": 0.75,
        "mean_width": 2,
        "median_width": 2,
        "infinite_share": 0.5,
        "interval_score": 2 + 20 * 2 / 2,
        "calibration_error": (1.5 + 0.5) / 2,
        "worst_level_coverage": 0.5,
    }


def test_calibration_narrows_a_biased_models_intervals():
    rng = np.random.default_rng(0)
    s = rng.uniform(0, 10, 4_000)
    results = evaluate(s, 2 * s + rng.normal(size=4_000), by=s > 5, repeats=2).to_pylist()
    overall = {row["method"]: row for row in results if row["group"] is None}
    assert len(results) == 12
    for method in ("sicp", "ticp", "sccp"):
        assert overall[method]["coverage"] == pytest.approx(0.9, abs=0.03)
        assert overall[method]["mean_width"] < overall["marginal"]["mean_width"] / 3
    assert overall["ticp"]["in_sample_calibration_error"] < 1e-12
    assert overall["ticp"]["calibration_error"] > 0.01


def test_too_few_rows_are_refused():
    with pytest.raises(IcpError, match="too few"):
        evaluate([1], [1])


def test_the_command_writes_a_table_json_and_a_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = np.random.default_rng(0).normal(size=(300, 2))
    np.savetxt("rows.csv", rows, delimiter=",", header="prediction,label", comments="")
    command = "evaluate --input rows.csv --repeats 2 --output out.json --figure out.png"
    assert main(command.split()) == 0
    assert "zero by construction: 0.0000" in capsys.readouterr().out
    assert len(json.loads((tmp_path / "out.json").read_text())["results"]) == 4
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def evaluated(tmp_path, columns, flags=""):
    """The JSON that `icp evaluate` writes."""
    path, output = tmp_path / "my rows.csv", tmp_path / "out.json"
    np.savetxt(
        path, np.column_stack([*columns.values()]), "%s", ",", header=",".join(columns), comments=""
    )
    command = ["evaluate", "--input", str(path), "--output", str(output), *flags.split()]
    assert main([*command, "--methods", "sicp", "--repeats", "3"]) == 0
    return json.loads(output.read_text())


@pytest.mark.parametrize("useful", ["scale", "band"])
def test_the_recommended_command_fits_with_the_hint_that_knows_the_noise(useful, tmp_path, capsys):
    rng = np.random.default_rng(0)
    s, noise, junk = rng.uniform(0, 100, 3_000), *np.exp(rng.normal(size=(2, 3_000)))
    sigma, half = (noise, junk) if useful == "scale" else (junk, 1.64 * noise)
    columns = {"prediction": s, "y": s + noise * rng.normal(size=3_000), "sigma": sigma}
    columns |= {"lo": s - half, "hi": s + half}
    report = evaluated(tmp_path, columns, "--label y --scale sigma --band lo hi")
    command = shlex.split(report["recommendation"]["command"])
    assert capsys.readouterr().out.strip().endswith(report["recommendation"]["command"])
    assert len(report["fits"]) == 13
    assert report["fits"][0]["mean_absolute_error"] == pytest.approx(0.8 * noise.mean(), rel=0.1)
    assert main([*command[1:], "--output", str(tmp_path / "model.icp")]) == 0
    expected = ("sigma",) if useful == "scale" else ("lo", "hi")
    assert Calibrator.load(tmp_path / "model.icp").hint_columns == expected


@pytest.mark.parametrize(("trend", "center"), [(100, "smooth"), (0, "step")])
def test_the_default_is_recommended_unless_another_centre_is_better(trend, center, tmp_path):
    rng = np.random.default_rng(0)
    s = rng.uniform(size=3_000) if trend else np.zeros(3_000)
    report = evaluated(tmp_path, {"prediction": s, "label": trend * s + rng.normal(size=3_000)})
    assert report["recommendation"]["center"] == center
    assert ("--center" in report["recommendation"]["command"]) == (center == "smooth")


def test_with_too_few_rows_the_advice_says_so(tmp_path):
    report = evaluated(tmp_path, {"prediction": np.arange(8.0), "label": np.arange(8.0)})
    assert "Every interval was infinite" in report["recommendation"]["why"]


def test_0_1_labels_get_a_brier_score_and_a_reliability_diagram(tmp_path, capsys):
    s, draws = np.random.default_rng(0).uniform(size=(2, 4_000))
    figure = tmp_path / "figure.svg"
    report = evaluated(tmp_path, {"prediction": s, "label": draws < s**2}, f"--figure {figure}")
    raw, *fits = (row["brier_score"] for row in report["fits"])
    # The integrals of s^2 (1 - s^2), and of that plus (s - s^2)^2.
    assert (raw, min(fits)) == pytest.approx((1 / 6, 2 / 15), abs=0.006)
    assert len(report["reliability"]) == 10
    assert "share of ones" in capsys.readouterr().out
    assert "reliability" in figure.read_text()


def rare_events(rows, seed=0):
    rng = np.random.default_rng(seed)
    s = 1 / (1 + np.exp(6 - 2 * rng.normal(size=rows)))
    return s, 1.0 * (rng.random(rows) < s)


def test_a_calibrated_model_gets_no_fit_and_its_uncovered_positives_are_named(tmp_path, capsys):
    s, y = rare_events(10_000)
    columns = {"prediction": s, "label": np.where(y, "yes", "no")}
    report = evaluated(tmp_path, columns, "--positive yes")
    said = capsys.readouterr().out
    assert (report["recommendation"]["center"], report["recommendation"]["command"]) == (None, None)
    assert "calibrated already" in said
    assert "icp fit" not in said
    assert re.search("the positives are not covered.*--label-set --by-class", said)
    assert report["fits"][1]["coverage_of_1"] < 0.7 < 0.9 < report["fits"][1]["coverage_of_0"]


@pytest.mark.parametrize("center", ["step", "smooth", "model"])
def test_the_coverage_of_each_class_is_that_of_the_d2_rows(center):
    d1, (s, y) = rare_events(20_000), rare_events(20_000, seed=1)
    calibrator = Calibrator.fit_split(*d1, s, y, center=center)
    is_covered = Answers.of(calibrator.predict(s)).cover(y)
    coverage = coverage_in_d2(levels_of(calibrator).values(), 0.1, is_scaled=False)
    assert coverage.shares == pytest.approx([is_covered[y == 0].mean(), is_covered[y == 1].mean()])
    assert "positives are not covered" in coverage.sentences(0.1)[1]
    assert len(ClassCoverage(np.array([900, 100]), np.array([0.91, 0.86])).sentences(0.1)) == 1


def test_the_command_takes_the_rows_and_the_options_of_a_fit(tmp_path, capsys):
    rng = np.random.default_rng(0)
    store, h = rng.integers(0, 40, 2_000), rng.integers(1, 3, 2_000)
    s = 1.3**store * rng.uniform(1, 2, 2_000)
    y = (s + 1.3**store * 0.02 * h**2 * rng.normal(size=2_000)).astype(str)
    y[:3] = "text"
    columns = {"prediction": s, "label": y, "store": store, "h": h.astype(str)}
    columns["h"][5] = ""
    report = evaluated(tmp_path, columns, "--series store --group-by h")
    assert "Left out 4 rows: label is not a number (3); h is null (1)" in capsys.readouterr().out
    assert report["recommendation"]["center"] in ("model", "auto")
    assert "--group-by h --series store" in report["recommendation"]["command"]
    by_center = {fit["center"]: fit for fit in report["fits"]}
    without = evaluated(tmp_path, columns, "--series store")["fits"][1]
    assert by_center["model"]["scaled_interval_score"] < 0.9 * without["scaled_interval_score"]


def test_the_brier_score_and_the_reliability_curve_are_scikit_learns():
    s, draws = np.random.default_rng(0).uniform(size=(2, 500))
    y = 1.0 * (draws < s)
    assert point_errors(s, y, True)["brier_score"] == pytest.approx(brier_score_loss(y, s))
    curve = [(row["share_of_ones"], row["raw"]) for row in reliability(s, s, y)]
    np.testing.assert_allclose(
        np.transpose(curve), calibration_curve(y, s, n_bins=10, strategy="quantile")
    )


def test_evaluate_takes_a_scale():
    rng = np.random.default_rng(0)
    s, noise = rng.uniform(size=2_000), np.exp(rng.normal(size=2_000))
    y = s + noise * rng.normal(size=2_000)
    plain, scaled = (
        evaluate(s, y, scale=scale, methods=["sicp"], repeats=2)["interval_score"][0].as_py()
        for scale in (None, noise)
    )
    assert scaled < 0.7 * plain


def test_a_fit_says_what_its_steps_cost_only_when_that_is_much():
    rng = np.random.default_rng(0)
    s, noise = rng.uniform(0, 100, 20_000), rng.normal(size=20_000)
    sharp = Calibrator.fit(s[:2_000], (s + noise)[:2_000])
    steps, raw = (sharp.predict(s, method=method) for method in ("sicp", "marginal"))
    note = step_cost_note(sharp)
    width = float(re.search(r"([\d.]+) times", note)[1])
    assert width == pytest.approx(
        np.mean(steps.upper - steps.lower) / (raw.upper - raw.lower)[0], abs=0.1
    )
    assert step_cost_note(Calibrator.fit(s[:2_000], (s + noise)[:2_000], center="smooth")) is None
    assert step_cost_note(Calibrator.fit(s, s + 20 * noise)) is None
    assert "auto" in step_cost_note(Calibrator.fit(s, s + 20 * noise, scale=s))


def test_the_backtest_takes_them_too(tmp_path, capsys):
    rng = np.random.default_rng(0)
    store, h = rng.integers(0, 20, 2_000), rng.integers(1, 3, 2_000)
    y = (2.0**store * (5 + rng.normal(size=2_000) * h)).astype(str)
    y[:3] = "text"
    h[-5:] = 3  # a group that the fit never sees
    columns = {"prediction": 5 * 2.0**store, "label": y, "store": store, "h": h}
    columns["timestamp"] = 1_700_000_000 + 600 * np.arange(2_000)
    flags = "--adapt 1d --center model --series store --group-by h --by store"
    results = evaluated(tmp_path, columns, flags)["results"]
    assert "Left out 3 rows" in capsys.readouterr().out
    widths = {row["group"]: row["mean_width"] for row in results if row["method"] == "fixed"}
    assert widths["10"] / widths["0"] == pytest.approx(2**10, rel=0.5)


@pytest.mark.parametrize("by", ["store", 3, ["a", "b"]])
def test_a_breakdown_needs_a_key_for_each_row(by):
    with pytest.raises(IcpError, match="by must hold one key for each of the 5 rows"):
        evaluate(range(5), range(5), by=by)
