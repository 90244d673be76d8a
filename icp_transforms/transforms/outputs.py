"""What the transforms give besides their main output."""

from typing import Any, NamedTuple

import apache_beam as beam

NAMESPACE = "icp"  # of every Beam counter


class Rejected(NamedTuple):
    """An input row that could not be used. A row of an Arrow table is given as a dict."""

    row: Any
    reason: str


def with_outputs(main: beam.PCollection, **others: beam.PCollection) -> beam.PCollection:
    """Return `main` with the other outputs as attributes, so that it can still be piped onward."""
    for name, output in others.items():
        setattr(main, name, output)
    return main
