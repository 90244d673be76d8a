import apache_beam as beam
import numpy as np
from apache_beam.testing.util import assert_that, equal_to

from icp_transforms import Calibrator
from icp_transforms.cli.main import main as icp
from pipelines.recalibration import PERIOD, main, recalibrated
from tests.monitoring.events import draw, fit


def test_a_week_is_scored_by_the_fit_of_the_four_before_it(tmp_path):
    rng = np.random.default_rng(0)
    (first := fit(rng, 200)).save(tmp_path / "first.icp")
    weeks = np.repeat(np.arange(7), 100)
    predictions, labels = draw(rng, len(weeks))
    rows = [
        {"week": int(week), "prediction": prediction, "label": label}
        for week, prediction, label in zip(weeks, predictions, labels, strict=True)
    ]
    before = {week: (weeks < week) & (weeks >= week - 4) for week in range(1, 7)}
    ids = {
        week: Calibrator.fit(predictions[kept], labels[kept]).id for week, kept in before.items()
    }

    with beam.Pipeline("FnApiRunner") as pipeline:
        events = (
            pipeline
            | beam.Create(rows)
            | beam.Map(lambda row: beam.window.TimestampedValue(row, row["week"] * PERIOD))
        )
        scored = recalibrated(events, str(tmp_path / "first.icp"))
        used = scored | beam.Map(lambda row: (row["week"], row["calibrator_id"]))
        assert_that(used, equal_to([(week, ids.get(week, first.id)) for week in weeks.tolist()]))


def test_coverage_returns_after_the_bike_shift(shared_data, tmp_path, capsys):
    data, model = f"{shared_data}/scored/bike_drift", str(tmp_path / "model.icp")
    icp(["fit", "--input", f"{data}_calibration.csv", "--output", model])
    main([model, f"{data}_events.csv"])
    months = [line.split() for line in capsys.readouterr().out.splitlines() if line[:5] == "2012-"]
    fixed, recent = np.array([month[1:] for month in months], float).T
    assert len(months) == 12
    assert fixed.max() < 0.6
    assert 0.87 < recent[1:].mean() < 0.93
