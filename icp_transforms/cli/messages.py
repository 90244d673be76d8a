"""Messages name an option as Python does. Here they get the spelling of the command's user."""

import argparse

from icp_transforms.options.spelling import as_config, as_flags

FAILED = 1  # the exit status of a job that ran, and found what it was told to fail on

# The monitor's advice names them, though they are flags of `icp score`.
_FLAGS_OF_OTHER_COMMANDS = {"adapt", "label_set", "by_class"}


def print_summary(summary: object, args: argparse.Namespace) -> None:
    """Prints what a job gave. Options are named as flags, or for `icp run` as a config's keys."""
    if args.command == "run":
        text = as_config(str(summary))
    else:
        text = as_flags(str(summary), args.flags | _FLAGS_OF_OTHER_COMMANDS)
    print(text, flush=True)


def respell_problem(message: str, args: argparse.Namespace) -> str:
    """For errors and warnings: an option is a flag if the command has it, or else a config key."""
    return as_config(as_flags(message, args.flags))
