"""Each group's current state as Prometheus gauges."""

from collections.abc import Iterable, Iterator
from types import SimpleNamespace
from typing import NamedTuple

from icp_transforms.core.monitor.incidents.correlation import correlation_warning
from icp_transforms.core.monitor.incidents.detector import Detector
from icp_transforms.core.monitor.incidents.health import GroupHealth
from icp_transforms.core.monitor.incidents.wording import has_too_few_labels
from icp_transforms.core.monitor.report_times import epoch_seconds
from icp_transforms.core.monitor.shape import Summary
from icp_transforms.dashboard.tracker import GroupStatus, Status
from icp_transforms.extras import import_extra

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
ALL_GROUPS = "(all)"  # the label `group` of what is found in all of several groups together

GAUGES = {
    "icp_window_end_timestamp_seconds": "End of the newest window.",
    "icp_window_events": "Events in the newest window.",
    "icp_mean_width": "Mean width of the finite intervals in the newest window.",
    "icp_infinite_ratio": "Share of infinite intervals in the newest window.",
    "icp_target_coverage_ratio": "The coverage that the newest window's intervals aim at.",
    "icp_promised_false_alarm_ratio": "The false-alarm rate that its test can promise.",
    "icp_baseline_windows": "Baseline windows that it was judged against.",
    "icp_adaptive_shift": "How far adaptation has moved its intervals, in the label's units.",
    "icp_adaptive_width_ratio": "Its adaptive intervals' width over the fixed ones'.",
    "icp_expected_mae": "The mean absolute error to expect in it, if its levels behave as before.",
    "icp_expected_rmse": "Likewise the root mean squared error.",
    "icp_expected_brier_score": "Likewise the Brier score, if its labels are 0 or 1.",
    "icp_expected_ones_ratio": "Likewise the share of labels that are 1.",
    "icp_feature_alert": "1 if the watched column has moved in the newest window, otherwise 0.",
    "icp_labelled_window_end_timestamp_seconds": "End of the newest window with labels.",
    "icp_window_labelled_events": "Labelled events in the newest window with labels.",
    "icp_coverage_ratio": "Coverage in the newest window with labels.",
    "icp_expected_coverage_low_ratio": "Bottom of that window's expected range of coverage.",
    "icp_expected_coverage_high_ratio": "Top of that window's expected range of coverage.",
    "icp_bias": "Mean of label minus calibrated prediction in that window.",
    "icp_calibration_error": "Calibration error in that window.",
    "icp_brier_score": "Brier score in that window, if its labels are 0 or 1.",
    "icp_ones_ratio": "Share of that window's labels that are 1, if they are 0 or 1.",
    "icp_class_coverage_ratio": "Coverage of the labels of one class in that window.",
    "icp_mae": "Mean absolute error of the calibrated predictions in that window.",
    "icp_rmse": "Their root mean squared error.",
    "icp_raw_mae": "Mean absolute error of the model's own predictions in that window.",
    "icp_raw_rmse": "Their root mean squared error.",
    "icp_interval_score": "Interval score in that window. Lower is better.",
    "icp_level_coverage_ratio": "Coverage of one level in that window.",
    "icp_rolling_coverage_ratio": "Coverage of the last 14 windows with labels.",
    "icp_rolling_target_ratio": "The coverage that their intervals aim at.",
    "icp_rolling_band_coverage_ratio": "Their coverage in one band of levels; 0 is the lowest.",
    "icp_too_few_labels": "1 if they have too few labels to judge coverage by, otherwise 0.",
    "icp_evidence_ratio": "How far the test's evidence has come towards an incident, from 0 to 1.",
    "icp_alert": "1 if the test's newest verdict is an alert, otherwise 0.",
    "icp_p_value": "The p-value of the test's newest verdict.",
    "icp_incident": "1 while the test's incident stands, otherwise 0.",
    "icp_incident_start_timestamp_seconds": "Start of the standing incident's first window.",
    "icp_change_point_timestamp_seconds": "Time of the signal's newest change point.",
    "icp_correlated_events": "1 if events are too alike for the false-alarm rate to hold.",
    "icp_unreadable_reports": "Lines or files of reports that could not be read.",
    "icp_last_event_age_seconds": "Time since the streaming job last read an event.",
}


class Sample(NamedTuple):
    gauge: str
    value: float | None
    labels: dict[str, str] = {}  # noqa: RUF012


def render_metrics(status: Status, unreadable: int) -> bytes:
    """The text for /metrics. An unknown value has no sample, so that it cannot be read as zero."""
    log, groups = status
    samples = [Sample("icp_unreadable_reports", unreadable)]
    if groups:
        correlated = correlation_warning(group.health.correlation for group in groups)
        samples.append(Sample("icp_correlated_events", bool(correlated)))
    for group in groups:
        group_label = {"group": group.health.name or ""}
        for gauge, value, labels in _samples(group):
            samples.append(Sample(gauge, value, group_label | labels))
    if log.shared.scopes:
        for gauge, value, labels in _incident_samples(log.shared, checks=()):
            samples.append(Sample(gauge, value, {"group": ALL_GROUPS} | labels))
    return render_samples(samples)


