import pandas as pd

from pipelines.adaptive_intervals import main
from tests.adaptive.streams import covered, day_of, events, fit, served
from tests.streaming.streams import lines_in


def test_each_days_report_has_the_coverage_that_was_served(tmp_path):
    calibrator, frame = fit(), events()
    calibrator.save(tmp_path / "model.icp")
    labels = frame[["id", "label"]].assign(timestamp=frame["timestamp"] + pd.Timedelta("1D"))
    for name, rows in (("events", frame.drop(columns="label")), ("labels", labels)):
        rows.to_json(tmp_path / name, orient="records", lines=True, date_format="iso")
    main([str(tmp_path / name) for name in ("model.icp", "events", "labels", "out")])

    hits = covered(served(calibrator, frame, day_of(frame) + 1), frame["label"])
    reports = pd.DataFrame(lines_in(tmp_path / "out", "reports-*")).sort_values("window_start")
    assert list(reports["coverage"].round(9)) == list(hits.groupby(day_of(frame)).mean().round(9))
    assert reports["events"].sum() == len(lines_in(tmp_path / "out", "scored-*")) == len(frame)
