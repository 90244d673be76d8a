"""The example notebook, run from top to bottom in a real kernel."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from traitlets.config import Config

NOTEBOOK = Path(__file__).parents[1] / "examples" / "notebook.ipynb"


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    folder = tmp_path_factory.mktemp("kernel")
    # The kernel listens on files, and on no port.
    config = Config({"KernelManager": {"transport": "ipc", "ip": str(folder / "k")}})
    NotebookClient(notebook, config=config, timeout=300).execute(cwd=folder)
    return code_cells(notebook)


def output_of(cells, code):
    [cell] = [cell for cell in cells if code in cell.source]
    [output] = cell.outputs
    return output


def test_it_is_stored_without_outputs():
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.outputs or cell.execution_count for cell in code_cells(notebook))


@pytest.mark.system
def test_no_cell_warns(cells):
    outputs = [output for cell in cells for output in cell.outputs]
    assert not [output.text for output in outputs if output.get("name") == "stderr"]


@pytest.mark.system
def test_the_calibrator_shows_its_levels_and_draws_them(cells):
    table = output_of(cells, "Calibrator.fit(").data["text/html"]
    assert "auto chose" in table
    assert table.count("<tr>") == 1 + int(re.search(r"(\d+) levels", table)[1])
    assert "image/png" in output_of(cells, ".plot(").data


@pytest.mark.system
def test_intervals_join_a_filtered_frame_and_cover_it(cells):
    joined = output_of(cells, ".join(").data["text/html"]
    assert "<th>upper</th>" in joined
    assert "NaN" not in joined
    coverage = re.fullmatch(r"Coverage: (.*)%\n", output_of(cells, "between(").text)[1]
    assert 88 < float(coverage) < 92


@pytest.mark.system
def test_the_monitor_finds_the_roadworks_and_no_earlier_fault(cells):
    reports = output_of(cells, "monitor.to_pandas(").data["text/html"]
    days = reports.partition("<tbody>")[2].split("<tr>")[1:]
    assert ["undercoverage" in day for day in days] == [False] * 3 + [True] * 3
    incidents = output_of(cells, "monitor.incidents()").data["text/plain"]
    assert set(re.findall(r"'start': '(.*?)T", incidents)) == {"2025-04-10"}
    assert set(re.findall(r"'ended': (\w+)", incidents)) == {"None"}
    page = output_of(cells, "monitor.page()").data["text/html"]
    assert page.startswith("<iframe")
    assert "2025-04-10" in page
