"""The `icp` command. Each subcommand is a module here with `add_arguments` and `run`."""

import argparse
import atexit
import gc
import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from icp_transforms.errors import IcpError
from icp_transforms.options.spelling import as_config, as_flags

# Only the chosen command's module is imported, which keeps `icp --help` quick.
COMMANDS = {
    "fit": "fit a calibrator from labelled predictions",
    "score": "add calibrated predictions and intervals to rows",
    "inspect": "show a calibrator's levels and their bounds",
    "monitor": "report coverage and alerts for each window of time",
    "report": "draw monitor reports as one HTML page",
    "serve": "serve the live page and Prometheus metrics",
    "evaluate": "compare the methods on labelled predictions",
    "reproduce": "rerun the paper's experiments",
    "run": "run batch or streaming jobs from a config file",
    "init": "write a starter streaming config, Prometheus rules and a Grafana dashboard",
    "job-server": "start Flink and Beam's job server on this machine",
    "demo": "fit, score and monitor a made-up stream",
}
USER_ERROR = 2
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # The process is ours.
        # Collecting among Beam's modules, as they load and at exit, is a third of a small job.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    args = parse_arguments(sys.argv[1:] if argv is None else list(argv))
    if isinstance(sys.stdout, io.TextIOWrapper):  # A narrow locale cannot spell every group.
        sys.stdout.reconfigure(errors="backslashreplace")
    log = logging.StreamHandler()
    log.setFormatter(_Respelled(args.flags))
    logging.basicConfig(handlers=[log], level="INFO" if args.verbose else "ERROR")
    # Beam warns as it is imported, about cloud packages that most jobs do not need.
    logging.getLogger("icp_transforms").setLevel("INFO" if args.verbose else "WARNING")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}", args)
            return args.run_command(args)
    except BrokenPipeError:
        # The reader, such as `head`, has all it wants. Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (IcpError, OSError) as error:
        if args.verbose:
            raise
        _say(f"icp {args.command}: error: {error}", args)
        return USER_ERROR
    except KeyboardInterrupt:
        print(f"icp {args.command}: interrupted", file=sys.stderr)
        return INTERRUPTED


def parse_arguments(argv: list[str]) -> argparse.Namespace:
    cut = argv.index("--") if "--" in argv else len(argv)
    own, beam_args = argv[:cut], argv[cut + 1 :]
    parser = argparse.ArgumentParser(
        prog="icp",
        description="Calibrated predictions, conformal intervals and coverage monitoring.",
        epilog="Flags after -- go to Beam, as in: icp score ... -- --runner FlinkRunner",
    )
    parser.add_argument("--version", action=_ShowVersion, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary)
        if own[:1] == [name]:
            module = import_module(f"icp_transforms.cli.{name.replace('-', '_')}")
            command.description = module.__doc__
            module.add_arguments(command)
            command.add_argument(
                "--verbose", action="store_true", help="show Beam's log and full tracebacks"
            )
            flags = re.findall(r"--([\w-]+)", command.format_usage())
            names = {each.replace("-", "_") for each in flags}
            command.set_defaults(run_command=module.run, beam_args=beam_args, flags=names)
    args = parser.parse_args(own)
    if args.command is None:
        parser.print_help(sys.stderr)
        parser.exit(USER_ERROR)
    return args


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"icp-transforms {version('icp-transforms')}")
        parser.exit()


class _Respelled(logging.Formatter):
    def __init__(self, flags: set[str]) -> None:
        super().__init__()
        self._flags = flags

    def format(self, record: logging.LogRecord) -> str:
        return _respell(super().format(record), self._flags)


def _say(message: str, args: argparse.Namespace) -> None:
    print(_respell(message, args.flags), file=sys.stderr)


def _respell(message: str, flags: set[str]) -> str:
    """Options are named as this command's user writes them."""
    return as_config(as_flags(message, flags))
