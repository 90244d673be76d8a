"""No image is built here. This follows the worker stage's steps in a clean virtual environment."""

import os
import re
import shutil
import subprocess
import venv
from importlib.metadata import version
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
DOCKERFILE = (ROOT / "Dockerfile").read_text()


def test_the_base_image_has_the_pinned_beam():
    assert f"_sdk:{version('apache-beam')} " in DOCKERFILE


@pytest.mark.system
def test_the_install_steps_give_a_working_launcher_and_worker(tmp_path):
    (folder := tmp_path / "image").mkdir()
    for line in re.findall(r"^COPY (?!--from)(.*)", DOCKERFILE, re.M):
        *sources, target = line.split()
        for source in sources:
            assert f"!{source}\n" in (ROOT / ".dockerignore").read_text()
            copy = shutil.copytree if (ROOT / source).is_dir() else shutil.copy
            copy(ROOT / source, folder / target)
    venv.create(tmp_path / "venv", with_pip=True)
    environment = {**os.environ, "PATH": f"{tmp_path / 'venv' / 'bin'}:{os.environ['PATH']}"}
    (install,) = re.findall(r"^RUN (.*)", DOCKERFILE, re.M)
    subprocess.run(
        f"{install} -q --no-compile", shell=True, cwd=folder, env=environment, check=True
    )

    shutil.rmtree(folder / "icp_transforms")  # so that only the installed copy can be found
    (launcher,) = re.findall(r"PY_FILE=/opt/icp-transforms/(.*)", DOCKERFILE)
    python = tmp_path / "venv" / "bin" / "python"
    imports = "import confluent_kafka, google.cloud.pubsub, icp_transforms.jobs.stream"
    subprocess.run([python, "-c", imports], cwd=folder, check=True)
    run = subprocess.run([python, launcher, "--config=README.md"], cwd=folder, capture_output=True)
    assert (run.returncode, b"README.md is not" in run.stderr) == (2, True)
