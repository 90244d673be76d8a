"""The demo's made-up events, played into a watched folder while the streaming job runs."""

import shutil
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import yaml

from icp_transforms.io.storage import write_atomically
from icp_transforms.jobs.config import load_config
from icp_transforms.jobs.demo.batch import PHASES, made_up_data
from icp_transforms.jobs.stream.launch import run_stream
from icp_transforms.memory.calibrator import Calibrator
from icp_transforms.options.stream import SINKS
from icp_transforms.values.json_text import json_lines

_WINDOW_HOURS = 4  # A window's events are played as one file.
_SECONDS_BETWEEN_FILES = 1
_SECONDS_BETWEEN_LOOKS = 0.2  # for the last reports
_FOLDERS = {"input": "events", "output": "scored", "reports": "reports", "dead_letters": "dead"}


def run_trial(
    folder: Path, seed: int, beam_args: Sequence[str], progress: Callable[[str], None]
) -> str:
    """Runs the streaming job until it has reported on the events. Gives its summary."""
    folder = folder / "stream"
    calibration, events = made_up_data(seed, progress)
    events = events.add_column(0, "id", pa.array(np.arange(events.num_rows)))
    calibrator = folder / "model.icp"
    config = folder / "streaming.yaml"
    Calibrator.fit(calibration["prediction"], calibration["label"], seed=seed).save(calibrator)
    paths = {key: str(folder / name) for key, name in _FOLDERS.items()}
    if config.exists():  # an earlier trial's
        for key in SINKS:
            shutil.rmtree(paths[key], ignore_errors=True)
    stream = {"calibrator": str(calibrator), **paths, "window": f"{_WINDOW_HOURS}h"}
    write_atomically(config, yaml.safe_dump({"version": 1, "stream": stream}).encode())

    for phase in PHASES:
        progress(f"{phase.start:%Y-%m-%d}: {phase.story}")
    progress(f"Watch it live with: icp serve --input {paths['reports']}")
    job = load_config(str(config)).stream
    assert job is not None
    stop = threading.Event()
    Path(paths["input"]).mkdir(exist_ok=True)
    player = threading.Thread(target=_play, args=(events, folder, stop), daemon=True)
    player.start()
    try:
        summary = run_stream(job, beam_args, stop)
    finally:
        stop.set()
        player.join()
        # The next job would read them again.
        for played in Path(paths["input"]).glob("trial-*.jsonl"):
            played.unlink()
    return f"{summary}\nTo try your own events, put them in {paths['input']} and: icp run {config}"


def _play(events: pa.Table, folder: Path, stop: threading.Event) -> None:
    """Writes one window's events at a time, and sets `stop` once they have been reported on."""
    seconds = events["timestamp"].cast(pa.int64()).to_numpy()
    window_of_event = seconds // (_WINDOW_HOURS * 3600)
    windows = np.unique(window_of_event)
    for number, window in enumerate(windows):
        rows = events.filter(window_of_event == window).to_pylist()
        write_atomically(folder / _FOLDERS["input"] / f"trial-{number:02}.jsonl", json_lines(rows))
        if stop.wait(_SECONDS_BETWEEN_FILES):
            return
    closed_windows = len(windows) - 1  # The last file closes every window but its own.
    reports_folder = folder / _FOLDERS["reports"]
    while len(list(reports_folder.glob("*Z.jsonl"))) < closed_windows:
        if stop.wait(_SECONDS_BETWEEN_LOOKS):
            return
    stop.set()