def render_samples(samples: Iterable[Sample]) -> bytes:
    """In Prometheus's text format. A gauge with no known value is left out."""
    client = import_extra("prometheus_client", "dashboard")
    families = {name: client.Metric(name, text, "gauge") for name, text in GAUGES.items()}
    for gauge, value, labels in samples:
        if value is not None:
            families[gauge].add_sample(gauge, labels, value)
    filled = [family for family in families.values() if family.samples]
    # The client asks a registry only for `collect`.
    return client.generate_latest(SimpleNamespace(collect=lambda: filled))


def _samples(group: GroupStatus) -> Iterator[Sample]:
    """One group's, without the label that names it."""
    yield from _newest_samples(group.health.newest)
    if labelled := group.health.newest_labelled:
        yield from _labelled_samples(labelled)
    for level, coverage in group.details.level_coverage.items():
        yield Sample("icp_level_coverage_ratio", coverage, {"level": str(level)})
    yield from _alert_samples(group.health)
    yield from _rolling_samples(group.health.detector)
    yield from _incident_samples(group.health.detector, checks=group.health.results)
    for signal, time in group.details.change_times.items():
        yield Sample("icp_change_point_timestamp_seconds", time, {"signal": signal})


def _newest_samples(report: Summary) -> Iterator[Sample]:
    yield Sample("icp_window_end_timestamp_seconds", epoch_seconds(report["window_end"]))
    yield Sample("icp_window_events", report["events"])
    yield Sample("icp_mean_width", report["mean_width"])
    yield Sample("icp_infinite_ratio", report["infinite_share"])
    yield Sample("icp_target_coverage_ratio", report.get("target_coverage"))
    yield Sample("icp_promised_false_alarm_ratio", report.get("promised_rate"))
    yield Sample("icp_baseline_windows", report.get("baseline_windows"))
    yield Sample("icp_expected_mae", report.get("expected_mae"))
    yield Sample("icp_expected_rmse", report.get("expected_rmse"))
    if probability := report.get("probability"):
        yield Sample("icp_expected_brier_score", probability.get("expected_brier"))
        yield Sample("icp_expected_ones_ratio", probability.get("expected_ones"))
    if adaptation := report.get("adaptation"):
        yield Sample("icp_adaptive_shift", adaptation["shift"])
        yield Sample("icp_adaptive_width_ratio", adaptation["width_ratio"])
    for feature in report.get("features") or ():
        yield Sample("icp_feature_alert", feature["alert"], {"column": feature["column"]})


def _labelled_samples(report: Summary) -> Iterator[Sample]:
    yield Sample("icp_labelled_window_end_timestamp_seconds", epoch_seconds(report["window_end"]))
    yield Sample("icp_window_labelled_events", report["labelled"])
    yield Sample("icp_coverage_ratio", report["coverage"])
    yield Sample("icp_expected_coverage_low_ratio", report["expected_low"])
    yield Sample("icp_expected_coverage_high_ratio", report["expected_high"])
    yield Sample("icp_bias", report["bias"])
    yield Sample("icp_calibration_error", report["calibration_error"])
    yield Sample("icp_mae", report.get("mae"))
    yield Sample("icp_rmse", report.get("rmse"))
    yield Sample("icp_raw_mae", report.get("raw_mae"))
    yield Sample("icp_raw_rmse", report.get("raw_rmse"))
    yield Sample("icp_interval_score", report.get("interval_score"))
    if probability := report.get("probability"):
        yield Sample("icp_brier_score", probability["brier"])
        yield Sample("icp_ones_ratio", probability["observed"])
        of_class = {
            "0": probability.get("coverage_of_zeros"),
            "1": probability.get("coverage_of_ones"),
        }
        for label, coverage in of_class.items():
            yield Sample("icp_class_coverage_ratio", coverage, {"class": label})


def _alert_samples(health: GroupHealth) -> Iterator[Sample]:
    for check, result in health.results.items():
        yield Sample("icp_alert", result.alert, {"alert": check})
        yield Sample("icp_p_value", result.p_value, {"alert": check})


def _rolling_samples(detector: Detector) -> Iterator[Sample]:
    rolling = detector.rolling()
    yield Sample("icp_rolling_coverage_ratio", rolling.coverage)
    yield Sample("icp_rolling_target_ratio", rolling.target)
    if rolling.events:
        yield Sample("icp_too_few_labels", has_too_few_labels(rolling))
    for band, tally in detector.rolling_by_band().items():
        yield Sample("icp_rolling_band_coverage_ratio", tally.coverage, {"band": str(band)})


def _incident_samples(detector: Detector, checks: Iterable[str]) -> Iterator[Sample]:
    """For these checks, and any others that have a scope."""
    starts = {check: span.onset.time.timestamp() for check, span in detector.spans().items()}
    evidence = dict.fromkeys(checks, 0.0) | detector.progress()
    for check, progress in evidence.items():
        labels = {"alert": check}
        yield Sample("icp_evidence_ratio", progress, labels)
        yield Sample("icp_incident", check in starts, labels)
        yield Sample("icp_incident_start_timestamp_seconds", starts.get(check), labels)
