"""Redraws docs/coverage.svg, which is the picture that `icp demo` leaves in its folder."""

import shutil
import tempfile
from pathlib import Path

from icp_transforms.cli.main import main

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(["demo", "--output", folder])
        shutil.copyfile(f"{folder}/coverage.svg", Path(__file__).parents[1] / "docs/coverage.svg")
