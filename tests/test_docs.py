"""Each `python` and `sh` fence runs, page by page. A `text` fence right below is its output."""

import doctest
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

from icp_transforms import Calibrator
from tests.compatibility.surface import PUBLIC

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n*```text\n(.*?)^```)?", re.S | re.M)
NEXT = "-- the next example --"


def examples_in(page):
    return EXAMPLE.findall(page.read_text())


@pytest.fixture(scope="module")
def sample_files(tmp_path_factory):
    """What a page may take for granted: 60 days to calibrate on, 30 of events, and their fit."""
    folder, rng = tmp_path_factory.mktemp("samples"), np.random.default_rng(0)
    hours = np.arange(90 * 24)
    predictions = rng.uniform(10, 100, len(hours)).round(1)
    rows = pa.table(
        {
            "id": hours,
            "timestamp": np.datetime64("2025-01-01T00:00:00") + hours * 3600,
            "store": rng.choice(["berlin", "lisbon", "oslo"], len(hours)),
            "prediction": predictions,
            "label": (predictions * rng.normal(1.1, 0.1, len(hours))).round(1),
        }
    )
    calibration = rows.slice(0, 60 * 24)
    pyarrow.csv.write_csv(calibration, folder / "calibration.csv")
    pyarrow.csv.write_csv(rows.slice(60 * 24), folder / "events.csv")
    Calibrator.fit(calibration["prediction"], calibration["label"]).save(folder / "model.icp")
    return folder


def as_one_program(examples):
    """Later Python examples may use the names of earlier ones."""
    shell = "__import__('subprocess').run(['bash', '-ec', {!r}], check=True, stderr=1)\n"
    steps = [code if kind == "python" else shell.format(code) for kind, code, _ in examples]
    return f"print({NEXT!r})\n".join(steps)


@pytest.mark.parametrize("page", [*filter(examples_in, PAGES)], ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, sample_files, tmp_path):
    """It gets no file of the checkout, as a reader who installed a wheel has none."""
    shutil.copytree(sample_files, tmp_path, dirs_exist_ok=True)
    examples = examples_in(page)
    (tmp_path / "page.py").write_text(as_one_program(examples))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    run = subprocess.run(
        [sys.executable, "-u", "page.py"],
        cwd=tmp_path,
        env={**os.environ, "PATH": path},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout[-2000:] + run.stderr
    loosely = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    for (_, code, shown), printed in zip(examples, run.stdout.split(f"{NEXT}\n"), strict=True):
        is_same = doctest.OutputChecker().check_output(shown, printed, loosely)
        assert is_same or not shown, f"{code}prints\n{printed}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_command_hides_in_a_fence_for_output(page):
    outputs = "".join(re.findall(r"^```text\n(.*?)^```", page.read_text(), re.S | re.M))
    assert re.findall(r"^(?:\$ )?(?:icp [a-z-]+ [^:\n]*|python .*)$", outputs, re.M) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_its_arguments_an_example_and_a_place_in_the_reference(name):
    thing = PUBLIC[name]
    assert re.search(rf"^::: \S+\.{name}$", (ROOT / "docs" / "api.md").read_text(), re.M)
    assert ">>> " in thing.__doc__
    if inspect.isfunction(thing) or "Args:" in thing.__doc__:
        arguments = inspect.signature(thing).parameters
        assert [each for each in arguments if not re.search(rf"\b{each}\b", thing.__doc__)] == []


def test_the_architecture_page_names_files_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text()
    paths = [path for path in re.findall(r"`(\w+/[\w/]+\.py)`", page) if "NAME" not in path]
    roots = ROOT / "icp_transforms", ROOT
    assert len(paths) > 30
    assert [path for path in paths if not any((root / path).exists() for root in roots)] == []
