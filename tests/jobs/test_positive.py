"""Two classes that are written in any way give, at every entry point, what 1 and 0 give."""

import json
from pathlib import Path

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
from apache_beam.testing.util import assert_that, equal_to

from icp_transforms import (
    AdaptiveCalibrator,
    Calibrator,
    CoverageMonitor,
    FitCalibrator,
    HarmfulFitWarning,
    IcpError,
    JoinLabels,
    MonitorCoverage,
)
from icp_transforms.cli.main import main
from icp_transforms.jobs.config import parse_config

RNG = np.random.default_rng(0)
SCORES = RNG.uniform(size=600).round(3)
OUTCOMES = (RNG.uniform(size=600) < SCORES).astype(int)
TIMES = 1_700_000_000 + 600 * np.arange(600)
EVENTS = pd.DataFrame({"id": range(600), "timestamp": TIMES, "prediction": SCORES})
CALIBRATOR = Calibrator.fit(SCORES, OUTCOMES)
SPELLINGS = [("no", "Yes", "yes"), (-1, 1, 1), (1, 2, 2), (1, 0, 0), (True, False, False)]


def spelt(negative, positive):
    return [positive if outcome else negative for outcome in OUTCOMES]


def reports_of(labels, **options):
    monitor = CoverageMonitor(CALIBRATOR, window="1d", **options)
    monitor.update(EVENTS.assign(label=labels))
    return monitor.reports()


def adapted(labels, **options):
    adaptive = AdaptiveCalibrator(CALIBRATOR, **options)
    adaptive.learn(SCORES, labels, timestamps=TIMES)
    return adaptive.predict(SCORES).upper.tolist()


@pytest.mark.parametrize(("zero", "one", "positive"), SPELLINGS)
def test_in_memory(zero, one, positive):
    labels = spelt(zero, one)
    assert Calibrator.fit(SCORES, labels, positive=positive) == CALIBRATOR
    assert reports_of(labels, positive=positive) == reports_of(OUTCOMES)
    assert adapted(labels, positive=positive) == adapted(OUTCOMES)


@pytest.mark.parametrize(("zero", "one", "positive"), [SPELLINGS[0], SPELLINGS[2]])
def test_on_beam_with_some_labels_joined(zero, one, positive):
    rows = EVENTS.assign(label=spelt(zero, one)).to_dict("records")
    events = rows[:300] + [row | {"label": None} for row in rows[300:]]
    expected = [report["probability"]["observed"] for report in reports_of(OUTCOMES)]
    with beam.Pipeline("FnApiRunner") as pipeline:
        fitted = pipeline | "Rows" >> beam.Create(rows) | FitCalibrator(positive=positive)
        assert_that(fitted, equal_to([CALIBRATOR]), "Fitted")
        labels = pipeline | "Labels" >> beam.Create(rows[300:])
        join = JoinLabels(labels, horizon="1h", timestamp="timestamp", positive=positive)
        monitor = MonitorCoverage(CALIBRATOR, window="1d", timestamp="timestamp", positive=positive)
        reports = pipeline | "Events" >> beam.Create(events) | join | monitor
        shares = reports | beam.Map(lambda report: report["probability"]["observed"])
        assert_that(shares, equal_to(expected), "Monitored")


@pytest.mark.parametrize(("zero", "one", "positive"), [SPELLINGS[0], SPELLINGS[2]])
def test_on_files(zero, one, positive, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = EVENTS.assign(label=spelt(zero, one))
    rows.to_csv("all.csv", index=False)
    rows[300:].to_csv("labels.csv", index=False)
    rows.assign(label=rows.label.astype(object).where(rows.id < 300)).to_csv("in.csv", index=False)
    declared = f"--positive={positive}"
    assert main(["fit", "--input=all.csv", "--output=model.icp", declared]) == 0
    assert Calibrator.load("model.icp") == CALIBRATOR
    assert (
        f"label is 1 for '{one}' ({OUTCOMES.sum()}) and 0 for '{zero}'" in capsys.readouterr().out
    )

    common = ["--calibrator=model.icp", "--input=in.csv", "--labels=labels.csv", declared]
    assert main(["monitor", *common, "--window=1d", "--output=reports.jsonl"]) == 0
    reports = map(json.loads, Path("reports.jsonl").read_text().splitlines())
    found = [report["probability"]["observed"] for report in reports]
    assert found == [report["probability"]["observed"] for report in reports_of(OUTCOMES)]

    EVENTS.assign(label=OUTCOMES).to_csv("plain.csv", index=False)
    backtest = ["evaluate", "--adapt=1d"]
    assert main([*backtest, "--input=all.csv", declared, "--output=declared.json"]) == 0
    assert main([*backtest, "--input=plain.csv", "--output=plain.json"]) == 0
    assert Path("declared.json").read_text() == Path("plain.json").read_text()

    assert main(["score", *common, "--adapt=1d", "--output=out.csv", "--state=state"]) == 0
    assert main(["score", common[0], "--input=plain.csv", "--adapt=1d", "--output=ref.csv"]) == 0
    scored = pd.read_csv("out.csv")
    assert scored.upper.tolist() == pd.read_csv("ref.csv").upper.tolist()
    assert scored.label[:300].tolist() == rows.label[:300].tolist()


def test_words_without_it_and_a_class_that_never_comes_are_refused(tmp_path, capsys):
    labels = spelt("no", "yes")
    with pytest.raises(IcpError, match='as in `positive="yes"`'):
        Calibrator.fit(SCORES, labels)
    with pytest.raises(IcpError, match="both classes: it has 1 for no row and 0 for '"):
        Calibrator.fit(SCORES, labels, positive="fraud")
    EVENTS.assign(label=labels).to_csv(tmp_path / "in.csv")
    fit = ["fit", f"--input={tmp_path}/in.csv", f"--output={tmp_path}/model.icp"]
    assert main(fit) == 2
    assert "as in --positive yes" in capsys.readouterr().err
    assert main([*fit, "--positive=fraud"]) == 2
    assert "1 for no row" in capsys.readouterr().err
    assert not (tmp_path / "model.icp").exists()


def test_a_third_label_is_named_and_a_missing_one_is_no_class():
    labels = spelt("no", "yes")
    with pytest.warns(HarmfulFitWarning, match=r"'maybe' \(1\)"):
        Calibrator.fit(SCORES, ["maybe", *labels[1:]], positive="yes")
    reports = reports_of(["NA", None, "", *labels[3:]], positive="yes")
    assert sum(report["labelled"] for report in reports) == 597


def test_yes_in_a_config_is_still_the_word():
    config = parse_config(b"version: 1\nfit: {input: a, output: b, positive: yes}", "job")
    assert Calibrator.fit(SCORES, spelt("no", "yes"), positive=config.fit.positive) == CALIBRATOR
