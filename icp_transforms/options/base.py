"""How options are declared. Flags, config keys and Beam YAML keys are all made from these."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from icp_transforms.errors import IcpError

REQUIRED: Any = ...
Place = tuple[str, ...]  # an option's name, after those of the sections around it


def option(default: Any, help: str, metavar: str | tuple[str, ...] | None = None) -> Any:
    """Declares a field of `Options`. `metavar` stands for the value in the flag's help."""
    hints: dict[str, Any] = {"metavar": metavar}
    return Field(default, description=help, json_schema_extra=hints)


class Options(BaseModel):
    """Checked on construction, in the same way for every entry point, and never changed.

    A subclass's `title`, given as a class keyword, heads its flags in a command's help.
    """

    # YAML reads `label: 2024` as a number. Building a model waits for its first use.
    model_config = ConfigDict(
        frozen=True, extra="forbid", coerce_numbers_to_str=True, defer_build=True
    )

    def __init__(self, /, **given: Any) -> None:
        try:
            super().__init__(**given)
        except ValidationError as error:
            raise IcpError(explain(error)) from error

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Options that an earlier release pickled take the defaults of those that it lacked."""
        super().__setstate__(state)
        for name, field in type(self).model_fields.items():
            self.__dict__.setdefault(name, field.default)

    @classmethod
    def pick(cls, values: "Mapping[str, Any] | Options") -> Self:
        """These options out of more, such as a job's or a function's `locals()`."""
        given = values.as_dict() if isinstance(values, Options) else values
        return cls(**{name: given[name] for name in cls.model_fields if name in given})

    def as_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in type(self).model_fields}


def explain(error: ValidationError, spell: Callable[[Place], str] = ".".join) -> str:
    """Every fault in plain words, each after the name of its option as `spell` writes it."""
    sentences = []
    for place, fault in _faults(error, ()):
        if not place:
            sentences.append(fault)
        elif fault.startswith(("must ", "is ", "takes ")):  # The name is then its subject.
            sentences.append(f"{spell(place)} {fault}")
        else:
            sentences.append(f"{spell(place)}: {fault}")
    distinct = dict.fromkeys(sentences)
    return " ".join(sentence.removesuffix(".") + "." for sentence in distinct)


def _faults(error: ValidationError, section: Place) -> Iterator[tuple[Place, str]]:
    for fault in error.errors():
        place = (*section, *map(str, fault["loc"]))
        cause = fault.get("ctx", {}).get("error")
        nested_section = getattr(cause, "__cause__", None)  # as `Options.__init__` wraps its faults
        if isinstance(nested_section, ValidationError):
            yield from _faults(nested_section, place)
        elif isinstance(cause, ValueError):
            yield place, str(cause)
        elif fault["type"] == "extra_forbidden":
            yield place, "is not an option"
        elif fault["type"] == "literal_error":
            choices = fault["ctx"]["expected"].replace("'", "").replace(" or ", ", ")
            yield place, f"must be one of {choices}; got {fault['input']!r:.80}"
        elif fault["type"] == "missing":
            yield place, "is required"
        else:
            rule = fault["msg"].replace("Input should", "must", 1)
            yield place, f"{rule}, not {fault['input']!r:.80}"
