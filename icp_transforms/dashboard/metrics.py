"""Each group's current state as Prometheus gauges."""

from collections.abc import Iterator, Sequence

from icp_transforms.dashboard.history import GroupHistory, seconds
from icp_transforms.extras import import_extra

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_GAUGES = {
    "icp_window_end_timestamp_seconds": "End of the newest window.",
    "icp_window_events": "Events in the newest window.",
    "icp_mean_width": "Mean width of the finite intervals in the newest window.",
    "icp_infinite_ratio": "Share of infinite intervals in the newest window.",
    "icp_labelled_window_end_timestamp_seconds": "End of the newest window with labels.",
    "icp_window_labelled_events": "Labelled events in the newest window with labels.",
    "icp_coverage_ratio": "Coverage in the newest window with labels.",
    "icp_expected_coverage_low_ratio": "Bottom of that window's expected range of coverage.",
    "icp_expected_coverage_high_ratio": "Top of that window's expected range of coverage.",
    "icp_bias": "Mean of label minus calibrated prediction in that window.",
    "icp_calibration_error": "Calibration error in that window.",
    "icp_level_coverage_ratio": "Coverage of one level in that window.",
    "icp_alert": "1 if the test's newest verdict is an alert, otherwise 0.",
    "icp_p_value": "The p-value of the test's newest verdict.",
    "icp_change_point_timestamp_seconds": "Time of the signal's newest change point.",
}
_SECOND_LABEL = {
    "icp_level_coverage_ratio": "level",
    "icp_alert": "alert",
    "icp_p_value": "alert",
    "icp_change_point_timestamp_seconds": "signal",
}


def render_metrics(groups: Sequence[GroupHistory], unreadable: int) -> bytes:
    """The text for /metrics. An unknown value has no sample, so that it cannot be read as zero."""
    client = import_extra("prometheus_client", "dashboard")
    registry = client.CollectorRegistry()
    gauges = {}
    for name, description in _GAUGES.items():
        labels = ["group", _SECOND_LABEL[name]] if name in _SECOND_LABEL else ["group"]
        gauges[name] = client.Gauge(name, description, labels, registry=registry)
    for group in groups:
        for name, value, *label in _samples(group):
            if value is not None:
                gauges[name].labels(group.name or "", *label).set(value)
    description = "Lines or files of reports that could not be read."
    client.Gauge("icp_unreadable_reports", description, registry=registry).set(unreadable)
    return client.generate_latest(registry)


def _samples(group: GroupHistory) -> Iterator[tuple]:
    newest = group.reports[-1]
    yield "icp_window_end_timestamp_seconds", seconds(newest["window_end"])
    yield "icp_window_events", newest["events"]
    yield "icp_mean_width", newest["mean_width"]
    yield "icp_infinite_ratio", newest["infinite_share"]
    if labelled := group.newest_labelled():
        yield "icp_labelled_window_end_timestamp_seconds", seconds(labelled["window_end"])
        yield "icp_window_labelled_events", labelled["labelled"]
        yield "icp_coverage_ratio", labelled["coverage"]
        yield "icp_expected_coverage_low_ratio", labelled["expected_low"]
        yield "icp_expected_coverage_high_ratio", labelled["expected_high"]
        yield "icp_bias", labelled["bias"]
        yield "icp_calibration_error", labelled["calibration_error"]
        for level in labelled["levels"]:
            yield "icp_level_coverage_ratio", level["coverage"], level["level"]
    for test, report in group.verdicts().items():
        yield "icp_alert", test in report["alerts"], test
        yield "icp_p_value", report["p_values"][test], test
    for point in group.change_points:
        yield "icp_change_point_timestamp_seconds", seconds(point["time"]), point["signal"]
