"""What a streaming job in this process shows its user, and how Ctrl-C ends it."""

import signal
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import apache_beam as beam
import orjson

# The in-process runner's counters miss every bundle after a step's first.
_totals: Counter[str] = Counter()


def show_stream(reports: beam.PCollection) -> None:
    """Prints each report of `Stream`, and counts its outputs for `summary`."""
    _totals.clear()
    reports | "ShowReports" >> beam.Map(_show_report)
    reports.scored | "CountScored" >> beam.Map(_count_scored)
    reports.dead_letters | "CountDeadLetters" >> beam.Map(_count_dead_letter)


def summary() -> str:
    return (
        f"Events scored: {_totals['scored']:,}. Windows reported: {_totals['windows']:,}. "
        f"Dead letters: {_totals['dead']:,}."
    )


def _count_scored(table: Any) -> None:
    _totals["scored"] += table.num_rows


def _count_dead_letter(letter: Any) -> None:
    _totals["dead"] += 1
    if str(_totals["dead"]).rstrip("0") == "1":  # the first, the tenth, the hundredth...
        reason = orjson.loads(letter.messages[0])["reason"]
        _say(f"Dead letter number {_totals['dead']:,}: {reason}")


def _show_report(report: dict[str, Any]) -> None:
    _totals["windows"] += not report["revision"]
    if report["revision"] and not report["alerts"]:
        return
    group = f" {report['group']}" if report["group"] else ""
    coverage = "-" if report["coverage"] is None else f"{report['coverage']:.3f}"
    line = f"{report['window_start']}{group}  events {report['events']:,}  coverage {coverage}"
    _say("  ".join([line, *report["alerts"]]))


def _say(line: str) -> None:
    with suppress(BrokenPipeError):  # Nobody listening is no reason to stop scoring.
        print(line, flush=True)


@contextmanager
def stopping_on_signal(stop: threading.Event) -> Iterator[None]:
    """The first signal ends the stream in good order; a second one acts as usual."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def on_signal(*_: object) -> None:
        stop.set()
        restore()

    for number in usual:
        signal.signal(number, on_signal)
    try:
        yield
    finally:
        restore()
