"""The names of the columns that are read, and of those that are added."""

from numbers import Real
from typing import Annotated

from pydantic import PlainValidator

from icp_transforms.errors import IcpError
from icp_transforms.options.base import Options, option
from icp_transforms.options.kinds import Several

TIMESTAMP = option("timestamp", "the column of event times", "COLUMN")


class PredictionColumn(Options, title="columns"):
    prediction: str = option("prediction", "the column of the model's predictions", "COLUMN")


def _one_label(given: object) -> str | None:
    if given is None:
        return None
    if not isinstance(given, str | Real) and str(given) not in ("True", "False"):
        raise ValueError(f"takes one label, such as yes or 1, not {given!r:.80}")
    if not str(given).strip():
        raise ValueError("takes one label, such as yes or 1, and not an empty one")
    return str(given).strip()


class PositiveLabel(Options, title="columns"):
    positive: Annotated[str | None, PlainValidator(_one_label)] = option(
        None, "for two classes such as yes and no, or -1 and 1, the label that counts as 1", "VALUE"
    )


class LabelColumn(PositiveLabel, title="columns"):
    label: str = option("label", "the column of true outcomes", "COLUMN")


class TimeColumn(Options, title="columns"):
    timestamp: str = TIMESTAMP


def _one_or_more_names(given: object) -> str | tuple[str, ...]:
    names = given if isinstance(given, list | tuple) else [given]
    # YAML reads `id: 2024` as a number.
    if not names or not all(isinstance(name, str | int | float) for name in names):
        raise ValueError(f"takes a column name, or several, not {given!r:.80}")
    distinct = tuple(dict.fromkeys(map(str, names)))
    return distinct[0] if len(distinct) == 1 else distinct


class IdColumn(Options, title="columns"):
    """What tells one event from another, and gives it its label."""

    id: Annotated[str | tuple[str, ...], PlainValidator(_one_or_more_names), Several()] = option(
        "id", "the column, or the columns, that join a label to its event", "COLUMN"
    )
    issued: str | None = option(
        None, "the column of when each forecast was made; its timestamp is what it is for", "COLUMN"
    )

    @property
    def id_columns(self) -> tuple[str, ...]:
        return (self.id,) if isinstance(self.id, str) else self.id

    def joins_by_time(self, timestamp: str | None) -> bool:
        """Whether a label must have its event's very time, given the name of that column."""
        is_part_of_id = timestamp in self.id_columns and len(self.id_columns) > 1
        return self.issued is not None or is_part_of_id

    def check_issued(self, timestamp: str | None) -> None:
        """Raises `IcpError` unless there is another column for the time that a forecast is for."""
        if self.issued is not None and timestamp in (None, self.issued):
            raise IcpError(
                "`issued` says when a forecast was made. Name another column as `timestamp`, with "
                "the time that it is for."
            )


class AddedColumns(Options, title="columns"):
    prefix: str = option("", "stands before the name of each column that scoring adds", "TEXT")
