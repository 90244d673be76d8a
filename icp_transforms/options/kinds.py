"""The types that several options have. Each takes text too, as flags and YAML give it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction
from numbers import Real
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainValidator

from icp_transforms.values.durations import parse_delay, parse_duration

LARGEST_INTEGER = 2**63 - 1


@dataclass(frozen=True)
class Several:
    """Marks a type whose flag takes `count` values, or else one or more."""

    count: int | None = None


def proportion(value: object) -> float:
    with suppress(ValueError, OverflowError):
        if isinstance(value, Real | Decimal | str) and 0 < float(value) < 1:
            if isinstance(value, Fraction):
                return float(value)
            return float(str(value))  # Through text, so that a float32 0.1 stays 0.1.
    raise ValueError(f"must be a number strictly between 0 and 1, not {_as_typed(value)}")


def whole_number(lowest: int, highest: int = LARGEST_INTEGER, word: str = "") -> PlainValidator:
    """For `Annotated`: an integer in that range, or else the `word`."""
    if highest < LARGEST_INTEGER:
        wanted = f"a whole number from {lowest:,} to {highest:,}"
    else:
        wanted = f"a whole number of at least {lowest}"
    if word:
        wanted = f"{word} or {wanted}"

    def check(value: Any) -> int | str:
        if word and value == word:
            return word
        with suppress(ValueError, TypeError, OverflowError):
            number = int(value)
            is_whole = isinstance(value, str) or number == value  # `int` would cut 1.5 short.
            if is_whole and lowest <= number <= highest:
                return number
        raise ValueError(f"must be {wanted}, not {_as_typed(value)}")

    return PlainValidator(check)


def _as_typed(value: object) -> str:
    """For a message: a flag's text without quotes, and anything else as Python writes it."""
    if isinstance(value, str) and value.strip():
        return value
    return repr(value)


def _kept_if(parse: Callable[[Any], object]) -> PlainValidator:
    """For `Annotated`: the value as it was given, once `parse` has not refused it."""

    def check(value: object) -> object:
        parse(value)
        return value

    return PlainValidator(check)


def listed(value: object) -> object:
    """Lets one text, or nothing, stand for a list."""
    if value is None:
        return ()
    if isinstance(value, str):
        return (value,)
    return value


Proportion = Annotated[float, PlainValidator(proportion)]
Seed = Annotated[int, whole_number(0)]
Count = Annotated[int, whole_number(1)]
Duration = Annotated[str | timedelta | float, _kept_if(parse_duration)]
Delay = Annotated[str | timedelta | float, _kept_if(parse_delay)]  # a duration, or zero
OneOrMore = Annotated[tuple[str, ...], BeforeValidator(listed), Several()]
