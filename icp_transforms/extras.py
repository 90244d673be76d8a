"""Imports of packages that a plain install leaves out."""

from importlib import import_module
from types import ModuleType

from icp_transforms.errors import IcpError


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of this package brings it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise IcpError(
            f"{error.name} is not installed. It comes with the {extra!r} extra: "
            f'run pip install ".[{extra}]" in a checkout of icp-transforms'
        ) from error
