"""Makes a command's flags from its declared options, and those options from the parsed flags."""

import argparse
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple, TypeVar, cast, get_args, get_origin

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from icp_transforms.errors import IcpError
from icp_transforms.options.base import Options, explain
from icp_transforms.options.kinds import Several
from icp_transforms.options.spelling import flag

Declared = TypeVar("Declared", bound=Options)


class _Option(NamedTuple):
    name: str
    field: FieldInfo
    heading: str | None  # of its part of --help, or None for the first part


def add_flags(parser: argparse.ArgumentParser, declared: type[Options]) -> None:
    """A flag that is not given stays out of the result, so that only the option has a default."""
    by_name = {option.name: option for option in _options(declared)}  # A section may repeat one.
    required_first = sorted(by_name.values(), key=lambda option: not option.field.is_required())
    help_groups: dict[str | None, argparse._ActionsContainer] = {None: parser}
    for option in required_first:
        if option.heading not in help_groups:
            help_groups[option.heading] = parser.add_argument_group(option.heading)
        help_groups[option.heading].add_argument(
            flag(option.name), default=argparse.SUPPRESS, **_argparse_settings(option.field)
        )


def from_flags(declared: type[Declared], args: argparse.Namespace) -> Declared:
    """The options, checked. An error names them as flags."""
    given = {}
    for name, field in declared.model_fields.items():
        nested = _nested_options(field)
        if nested:
            given[name] = from_flags(nested, args)
        elif name in args:
            value = getattr(args, name)
            is_list_of_one = isinstance(value, list) and len(value) == 1
            given[name] = value[0] if is_list_of_one else value
    try:
        return declared(**given)
    except IcpError as error:
        faults = cast(ValidationError, error.__cause__)
        raise IcpError(explain(faults, lambda place: flag(place[0]))) from error


def _options(declared: type[Options]) -> Iterator[_Option]:
    """Each option, at any depth. Its heading is the title of the class that first declares it."""
    for name, field in declared.model_fields.items():
        nested = _nested_options(field)
        if nested:
            yield from _options(nested)
        elif field.is_required():
            yield _Option(name, field, heading=None)
        else:
            having_it = [
                base for base in _option_classes(declared.__mro__) if name in base.model_fields
            ]
            yield _Option(name, field, _own_title(having_it[-1]))


def _own_title(declared: type[Options]) -> str | None:
    """A job gathers its options from several classes, and their titles are not its own."""
    title = declared.model_config.get("title")
    inherited = [base.model_config.get("title") for base in _option_classes(declared.__bases__)]
    if len(inherited) > 1 and title in inherited:
        return None
    return title


def _option_classes(classes: tuple[type, ...]) -> list[type[Options]]:
    return [each for each in classes if issubclass(each, Options)]


def _nested_options(field: FieldInfo) -> type[Options] | None:
    """The field's class, if it holds options of its own, as `read` does."""
    kind = field.annotation
    if isinstance(kind, type) and issubclass(kind, Options):
        return kind
    return None


def _argparse_settings(field: FieldInfo) -> dict[str, Any]:
    """The keywords of `add_argument`."""
    help_text = (field.description or "").replace("%", "%%")
    if field.annotation is bool:
        return {"action": "store_true", "help": help_text}
    if not field.is_required() and field.default not in (None, "", ()):
        help_text += f" (default: {field.default})"
    settings: dict[str, Any] = {"help": help_text, "required": field.is_required()}
    if isinstance(field.json_schema_extra, dict):
        settings.update(field.json_schema_extra)
    for part in (*field.metadata, *_parts_of_type(field.annotation)):
        if isinstance(part, Several) and part.count:
            settings["nargs"] = part.count
        elif isinstance(part, Several):
            settings["nargs"] = "+"
            settings["action"] = "extend"
        elif get_origin(part) is Literal and not settings.get("metavar"):
            settings["metavar"] = "{" + ",".join(get_args(part)) + "}"
    return settings


def _parts_of_type(annotation: object) -> Iterator[object]:
    """The annotation, and all that is nested in it."""
    yield annotation
    for argument in get_args(annotation):
        yield from _parts_of_type(argument)
