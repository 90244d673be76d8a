"""Messages name an option as Python does, in backticks. These respell it for other callers."""

import re
from collections.abc import Container

_MENTION = re.compile(r"`([a-z_]+)(?:=([^`]+))?`")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def as_flags(message: str, names: Container[str]) -> str:
    """
    >>> as_flags('Say which with `date_order="dmy"`, or drop `lower`.', {"date_order"})
    'Say which with --date-order dmy, or drop `lower`.'
    """

    def respell(mention: re.Match[str]) -> str:
        name, value = mention.groups()
        if name not in names:
            return mention[0]
        return flag(name) if value in (None, "True") else f"{flag(name)} {_shell_words(value)}"

    return _MENTION.sub(respell, message)


def as_config(message: str) -> str:
    """
    >>> as_config('Say which with `date_order="dmy"`.')
    'Say which with `date_order: "dmy"`.'
    """
    return _MENTION.sub(lambda said: f"`{said[1]}: {said[2]}`" if said[2] else said[0], message)


def _shell_words(value: str) -> str:
    if value.startswith(("(", "[")):
        return " ".join(_shell_words(each.strip()) for each in value[1:-1].split(","))
    return value[1:-1] if re.fullmatch(r"([\"'])[\w.,/:-]+\1", value) else value
