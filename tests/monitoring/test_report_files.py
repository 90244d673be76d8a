from pathlib import Path

import numpy as np
import pytest

from icp_transforms import IcpError
from icp_transforms.io.read.reports import read_reports
from icp_transforms.io.write.report_files import report_schema, write_reports
from tests.monitoring.events import draw, events, fit, monitored, only_report

ROOT = Path(__file__).parents[2]
FIXTURE = ROOT / "tests" / "fixtures" / "reports_v1.jsonl"


@pytest.fixture(scope="module")
def report():
    rng = np.random.default_rng(0)
    return only_report(fit(rng, 300), events(*draw(rng, 200, low=4)))


@pytest.mark.parametrize("name", ["reports.jsonl", "reports.parquet"])
def test_old_new_and_no_reports_come_back_as_written(tmp_path, report, name):
    for reports in ([report, *read_reports(FIXTURE)], []):
        write_reports(reports, tmp_path / name)
        assert read_reports(tmp_path / name) == reports


def test_every_field_of_version_one_is_kept_and_documented(report):
    old = read_reports(FIXTURE)[0]
    assert set(old) <= set(report) == set(report_schema([]).names) - {"time_zone"}
    assert set(old["levels"][0]) == set(report["levels"][0])
    manual = (ROOT / "docs" / "reports.md").read_text()
    assert [name for name in [*report, *report["levels"][0]] if f"`{name}`" not in manual] == []


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.jsonl", '{"version": 2, "window_start": "2024-01-01T00:00:00Z"}', "upgrade"),
        ("a.jsonl", '{"prediction": 1}', "does not hold monitor reports"),
        ("a.parquet", "text", "does not hold monitor reports"),
    ],
)
def test_other_files_are_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(IcpError, match=message):
        read_reports(tmp_path / name)


def test_polars_reads_fields_that_are_null_at_first_with_the_documented_call(tmp_path):
    polars, rng = pytest.importorskip("polars"), np.random.default_rng(0)
    predictions, labels = draw(rng, 3000)
    hours = np.arange(3000) // 25
    reports = monitored(
        fit(rng, 300), events(predictions, np.where(hours < 110, np.nan, labels + 9), hours)
    ).reports()
    write_reports(reports, tmp_path / "r.jsonl")
    frame = polars.read_ndjson(tmp_path / "r.jsonl", infer_schema_length=None)
    assert frame.to_dicts() == reports
