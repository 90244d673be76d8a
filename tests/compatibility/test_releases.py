"""The two promises: a release's programs keep working, and the files that it wrote keep opening.

Each release is taken from the git history and run beside today's code.
"""

import json
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
from itertools import takewhile
from pathlib import Path

import numpy as np
import pytest

from icp_transforms.cli.main import parse_arguments
from icp_transforms.jobs.config import load_config

RELEASES = [
    "9c9fa49",
    "d9f470f",
]

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
# Output for people that has moved on: incidents follow today's rule, and more fits are compared.
FORMER_SUMMARY = re.compile(r"```text\n[^`]*(Standing incidents|Recommended:)[^`]*```")
pytestmark = pytest.mark.compatibility


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    """That release's files."""
    archive = subprocess.run(["git", "archive", request.param], cwd=ROOT, capture_output=True)
    assert archive.returncode == 0, f"the git history must reach back to {request.param}"
    folder = tmp_path_factory.mktemp(request.param)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def run(version, folder, *arguments):
    """What Python prints when the package is imported from the folder `version`."""
    folder.mkdir(exist_ok=True)
    environment = {**os.environ, "PYTHONPATH": str(version)}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def differences(old, new, tolerance=0.0, place=""):
    """Where `new` lacks or changes something of `old`. It may have more fields."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            if key in new:
                yield from differences(value, new[key], tolerance, f"{place}/{key}")
            else:
                yield f"{place}/{key} is gone"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, tolerance, f"{place}/{index}")
    elif isinstance(old, float) and isinstance(new, float):
        both_nan = math.isnan(old) and math.isnan(new)
        if not (both_nan or math.isclose(old, new, rel_tol=tolerance, abs_tol=tolerance / 1e3)):
            yield f"{place} was {old}, is {new}"
    elif old != new:
        yield f"{place} was {old!r:.200}, is {new!r:.200}"


def test_the_comparison_notices_what_is_lost_or_changed():
    old = {"a": [1.0, {"b": "x"}], "c": [1], "d": None}
    assert list(differences(old, old | {"more": 1})) == []
    assert len(list(differences(old, {"a": [1.0 + 1e-15, {"b": "y"}], "c": []}))) == 4


def test_each_version_is_the_one_imported(release, tmp_path):
    for version in (release, ROOT):
        where = run(version, tmp_path, "-c", "import icp_transforms as i; print(i.__file__)")
        assert Path(where).parents[1] == version


def test_names_signatures_flags_and_config_keys_stay(release, tmp_path):
    old, new = (json.loads(run(each, tmp_path, HERE / "surface.py")) for each in (release, ROOT))
    assert "--window" in old["flags"]["monitor"]
    assert list(differences(old, new)) == []


def test_its_files_give_the_same_scores_and_reports(release, tmp_path):
    program, stored = HERE / "user_program.py", tmp_path / "stored"
    run(release, stored, program, "store", stored)
    old = json.loads(run(release, tmp_path / "old", program, "use", stored))
    new = json.loads(run(ROOT, tmp_path / "new", program, "use", stored))
    assert any(report["alerts"] for report in old["sums"]["run"])
    assert list(differences(old["exact"], new["exact"]))[:20] == []
    # The order in which a window's rows are added up is no promise.
    assert list(differences(old["sums"], new["sums"], tolerance=1e-7))[:20] == []


def test_its_nightly_adaptive_state_is_carried_on(release, tmp_path):
    if not (release / "icp_transforms/core/adaptive").exists():
        pytest.skip("this release does not adapt")
    program, stored = HERE / "user_program.py", tmp_path / "stored"

    def night(version, folder, number):
        return json.loads(run(version, folder, program, "night", folder, str(number)))

    run(release, stored, program, "store", stored)
    night(release, stored, 0)
    night(release, stored, 1)
    old = night(release, shutil.copytree(stored, tmp_path / "old"), 2)
    new = night(ROOT, shutil.copytree(stored, tmp_path / "new"), 2)
    # Widths may differ, where the way to learn them has been corrected since.
    assert old.keys() <= new.keys()
    assert (old["id"], old["calibrated"]) == (new["id"], new["calibrated"])
    assert np.mean(new["adapt_shift"]) == pytest.approx(np.mean(old["adapt_shift"]), rel=0.1)
    assert np.mean(new["adapt_shift"]) > 3
    # The first events belong to a day that the release had begun to serve.
    assert (old["lower"][:5], old["upper"][:5]) == (new["lower"][:5], new["upper"][:5])


def test_its_programs_and_documented_code_still_run(release, tmp_path):
    """By its own tests of them, which use the public interface alone."""
    without_package = shutil.ignore_patterns("icp_transforms")
    copy = Path(shutil.copytree(release, tmp_path / "copy", ignore=without_package))
    # Those tests share a module with others, which import the streaming job's private runner.
    shared = copy / "tests/streaming/streams.py"
    shared.write_text(shared.read_text().replace("jobs.stream_runner", "jobs.stream.launch"))
    for tutorial in copy.glob("docs/tutorial.md"):  # The first release has none.
        tutorial.write_text(FORMER_SUMMARY.sub("", tutorial.read_text()))
    tests = ["pipelines", "test_docs.py::test_the_code_on_a_page_runs"]
    tests += ["transforms/test_yaml_providers.py"]
    printed = run(ROOT, copy, "-m", "pytest", "-q", *(f"tests/{each}" for each in tests))
    assert int(re.search(r"(\d+) passed", printed)[1]) >= 10


def test_its_documented_commands_and_configs_are_still_taken(release):
    pages = "\n".join(page.read_text() for page in release.glob("**/*.md")).replace("\\\n", " ")
    blocks = "\n".join(re.findall(r"^```(?:sh|text|console)\n(.*?)^```", pages, re.S | re.M))
    commands = re.findall(r"^(?:\$ )?icp (\w+ .*)", blocks, re.M)
    assert len(commands) > 10
    for command in commands:
        words = shlex.split(command, comments=True)
        arguments = list(takewhile(lambda word: word not in ("|", ">"), words))
        assert parse_arguments(arguments).command == arguments[0]
    configs = [each for each in release.glob("**/*.yaml") if "version: 1" in each.read_text()]
    assert len(configs) >= 5
    for config in configs:
        assert load_config(str(config)).version == 1
