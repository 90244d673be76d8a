import pytest
from pyarrow import csv

from icp_transforms import Calibrator, CoverageMonitor
from icp_transforms.dashboard.status import headline, status_data
from icp_transforms.io.read.reports import read_reports
from tests.dashboard.sample_reports import reports
from tests.dashboard.test_tracker import tracker_of
from tests.monitoring.test_incidents import log_of, windows


@pytest.mark.parametrize(
    ("marks", "tone", "text"),
    [
        ("", "unknown", "Waiting for the first report"),
        ("  ", "unknown", "Too few events for a verdict"),
        ("...", "healthy", "No incident"),
        ("." * 20 + "#", "healthy", "No incident"),
        (",,", "unknown", "No incident, but too few labels to judge coverage"),
        ("##" + "." * 14, "healthy", "No incident now; 1 ended"),
        (
            ".##.",
            "alerting",
            "Intervals miss too many labels since 2025-01-01 01:00: "
            "coverage 50.0% against a target of 90%",
        ),
    ],
)
def test_the_headline(marks, tone, text):
    assert headline(log_of(*windows(marks))) == (tone, text)


def test_windows_that_pass_one_by_one_can_add_up_to_a_loss():
    assert headline(log_of(*windows(".", coverage=0.8))).tone == "healthy"  # too few to tell
    assert headline(log_of(*windows("..", coverage=0.86))).tone == "healthy"
    assert headline(log_of(*windows("..", coverage=0.8))) == (
        "doubtful",
        "No incident, but rolling coverage is 80.0% against a target of 90%",
    )


def test_an_incident_that_costs_no_coverage_claims_no_loss():
    log = log_of(*windows("###", check="prediction_shift", coverage=0.89))
    assert headline(log).text == "The mix of predictions has changed since 2025-01-01"


def test_the_page_says_which_test_judged_and_the_rate_that_it_can_promise():
    short = {"baseline_windows": 19, "promised_rate": 0.05, "warnings": ["Longer `baseline`."]}
    records = [*reports("north"), *(report | short for report in reports("south"))]
    status = status_data(tracker_of(records).status())
    assert status["facts"]["Judged against"] == (
        "19 baseline windows in 1 of 2 groups; up to 5% of healthy windows alert"
    )
    assert status["warnings"] == ["Longer --baseline."]


def test_reports_of_the_first_release_are_shown(request):
    released = read_reports(request.config.rootpath / "tests/fixtures/reports_v1.jsonl")
    status = status_data(tracker_of(released).status())
    assert status["headline"].startswith("Intervals miss too many labels since 2024-01-01 01:00")
    assert status["facts"] == {
        "Coverage": "72.0% against an expected 91.5%",
        "Windows": "2, each of 1 hour",
        "Time span": "2024-01-01 to 2024-01-01 02:00 UTC",
        "Calibrator": "2dd883eaf7434d11",
        "Judged against": "the calibration rows; 1% of healthy windows alert, "
        "if events are independent",
    }


@pytest.mark.parametrize("with_baseline", [False, True])
def test_the_bike_headline_tells_of_the_coverage_lost_in_2012(shared_data, with_baseline):
    known, events = (
        csv.read_csv(shared_data / f"scored/bike_drift_{name}.csv")
        for name in ("calibration", "events")
    )
    calibrator = Calibrator.fit(known["prediction"], known["label"])
    baseline = {"baseline": known} if with_baseline else {}
    monitor = CoverageMonitor(calibrator, window="1d", change_detector=None, **baseline)
    monitor.update(events)
    log = log_of(*monitor.reports())
    assert headline(log).text.startswith("Intervals miss too many labels since 2012-01")
    assert log.standing()[0].totals.coverage < 0.45
    assert all(incident.start.year == 2012 for incident in log.incidents())


def test_a_window_of_a_local_calendar_is_told_by_it():
    london = {"time_zone": "Europe/London", "window_start": "2025-03-30T00:00:00Z"}
    day = reports("north")[0] | london | {"window_end": "2025-03-30T23:00:00Z"}
    facts = status_data(tracker_of([day]).status())["facts"]
    assert facts["Time span"] == "2025-03-30 to 2025-03-31 Europe/London"
    assert facts["Windows"] == "1, each of 1 day"
