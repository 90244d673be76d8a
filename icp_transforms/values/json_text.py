"""Strict JSON: NaN and the infinities become null."""

import base64
from collections.abc import Iterable

import orjson

_OPTIONS = orjson.OPT_UTC_Z | orjson.OPT_NON_STR_KEYS


def to_json(value: object) -> bytes:
    return orjson.dumps(value, default=_as_text, option=_OPTIONS)


def json_lines(values: Iterable[object]) -> bytes:
    options = _OPTIONS | orjson.OPT_APPEND_NEWLINE
    return b"".join(orjson.dumps(value, default=_as_text, option=options) for value in values)


def _as_text(value: object) -> str:
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return value.isoformat() if hasattr(value, "isoformat") else str(value)
