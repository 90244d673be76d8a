"""Refuses an output that would take the place of a file which the user still needs."""

import os

from icp_transforms.errors import IcpError
from icp_transforms.io.read.reading import InputPlan


def refuse_input_as_output(plan: InputPlan, output: str, content: str) -> None:
    """`content` says what would be written, such as "the reports"."""
    paths = {split.path for split in plan.splits}
    if os.path.realpath(output) in map(os.path.realpath, paths):
        raise IcpError(f"{output} is an input, and {content} would replace it")


def refuse_state_as_output(state: str | None, output: str) -> None:
    if state and os.path.realpath(state) == os.path.realpath(output):
        raise IcpError(f"the output {output} is also the `state`: give each a file of its own")
