"""Makes a command's flags from its declared options, and those options from the parsed flags."""

import argparse
from collections.abc import Iterator
from typing import Any, Literal, TypeVar, cast, get_args, get_origin

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from icp_transforms.errors import IcpError
from icp_transforms.options.base import Options, explain
from icp_transforms.options.kinds import Several
from icp_transforms.options.spelling import flag

Declared = TypeVar("Declared", bound=Options)


def add_flags(parser: argparse.ArgumentParser, declared: type[Options]) -> None:
    """A flag that is not given stays out of the result, so that only the option has a default."""
    groups: dict[str | None, Any] = {None: parser}
    for name, field, title in sorted(_fields(declared), key=lambda each: not each[1].is_required()):
        if title not in groups:
            groups[title] = parser.add_argument_group(title)
        groups[title].add_argument(flag(name), default=argparse.SUPPRESS, **_settings(field))


def from_flags(declared: type[Declared], args: argparse.Namespace) -> Declared:
    given = {}
    for name, field in declared.model_fields.items():
        if section := _section(field):
            given[name] = from_flags(section, args)
        elif name in args:
            value = getattr(args, name)
            given[name] = value[0] if isinstance(value, list) and len(value) == 1 else value
    try:
        return declared(**given)
    except IcpError as error:
        faults = cast(ValidationError, error.__cause__)
        raise IcpError(explain(faults, lambda place: flag(place[0]))) from error


def _fields(declared: type[Options]) -> Iterator[tuple[str, FieldInfo, str | None]]:
    """Each option, with the title that the class which declares it gave itself."""
    for name, field in declared.model_fields.items():
        if section := _section(field):
            yield from _fields(section)
            continue
        owners = [base for base in declared.__mro__ if name in getattr(base, "model_fields", ())]
        yield name, field, None if field.is_required() else _own_title(owners[-1])


def _own_title(declared: Any) -> str | None:
    """A job gathers its options from several classes, and their titles are not its own."""
    title = declared.model_config.get("title")
    inherited = [base.model_config.get("title") for base in declared.__bases__]
    return None if len(inherited) > 1 and title in inherited else title


def _section(field: FieldInfo) -> type[Options] | None:
    kind = field.annotation
    return kind if isinstance(kind, type) and issubclass(kind, Options) else None


def _settings(field: FieldInfo) -> dict[str, Any]:
    help = (field.description or "").replace("%", "%%")
    if field.annotation is bool:
        return {"action": "store_true", "help": help}
    if not field.is_required() and field.default not in (None, "", ()):
        help += f" (default: {field.default})"
    hints = field.json_schema_extra if isinstance(field.json_schema_extra, dict) else {}
    settings = {"help": help, "required": field.is_required(), **hints}
    for part in (*field.metadata, *_parts(field.annotation)):
        if isinstance(part, Several):
            settings |= {"nargs": part.count} if part.count else {"nargs": "+", "action": "extend"}
        elif get_origin(part) is Literal and not settings.get("metavar"):
            settings["metavar"] = "{" + ",".join(get_args(part)) + "}"
    return settings


def _parts(annotation: object) -> Iterator[object]:
    yield annotation
    for argument in get_args(annotation):
        yield from _parts(argument)
