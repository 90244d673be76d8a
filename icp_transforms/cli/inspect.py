"""Show a calibrator's levels: each one's range of predictions, value, row counts and bounds."""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from icp_transforms.cli.flags import add_flags, from_flags
from icp_transforms.errors import IcpError, InfiniteIntervalWarning
from icp_transforms.options.intervals import IntervalOptions, LevelOptions

if TYPE_CHECKING:  # `--help` must not wait for NumPy and Arrow.
    from icp_transforms.memory.calibrator import Calibrator

_GROUPS_NAMED = 10  # in the error for an unknown one


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("path", nargs="?", metavar="CALIBRATOR", help="a file from icp fit")
    source.add_argument("--calibrator", metavar="PATH", help="the same, as a flag")
    parser.add_argument("--group", metavar="KEY", help="show only this group's levels")
    parser.add_argument(
        "--json", action="store_true", help="print one JSON line a level, with null for infinity"
    )
    add_flags(parser, LevelOptions)


def run(args: argparse.Namespace) -> int:
    import orjson

    from icp_transforms.core.score.calibrator import scorer_of
    from icp_transforms.memory.calibrator import Calibrator

    calibrator = Calibrator.load(args.path or args.calibrator)
    options = from_flags(LevelOptions, args)
    levels = calibrator.describe(**options.as_dict()).to_pylist()
    if args.group is not None:
        levels = _levels_of_group(levels, args.group, calibrator.groups)
    warning = scorer_of(calibrator, IntervalOptions.pick(options)).infinite_warning()
    if warning:
        warnings.warn(warning, InfiniteIntervalWarning, stacklevel=1)
    if args.json:
        for level in levels:
            print(orjson.dumps(level).decode())
        return 0
    for line in _heading(calibrator, options):
        print(_printable(line))
    print(_text_table(levels, has_groups=bool(calibrator.groups)))
    return 0


def _levels_of_group(
    levels: list[dict[str, Any]], asked: str, groups: Sequence[str]
) -> list[dict[str, Any]]:
    """The group may be asked for by its key, or in any spelling that gives that key."""
    from icp_transforms.values.keys import group_key, key_index

    group_of_key = {key: groups[index] for key, index in key_index(groups).items()}
    group = group_of_key.get(asked) or group_of_key.get(group_key([asked]), "")
    own_levels = [level for level in levels if level["group"] == group]
    if not own_levels:
        known = ", ".join(map(_printable, groups[:_GROUPS_NAMED])) or "it has none"
        raise IcpError(f"the calibrator has no group {asked!r} (groups: {known})")
    return own_levels


def _heading(calibrator: "Calibrator", options: LevelOptions) -> Iterator[str]:
    from icp_transforms.core.score.calibrator import score_of

    alpha = options.alpha or calibrator.alpha
    yield f"Calibrator {calibrator.id}: {options.side} {options.method} bounds at alpha {alpha}"
    if calibrator.group_by:
        yield f"{len(calibrator.groups):,} groups by {', '.join(calibrator.group_by)}"
    if calibrator.series_columns:
        columns = ", ".join(calibrator.series_columns)
        yield f"With a series for each {columns}: all numbers are in a series' own units"
    score = score_of(calibrator)
    if score.columns:
        meaning = "are added to its ends" if score.banded else "are for a scale of 1"
        yield f"With a {score.name} in {' and '.join(score.columns)}: the bounds {meaning}"
    if calibrator.binary and not calibrator.series_columns:
        yield "The labels are 0 and 1, so each value is a probability"


def _text_table(levels: list[dict[str, Any]], *, has_groups: bool) -> str:
    """A line of names and a line for each level, aligned to the right."""
    names = [name for name in levels[0] if name != "group" or has_groups]
    rows = [names]
    for level in levels:
        rows.append([_cell(level[name]) for name in names])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def _cell(value: object) -> str:
    if value is None:  # the group of the levels that all rows share
        return "(pooled)"
    if isinstance(value, float):
        return f"{value:.6g}"
    return _printable(str(value))


def _printable(text: str) -> str:
    """Names come from the data, and must not break a line or command the terminal."""
    return text if text.isprintable() else repr(text)
