"""The whole product on a made-up stream with two planted faults."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from icp_transforms.dashboard.page import write_page
from icp_transforms.errors import IcpError
from icp_transforms.evaluation.synthetic import generate, train_model
from icp_transforms.extras import import_extra
from icp_transforms.jobs.fit import run_fit
from icp_transforms.jobs.monitor import run_monitor
from icp_transforms.jobs.score import run_score
from icp_transforms.monitoring.report_files import read_reports
from icp_transforms.options.fit import FitJob
from icp_transforms.options.monitor import MonitorJob
from icp_transforms.options.score import ScoreJob


class Phase(NamedTuple):
    """One day of the stream."""

    story: str
    start: datetime
    kappa: float
    noise_scale: float


PHASES = (
    Phase("as at calibration", datetime(2025, 1, 1, tzinfo=UTC), 1.0, 1.0),
    Phase("the inputs shift (kappa 1 to 3)", datetime(2025, 1, 2, tzinfo=UTC), 3.0, 1.0),
    Phase("the noise also grows by half", datetime(2025, 1, 3, tzinfo=UTC), 3.0, 1.5),
)
DAY = timedelta(days=1)
EVENTS_A_DAY = 48_000
CALIBRATION_ROWS = 20_000
FALSE_ALARM_RATE = 0.01


@dataclass(frozen=True)
class DemoSummary:
    reports: list[dict[str, Any]]
    page: Path

    def __str__(self) -> str:
        lines = [line for phase in PHASES for line in self._findings(phase)]
        lines.append(f"\nAbout {FALSE_ALARM_RATE:.0%} of healthy windows raise an alert by chance.")
        return "\n".join([*lines, f"Open {self.page} in a browser."])

    def _findings(self, phase: Phase) -> list[str]:
        day = [r for r in self.reports if r["window_start"].startswith(f"{phase.start:%F}")]
        coverage = np.average([r["coverage"] for r in day], weights=[r["labelled"] for r in day])
        lines = [f"{phase.start:%b %d}: {phase.story}. Coverage {coverage:.1%}."]
        counts = Counter(alert for report in day for alert in report["alerts"])
        for alert, count in counts.items():
            first = next(report for report in day if alert in report["alerts"])
            lines.append(
                f"  {alert:<20} {count:>2} of {len(day)} windows, "
                f"first in the one ending {first['window_end'][11:16]}"
            )
        return lines if counts else [*lines, f"  no alert in {len(day)} windows"]


def run_demo(
    folder: Path, seed: int, beam_args: Sequence[str], progress: Callable[[str], None]
) -> DemoSummary:
    import_extra("plotly", "demo")
    calibration_rows, event_rows = made_up_data(seed, progress)
    folder.mkdir(parents=True, exist_ok=True)
    calibration, events, scored = (
        str(folder / f"{name}.parquet") for name in ("calibration", "events", "scored")
    )
    calibrator, reports = str(folder / "model.icp"), str(folder / "reports.jsonl")
    page = folder / "report.html"

    pq.write_table(calibration_rows, calibration)
    pq.write_table(event_rows, events)

    progress(f"Fitting a calibrator on {CALIBRATION_ROWS:,} rows")
    run_fit(FitJob(input=(calibration,), output=calibrator, seed=seed), beam_args)
    progress(f"Scoring {EVENTS_A_DAY * len(PHASES):,} events with 90% intervals")
    run_score(ScoreJob(calibrator=calibrator, input=(events,), output=scored), beam_args)
    progress("Monitoring them in windows of one hour\n")
    monitor = MonitorJob(
        calibrator=calibrator,
        input=(scored,),
        output=reports,
        window="1h",
        false_alarm_rate=FALSE_ALARM_RATE,
    )
    run_monitor(monitor, beam_args)
    write_page([reports], str(page))
    return DemoSummary(list(read_reports(reports)), page)


def made_up_data(seed: int, progress: Callable[[str], None]) -> tuple[pa.Table, pa.Table]:
    """The calibration rows and the events."""
    if seed < 0:
        raise IcpError(f"--seed must be 0 or more, not {seed}")
    import_extra("sklearn", "demo")
    progress("Training a gradient-boosted model on made-up data")
    model = train_model(seed=seed)
    rng = np.random.default_rng([seed, 1])  # not the stream that the model was trained on
    calibration = _labelled_predictions(model, CALIBRATION_ROWS, rng)
    return calibration, pa.concat_tables(_day_of_events(model, day, rng) for day in PHASES)


def _labelled_predictions(
    model: Any, rows: int, rng: np.random.Generator, **drift: Any
) -> pa.Table:
    features, labels = generate(rows, rng=rng, **drift)
    return pa.table({"prediction": model.predict(features), "label": labels})


def _day_of_events(model: Any, phase: Phase, rng: np.random.Generator) -> pa.Table:
    events = _labelled_predictions(
        model, EVENTS_A_DAY, rng, kappa=phase.kappa, noise_scale=phase.noise_scale
    )
    seconds = np.sort(rng.integers(DAY // timedelta(seconds=1), size=EVENTS_A_DAY))
    times = pa.array(seconds + int(phase.start.timestamp()), pa.timestamp("s", "UTC"))
    return events.add_column(0, "timestamp", times)
